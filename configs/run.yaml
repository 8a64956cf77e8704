output_dir: null # null: a folder under runs/
overwrite: false # true replaces a finished run
trust: null # a model class from outside ppg2abp that a checkpoint may import
