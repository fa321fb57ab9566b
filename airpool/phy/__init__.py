"""Waveforms, codes, channels and radios, in complex baseband samples."""
