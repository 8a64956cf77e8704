_target_: torch.optim.AdamW
lr: null # null: training.lr
weight_decay: null # null: training.weight_decay
