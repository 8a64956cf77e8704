# Arguments of Lightning's Trainer; add others as +trainer.NAME=VALUE. Epochs count for each stage.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
max_epochs: 10
max_steps: -1
limit_train_batches: 1.0
limit_val_batches: 1.0
