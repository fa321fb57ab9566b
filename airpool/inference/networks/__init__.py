"""The multi-view networks, and their training."""
