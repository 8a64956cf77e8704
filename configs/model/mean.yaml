name: mean
_target_: ppg2abp.models.trivial.Trivial
guess: mean
