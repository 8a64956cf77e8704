"""Signal processing: resampling, filters, windows, beats, alignment and quality gates."""
