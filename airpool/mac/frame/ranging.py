"""Ranging: each sensor sends one symbol in a slot of its own, and the server times it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gammainccinv

from airpool.kernels.elementary import energies
from airpool.phy.channel.fading import Profile
from airpool.phy.modem.preamble import Preamble
from airpool.phy.radios import Radios
from airpool.phy.receiver.synchroniser import parabolic_peak
from airpool.support.arraytypes import Floats, Indices, Mask, Samples

_ADVANCE_STEP = 1 / 16  # samples
_THRESHOLD = 16.0  # peak over noise, at one antenna
_PATH_OVER_NOISE = 10.0
_TAPER, _SIDELOBES = 6.0, 1e-4  # Kaiser's β, and the power that it leaves beside a path


@dataclass(frozen=True)
class Ranges:
    """The results of ranging [rounds, sensors]: who is `present`, each one's timing `advance` in
    samples, and the power `gain` of its strongest path at one antenna."""

    present: Mask
    advance: Floats
    gain: Floats


class Ranging:
    """The ranging symbol (`probe`), its time slot, and the server's matched filter that times it.

    All times are in samples. `lead` is how far the server's FFT window starts inside the prefix,
    and `beacon_span` is the largest cyclic delay between the beacon's antennas. The server records
    each slot from `early` samples before it is due.
    """

    def __init__(
        self, radios: Radios, profile: Profile, beacon: Preamble, lead: int, beacon_span: int
    ) -> None:
        self._radios, self._beacon, self._lead, ofdm = radios, beacon, lead, radios.ofdm
        self.probe = beacon.samples[-ofdm.symbol_length :] * np.float32(math.sqrt(radios.budget))
        self._span = math.ceil(profile.delays.max())
        self._usual = round(float(profile.delays[profile.powers.argmax()]))
        self.early = max(ofdm.prefix, 4)
        # A sensor times itself by its strongest path, so that path's delay counts twice.
        latest = math.ceil(2 * radios.longest_propagation_delay) + 2 * self._span + beacon_span
        self.slot = len(self.probe) + latest + 2 * self.early
        self.advance_bits = math.ceil(math.log2((latest + 2 * self.early) / _ADVANCE_STEP + 2))
        self._transform = scipy.fft.next_fast_len(self.slot)
        self._matched = scipy.fft.fft(self.probe, self._transform).conj()

    def measure(self, echoes: Samples) -> Ranges:
        """Detect each sensor and measure its timing advance and gain, from the samples of the
        ranging slots [rounds, sensors, antennas, time]. The antennas are added in power."""
        spectrum = scipy.fft.fft(echoes, self._transform) * self._matched
        lags = self.slot - len(self.probe) + 1
        size = np.sqrt(
            energies(scipy.fft.ifft(spectrum, overwrite_x=True)[..., :lags]).mean(axis=2)
        )
        peak = size[..., 1:-1].argmax(axis=-1) + 1
        around = np.take_along_axis(size, peak[..., None] + [-1, 0, 1], -1)
        energy = float(np.vdot(self.probe, self.probe).real)
        power = around[..., 1].astype(float) ** 2
        late = peak + parabolic_peak(around) - self.early
        if self._span > self._lead:  # Otherwise all paths fit the prefix, whichever is strongest.
            late -= self._target_peak_delay(echoes, peak)
        return Ranges(
            power > self._threshold(_THRESHOLD) * energy,
            np.rint(late / _ADVANCE_STEP) * _ADVANCE_STEP,
            np.maximum(power - self._radios.noise * energy, 0) / energy**2,
        )

    def _threshold(self, factor: float) -> float:
        """Return a detection threshold for power averaged over the antennas, with the same
        false-alarm probability as `factor` times the noise power has at one antenna."""
        antennas = self._radios.antennas
        return float(gammainccinv(antennas, math.exp(-factor))) / antennas * self._radios.noise

    def _target_peak_delay(self, echoes: Samples, peak: Indices) -> Indices:
        """Return the delay in samples [rounds, sensors] at which each sensor's strongest path
        should arrive after its timing advance.

        That is the peak of the long-term delay profile, unless the other paths of this channel
        realisation would then fall outside the cyclic prefix.
        """
        ofdm, inside = self._radios.ofdm, self._radios.ofdm.prefix // 2
        window = peak[..., None] + ofdm.prefix - inside + np.arange(ofdm.fft_size)
        tones = scipy.fft.fft(np.take_along_axis(echoes, window[:, :, None], -1), norm="ortho")
        taper = np.kaiser(ofdm.subcarriers, _TAPER)
        known = np.zeros(ofdm.fft_size, np.complex64)
        known[ofdm.bins] = self._beacon.long_tones.conj() * ofdm.delay_response(-inside) * taper
        power = np.mean(np.abs(scipy.fft.ifft(tones * known, norm="forward")) ** 2, axis=2)
        reach = min(self._span, ofdm.fft_size // 2 - 1)
        delays, strongest = np.arange(-reach, reach + 1), power.max(axis=-1, keepdims=True)
        floor = self._threshold(_PATH_OVER_NOISE) * (taper @ taper) + _SIDELOBES * strongest
        paths = np.maximum(power[..., delays] - floor, 0)
        targets = np.arange(min(self._span, ofdm.fft_size) + 1)
        arrivals = delays[:, None] + targets + self._lead
        outside = np.maximum(np.maximum(-arrivals, arrivals - self._radios.clean_prefix), 0)
        interference = (paths[..., None, :] @ outside)[..., 0, :]
        # Moving from the usual delay could push a path under the floor out of the prefix.
        unseen = floor * abs(targets - self._usual)
        return np.asarray(np.argmin(interference + unseen, axis=-1))
