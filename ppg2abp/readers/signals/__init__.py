"""What the formats share about signals: which is the PPG, the reference or the accelerometer."""
