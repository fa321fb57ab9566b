"""The frame that every scheme uses: clock, acquisition, sounding and power."""
