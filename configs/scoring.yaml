cuff_method: auto # or model: the checkpoint's own choice. Or tracker, offset, scaling
population: auto # awake or bedside; auto: the data set's
