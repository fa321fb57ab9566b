"""The frame, power control, and the schemes that carry features over it."""
