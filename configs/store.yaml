cache_dir: null # for prepared data; null: $PPG2ABP_CACHE, else ~/.cache/ppg2abp
workers: null # processes that prepare; null: one a core, up to 8
max_windows_per_record: null # keep only the start of very long records
split: # for subjects whose split the data does not declare
  by: subject # leaky_window puts the same people in train and test, to show what that buys
  seed: 0
  val_fraction: 0.15
  test_fraction: 0.15
  folds: null # with fold: test on one fold of the train and val subjects instead
  fold: null
