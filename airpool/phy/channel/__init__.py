"""Fading: models, files, and their long-term statistics."""
