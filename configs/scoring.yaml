cuff_method: auto # or model: the checkpoint's own choice. Or tracker, offset, scaling, {_target_: ...}
metrics: null # your own, by name: {median: {_target_: MODULE.FUNCTION}}
population: auto # awake (at rest), ambulatory (up and about) or bedside; auto: the data set's
