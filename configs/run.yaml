output_dir: null # null: a folder under runs/
overwrite: false # true replaces a finished run
trust: null # a class or function from outside ppg2abp that a checkpoint may run, or a [list]
