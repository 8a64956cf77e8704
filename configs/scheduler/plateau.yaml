# Follows the val error, or the training loss where no val subjects may steer the training.
_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
factor: 0.3
patience: 2
