"""What the formats share about time: from timestamps to evenly spaced samples."""
