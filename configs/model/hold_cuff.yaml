name: hold_cuff
_target_: ppg2abp.models.trivial.Trivial
guess: hold_cuff
