"""Sounding for analog pooling, which gives each sensor one effective channel to invert."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.feedback import band_edges
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi
from airpool.mac.frame.stream.refresh import refresher
from airpool.phy.receiver.combining import least_power_combiner
from airpool.support.arraytypes import Gains, Samples

_FLOOR_SHARE = 0.25  # Under this share of the threshold or the noise, a fade costs no more.
_POINTS_PER_FADE, _SPREADS = 3, 7


@dataclass(frozen=True)
class Alignment:
    """How an analog link sounds: its preferred keys of [csi], and the number of `bands` that each
    have their own receive combiner."""

    bands: int = 1
    pilot_symbols: int | None = None
    feedback_bits: int | None = None
    feedback_frequency: bool | None = None

    @property
    def csi(self) -> dict[str, Any]:
        """Return the preferred pilot and feedback settings, as keywords for `prefer_csi`."""
        return {key: own for key, own in vars(self).items() if key != "bands"}

    def learn(self, frames: FrameBatch) -> tuple[Gains, Samples | None]:
        """Sound the channels, and return the effective channels that the sensors will invert
        [rounds, sensors, subcarriers] and the server's combiners [rounds, bands, antennas].

        With one antenna the combiners are None. In a stream, channels that were sounded earlier are
        only refreshed, for as long as that serves.
        """
        frames.prefer_csi(**self.csi)
        if (kept := frames.kept_channels(np.arange(frames.link.radios.sensors))) is None:
            return self._sound(frames)[1:]
        if (change := kept.refresh(frames)) is not None:
            if not kept.has_changed:
                plan, (known, combiners) = refresher(frames.link), kept.derived
                told = frames.signal(np.full(len(kept.sensors), plan.bits))
                return known * plan.turns(*change, rounded=True) * told[..., None], combiners
            kept.ask_to_sound(frames)
        csi, known, combiners = self._sound(frames)
        frames.hushed = np.zeros_like(frames.hushed)
        kept.keep(frames, csi, np.asarray(known[0].any(axis=1)), (known, combiners))
        return known, combiners

    def _sound(self, frames: FrameBatch) -> tuple[Csi, Gains, Samples | None]:
        """Sound the channels in full, and return the estimates with the results of `learn`."""
        if frames.link.radios.antennas == 1:
            csi = frames.estimate()
            return csi, csi.fed_back[:, :, 0], None
        csi = frames.estimate(feed_back=False)
        combiners = self._combiners(frames.link, csi.estimated)
        effective = combined(csi.estimated.swapaxes(1, 2), combiners)
        return csi, frames.feed_back(effective, bands=self.bands), combiners

    def _combiners(self, link: Link, estimated: Gains) -> Samples:
        """Return the receive combiners [rounds, bands, antennas] for which channel inversion costs
        the sensors the least power.

        Each sensor's power counts against its own budget, so it is weighted by 1/path gain. A band
        is judged at evenly spaced subcarriers.
        """
        radios, (rounds, _, antennas, size) = link.radios, estimated.shape
        points = min(math.ceil(judged_points(link) / self.bands), size // self.bands)
        edges = band_edges(size, self.bands)
        judged = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(points) + 0.5) // points
        channels = estimated[..., judged.astype(np.intp)].transpose(0, 3, 2, 1, 4)
        return least_power_combiner(
            channels.reshape(rounds, self.bands, antennas, -1),
            np.repeat(1 / radios.path_gains, points),
            _FLOOR_SHARE * max(link.truncation, min(radios.noise, 1.0), 1e-4),
        )


def judged_points(link: Link) -> int:
    """Return how many evenly spaced subcarriers are needed to sample all of the channel's
    frequency-selective fades. That is 1 for a flat channel."""
    profile = link.profile
    if profile.bands is not None:
        return int(profile.bands.max()) + 1
    span = min(float(profile.delays.max()), _SPREADS * profile.rms_delay)
    return 1 + math.ceil(_POINTS_PER_FADE * span * link.radios.ofdm.occupancy)


def combined(grids: Samples | Gains, combiners: Samples) -> Samples:
    """Combine the antennas' `grids` [..., antennas, rows, subcarriers] into one, mᴴy
    [..., rows, subcarriers], with each band's vector m in `combiners` [..., bands, antennas]."""
    size, bands = grids.shape[-1], combiners.shape[-2]
    weights = combiners.conj().swapaxes(-1, -2)[..., None, np.arange(size) * bands // size]
    total = grids[..., 0, :, :] * weights[..., 0, :, :]
    for antenna in range(1, grids.shape[-3]):
        total += grids[..., antenna, :, :] * weights[..., antenna, :, :]
    return np.asarray(total, np.complex64)
