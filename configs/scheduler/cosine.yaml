# A short rise, then half a cosine. training.schedule=constant switches it off.
_target_: ppg2abp.training.schedules.warm_cosine
