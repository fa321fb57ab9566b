"""The truth: channels, oscillators and delays, and the instruments that see them."""
