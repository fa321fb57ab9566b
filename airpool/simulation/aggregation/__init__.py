"""`open_link`: pooling vectors over a simulated link from the user's own loop."""
