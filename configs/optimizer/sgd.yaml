_target_: torch.optim.SGD
lr: null # null: training.lr
momentum: 0.9
weight_decay: null # null: training.weight_decay
