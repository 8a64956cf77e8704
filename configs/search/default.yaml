# Optuna looks for the lowest mean of SBP and DBP MAE on the val split, or out of fold.
trials: 20
parallel: 1 # trials proposed together, for a launcher to run side by side
random_trials: 8 # before the sampler starts to use the results
seed: 0
space: # shaped like the config; a leaf is {low, high, log, step} or {choices}; null drops it
  training:
    lr: {low: 0.0003, high: 0.01, log: true}
    weight_decay: {low: 0.001, high: 0.3, log: true}
  augment:
    stretch: {low: 0.0, high: 0.3}
