"""A scenario: its schema, its text, and its sweep."""
