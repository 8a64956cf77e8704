# Events in the run's folder: tensorboard --logdir OUT
name: tensorboard
