"""Data sets: their records, the prepared store, splits and augmentation."""
