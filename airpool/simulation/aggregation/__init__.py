"""A link in the user's own loop."""
