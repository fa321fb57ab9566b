"""Reading and writing IQ recordings, finding the frames in them, and decoding their payload."""
