cache_dir: null # for prepared data; null: $PPG2ABP_CACHE, else ~/.cache/ppg2abp
workers: null # processes that prepare; null: one a core, up to 8
max_windows_per_record: null # keep only the start of very long records
reading_span_s: 120 # a cuff reading is compared with the mean estimate in this span around it
split: # for subjects whose split the data does not declare
  # session: personal models, trained on each person's earlier sessions and tested on the later.
  # leaky_window puts the same people in train and test at random, to show what that buys.
  by: subject
  train_sessions: null # by session: how many of a person's first sessions train; null: all but one
  seed: 0
  val_fraction: 0.15
  test_fraction: 0.15
  folds: null # with fold: test on one fold of the train and val subjects instead
  fold: null
