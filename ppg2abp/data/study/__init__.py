"""A study: its table of people and sessions, and their reference pressures."""
