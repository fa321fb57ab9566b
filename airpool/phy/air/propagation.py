"""The true channels between the sensors and the server: path loss and multipath fading."""

import math

import numpy as np
import scipy.fft

from airpool.kernels.elementary import phasors
from airpool.phy.air.draws import RoundDraws
from airpool.phy.air.oscillators import Offsets
from airpool.phy.air.superposition import Paths, superpose
from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import Fading
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats, Gains, Indices, Samples

_DOPPLER_PER_KNOT = 0.08  # radians


class Propagation:
    """One draw of the fading for every link, which can be read at any frame time.

    Links are numbered as in `RoundDraws`. Fading by sub-channel has no impulse response. It acts on
    each OFDM symbol as a circular filter, and beacons and ranging meet one path of its mean power.
    """

    def __init__(self, radios: Radios, fading: Fading, draws: RoundDraws) -> None:
        self._radios, self._ofdm, self._fading = radios, radios.ofdm, fading
        self._bands, self._draws = fading.profile.bands, draws
        self._path_gains = np.tile(radios.path_gains, draws.rounds)
        self._reach = interpolation.reach_for(self._ofdm.occupancy)
        self._fade = fading.draw(draws.generators("fading"), radios.sensors)
        self.directions_deg = self._fade.directions_deg
        self.keeps_symbols_cyclic = self._fade.rates is None and self._bands is None
        self._still_taps: Samples | None = None
        if self._fade.rates is None and self._bands is None:
            self._still_taps = self._taps(np.arange(len(self._path_gains)), np.zeros((1, 1)))

    def paths(
        self,
        links: Indices,
        begins: Floats,
        length: int,
        offsets: Offsets,
        *,
        uplink: bool,
        ofdm_symbols: bool,
    ) -> Paths:
        """Combine the links' channels with their offsets, for `length` samples from `begins`.

        On the `uplink`, the carrier offset arises before the channel. If the signal consists of
        `ofdm_symbols`, fading by sub-channel is left for `add_burst` or `response` to apply.
        """
        spacing, knots = float(length), 1
        if self._fade.rates is not None and length > 1:
            doppler = 2 * np.pi * self._radios.doppler_hz / self._ofdm.sample_rate_hz
            spacing = min(max(_DOPPLER_PER_KNOT / doppler, 1.0), length)
            knots = math.ceil(length / spacing) + 1
        if self._still_taps is not None:
            taps = self._still_taps[links]
        elif self._bands is None:
            taps = self._taps(links, begins[:, None] + spacing * np.arange(knots))
        else:
            gains = self._fade.gains(links, np.full((1, 1), float(self._draws.epoch)))
            power = np.mean(np.abs(gains) ** 2, -1, keepdims=True)
            power = np.ones_like(power) if ofdm_symbols else power
            taps = np.sqrt(self._path_gains[links, None, None, None] * power).astype(np.complex64)
        delay, drift, frequency, phase = offsets
        if uplink and frequency.any():
            lags = self._fading.first_tap + np.arange(taps.shape[3])
            taps = taps * phasors(frequency[:, None, None, None] * -lags)
        delay = delay + self._fading.first_tap
        return Paths(taps, spacing, delay, drift, frequency, phase, self._reach)

    def add_burst(
        self, samples: Samples, links: Indices, start: int, paths: Paths, first: int, out: Samples
    ) -> None:
        """Convolve OFDM bursts [links, time] with their channels, and add them to `out`.

        The bursts begin at the frame time `start`, and take the `paths` from number `first` on.
        `out` is the server's recording [antennas, time].
        """
        if self._bands is None:
            superpose(samples, paths, out, first)
            return
        ofdm = self._ofdm
        spectra = scipy.fft.fft(ofdm.bodies(samples[:, : out.shape[1]]))
        centres = (
            self._draws.epoch + start + (np.arange(spectra.shape[1]) + 0.5) * ofdm.symbol_length
        )
        for antenna, gains in enumerate(self._fade.gains(links, centres[None]).swapaxes(0, 1)):
            faded = spectra.copy()
            faded[..., ofdm.bins] *= gains[..., self._bands]
            launched = ofdm.with_prefix(scipy.fft.ifft(faded))
            superpose(launched, paths.at(antenna), out[antenna, None], first)

    def response(self, links: Indices, times: Indices, offsets: Offsets) -> Gains:
        """Return the frequency response [links, antennas, subcarriers] at these frame times,
        with the delay and the phase of the offsets in it."""
        at = times.astype(float)
        paths = self.paths(links, at, 1, offsets, uplink=True, ofdm_symbols=True)
        taps = paths.taps * phasors(paths.phase)[:, None, None, None]
        response = taps[:, :, 0] @ self._ofdm.tap_responses(taps.shape[3])
        if paths.delay.any():
            response *= self._ofdm.delay_response(paths.delay)[:, None]
        if self._bands is not None:
            response *= self._fade.gains(links, self._draws.epoch + at[:, None])[
                :, :, 0, self._bands
            ]
        return np.asarray(response)

    def _taps(self, links: Indices, times: Floats) -> Samples:
        """Return the impulse responses [links, antennas, times, taps], with their path loss."""
        taps = self._fade.taps(links, self._draws.epoch + times, self._fading.taps_of_paths)
        amplitudes = np.sqrt(self._path_gains[links, None, None, None], dtype=taps.real.dtype)
        return np.asarray(taps * amplitudes, np.complex64)
