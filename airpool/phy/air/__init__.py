"""The true channels, oscillators and delays, and the instruments that measure them."""
