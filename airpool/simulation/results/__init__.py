"""What a run measured, and the folder that holds it."""
