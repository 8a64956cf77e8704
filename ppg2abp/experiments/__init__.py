"""The experiments as functions, with their settings and their folders."""
