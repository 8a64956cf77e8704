cuff_method: auto # or model: the checkpoint's own choice. Or tracker, offset, scaling
population: auto # awake or bedside; auto: the data set's
reading_span_s: 120 # a cuff reading is compared with the mean estimate in this span around it
