"""Reading IQ recordings: SigMF, its archives, and raw files."""
