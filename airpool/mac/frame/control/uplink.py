"""The sensors' reports to the server, which a group sends at once on interleaved subcarriers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airpool.kernels.elementary import energies
from airpool.mac.frame.control import formats
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.messages import CONTENTS, MessageCode
from airpool.phy.modem.preamble import chirp
from airpool.phy.radios import Pilots, Radios
from airpool.phy.receiver.smoothing import Smoother
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.recent import Recent

_DRAWS, _LOSS = 1024, 0.003
_NARROW = 128  # A comb of n tones needs the pilots of a whole band at n/_NARROW of its SNR.
_MARGIN = 0.8  # for errors of the estimate that a whole message shares
_MOST_TONES = 16  # at which a drawn channel is judged

Transmit = Callable[[Pilots, int], Samples]


class _Burst(NamedTuple):
    """A group's grids, with each sensor's `codes`, and the OFDM symbols that hold `data`."""

    grids: Pilots
    codes: list[MessageCode]
    data: Indices


class Reports:
    """The format of the reports of a group of sensors with these mean `path_gains`.

    Each has a comb of subcarriers, with its whole budget on it. A sensor does not know what the
    server has measured, so its code is agreed beforehand, for the fades that are to be expected.
    Its strongest path arrives about `timing_spread` samples from the due time, and its frequency
    is about `drift_hz` off.
    """

    def __init__(
        self,
        radios: Radios,
        profile: Profile,
        path_gains: Floats,
        timing_spread: float,
        drift_hz: float,
        fixed_efficiency: float | None,
    ) -> None:
        self._radios, self._fixed, ofdm = radios, fixed_efficiency, radios.ofdm
        count, width = len(path_gains), ofdm.subcarriers // len(path_gains)
        self._combs = np.arange(count)[:, None] + count * np.arange(width)
        self._power = radios.budget * ofdm.subcarriers / width
        self._snr = np.minimum(path_gains * self._power / max(radios.noise, 1e-30), 1e6)
        weakest = float(self._snr.min())
        self._run, _, distortion = formats.pilot_spacing(radios, profile, drift_hz, weakest)
        self._repeats = formats.pilot_repeats(weakest * width / _NARROW)
        centres = np.array([0, profile.delays[profile.powers.argmax()]])
        snr = min(float(self._snr.max()), 1e3) * self._repeats
        self._smoothers = [
            Smoother(ofdm, comb, profile, centres, timing_spread, snr, by_band=True)
            for comb in self._combs
        ]
        self._pilots = chirp(width)
        judged = self._combs[0, :: max(width // _MOST_TONES, 1)]
        self._fades = _drawn_gains(radios, profile, judged)
        # The sensors' transmitters distort, and what a neighbour spills lands on the comb too.
        rf = radios.rf
        spilt = (10 ** (rf.iq_gain_db / 20) - 1) ** 2 / 4 + math.radians(rf.iq_phase_deg) ** 2 / 4
        spilt += 4.0 ** (1 - (rf.dac_bits or 24)) + 3.3 * (drift_hz / ofdm.spacing_hz) ** 2
        if rf.backoff_db is not None:
            spilt += 0.05 * 10 ** (-rf.backoff_db / 7)
        self._distortion, self._spilt = distortion, spilt * float(self._snr.mean())
        self._codes, self._bursts = Recent(64), Recent(8)

    def _code(self, bits: int, snr: float, caution: int) -> MessageCode:
        """Return the shortest code that loses few messages over the fades of a sensor with this
        mean `snr`. Each step of `caution` doubles its length."""
        ladder = formats.ladder(bits + formats.CHECK_BITS, self._fixed)
        faded = _MARGIN * snr * self._fades / (1 + self._spilt)
        mean = faded.mean(axis=1, keepdims=True) + 1e-9
        error = self._smoothers[0].error_share(mean * self._repeats) / self._repeats
        known = self._radios.antennas * faded * np.maximum(1 - error / mean, 0.05)
        sinr = known / (1 + error + self._distortion * known) + 1e-9
        sinr_db = (10 * np.log10(sinr)).astype(np.float32)
        # Sensors that even the longest code misses must not make every report that long.
        allowed = _LOSS + 2 * float(ladder.codes[-1].loss(sinr_db).mean())
        rung = next(
            n for n, code in enumerate(ladder.codes) if code.loss(sinr_db).mean() <= allowed
        )
        return ladder.codes[min(rung + 4 * caution, len(ladder.codes) - 1)]

    def _burst(self, bits: tuple[int, ...], caution: int) -> _Burst:
        """Lay out the group's messages of these lengths. One that ends early is repeated."""
        width, codes = self._combs.shape[1], []
        for own, snr in zip(bits, self._snr.tolist(), strict=True):
            key = max(own, 1), snr, caution
            codes.append(self._codes.get(key, lambda key=key: self._code(*key)))  # type: ignore[misc]
        rows = math.ceil(max(code.elements for code in codes) / width)
        data = np.arange(rows) + (np.arange(rows) // self._run + 1) * self._repeats
        shape = len(bits), data[-1] + 1, self._radios.ofdm.subcarriers
        grids = np.zeros(shape, np.complex64)
        for number, (grid, comb, code) in enumerate(zip(grids, self._combs, codes, strict=True)):
            grid[:, comb] = self._pilots
            grid[data[:, None], comb] = np.resize(code.points[number % CONTENTS], (rows, width))
        grids *= math.sqrt(self._power)
        return _Burst(Pilots(grids), codes, data)

    def send(self, bits: Indices, transmit: Transmit, caution: int = 0) -> Mask:
        """Let the sensors send messages of these lengths [sensors], and return which of them the
        server decoded in each round [rounds, sensors].

        `transmit` takes the grids and their number of symbols, and returns the server's grids.
        """
        key = tuple(bits.tolist()), caution
        burst: _Burst = self._bursts.get(key, lambda: self._burst(*key))
        heard = transmit(burst.grids, burst.grids.grids.shape[1])
        rounds, period = len(heard), self._run + self._repeats
        arrived = np.zeros((rounds, len(bits)), bool)
        for number in np.flatnonzero(bits).tolist():
            own, code = heard[..., self._combs[number]], burst.codes[number]
            pilots = sum(own[:, :, each::period] for each in range(self._repeats))
            known = self._pilots.conj() / np.float32(self._repeats)
            channels, noise = self._smoothers[number](pilots * known)
            channels, noise = (
                channels[:, :, burst.data // period],
                noise[:, :, burst.data // period],
            )
            noise = noise.mean(axis=(1, 2), keepdims=True) * np.float32(self._repeats)
            sums = [own[:, :, burst.data] * channels.conj() / noise, energies(channels) / noise]
            matched, precision = (_folded(each.sum(axis=1), code.elements) for each in sums)
            points = matched / (precision + np.float32(1e-30))
            arrived[:, number] = code.arrives(points, precision, np.full(rounds, number % CONTENTS))
        return arrived


def _folded(values: NDArray[Any], length: int) -> NDArray[Any]:
    """Add up the repeats of messages of this `length`, in values [rounds, symbols, tones]."""
    flat = values.reshape(len(values), -1)
    total = flat[:, :length].copy()
    for first in range(length, flat.shape[1], length):
        part = flat[:, first : first + length]
        total[:, : part.shape[1]] += part
    return total


def _drawn_gains(radios: Radios, profile: Profile, tones: Indices) -> Floats:
    """Draw power gains [draws, tones] with the profile's distribution and correlation, averaged
    over the antennas. An array's antennas may fade together, so at most two count as independent.
    """
    rng, shape = np.random.default_rng(0), (min(radios.antennas, 2), _DRAWS)
    if profile.bands is None:
        paths = radios.ofdm.delay_response(profile.delays)[:, tones]
        paths = paths * np.sqrt(profile.powers)[:, None]
    else:
        paths = profile.bands[tones] == np.unique(profile.bands)[:, None]
    gaussian = rng.standard_normal((*shape, len(paths), 2)).view(complex)[..., 0] @ paths
    ranks = -np.expm1(-(np.abs(gaussian) ** 2) / 2)  # Rayleigh's distribution function
    levels = np.geomspace(1e-5, 1 - 1e-3, 128)
    return np.asarray(np.interp(ranks, levels, profile.distribution.quantiles(levels)).mean(axis=0))
