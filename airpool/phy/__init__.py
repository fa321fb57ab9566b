"""Radio blocks for scheme authors and SDR engineers: plain arrays in and out, in complex baseband.

They are the blocks that the simulator itself runs on.
"""

from airpool.phy.blocks.fading import apply_channel, draw_taps
from airpool.phy.blocks.modem import Ldpc, Ofdm, Polar, Qam
from airpool.phy.blocks.synchroniser import Synchroniser

__all__ = ["Ldpc", "Ofdm", "Polar", "Qam", "Synchroniser", "apply_channel", "draw_taps"]
