"""Coded QAM over OFDMA."""
