"""Quality gates: checks on each window, composed from a config."""
