"""Checkpoints, cuff calibration, prediction and export."""
