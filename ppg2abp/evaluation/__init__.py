"""Metrics, standards, the leak audit and cross-validation."""
