"""Placing the sensors by a channel file's own path gains and propagation delays."""

from pathlib import Path

import numpy as np

from airpool.phy.channel.fading import MAX_DELAY_SAMPLES, Sites
from airpool.phy.channel.files import ChannelFile
from airpool.phy.channel.settings import LIGHT_SPEED_MPS
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

_LEAST_LOSS_DB = 10.0  # no real link loses less, so such a gain must have been normalised


def sites_of(path: Path, file: ChannelFile, means: Floats, sensors: int, ofdm: Ofdm) -> Sites:
    """Derive the sensors' distances and path losses from a channel file's delays and gains.

    `means` [sensors] are power gains averaged over draws, antennas and subcarriers. A sensor's
    distance is the length of its first path, on average over the draws. A file that lacks absolute
    delays or gains is refused.
    """

    def refused(cause: str) -> InputError:
        return InputError(f"{path}: channel.file_geometry cannot be used, since {cause}")

    if file.propagation_delays_s is None:
        raise refused("taps and responses hold no propagation delays; give paths with their delays")
    if len(means) < sensors:
        raise refused("the file has no axis of sensors")
    if not means.all():
        raise refused(f"sensor {means.argmin()} (from 0) has no path; leave it out of the file")
    delays_s, losses_db = np.nanmean(file.propagation_delays_s, axis=0), -10 * np.log10(means)
    if delays_s.min() * LIGHT_SPEED_MPS < 1e-3:
        raise refused(
            f"the delays of sensor {delays_s.argmin()} start at 0; save absolute ones (Sionna RT: "
            "normalize_delays=False, QuaDRiGa: use_absolute_delays = 1)"
        )
    if delays_s.max() * ofdm.sample_rate_hz >= 16 * MAX_DELAY_SAMPLES - 1:
        raise refused(
            f"a propagation delay is {delays_s.max():.3g} s; check that delays are in seconds"
        )
    if losses_db.min() < _LEAST_LOSS_DB:
        raise refused(
            f"sensor {losses_db.argmin()} has a gain of {-losses_db.min():.1f} dB, so the gains "
            "seem to be normalised; save them with their path loss"
        )
    return Sites.of_losses(LIGHT_SPEED_MPS * delays_s, losses_db)
