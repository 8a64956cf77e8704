"""The models that a paper is expected to compare with, at about the cascade's cost."""
