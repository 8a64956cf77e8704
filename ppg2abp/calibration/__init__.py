"""Bringing any model's estimates to a person's own cuff readings."""
