"""Control messages as coded OFDM bursts, which can be lost."""
