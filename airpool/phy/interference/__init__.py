"""Other users of the band: their settings and their waveforms."""
