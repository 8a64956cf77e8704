name: blend
_target_: ppg2abp.models.trivial.Trivial
guess: blend
