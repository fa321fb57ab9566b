"""IQ recordings, in and out, and the frames in them."""
