"""What sensors and server have agreed about control bursts, before any round."""

import math
from collections.abc import Callable

import numpy as np

from airpool.mac.frame.control import formats
from airpool.mac.frame.control.downlink import Downlink
from airpool.mac.frame.control.uplink import Reports
from airpool.phy.channel.fading import Profile
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Floats, Gains, Indices, Mask, Samples
from airpool.support.errors import InputError
from airpool.support.recent import Recent

_UNMEASURED_SHARE = 0.01  # of fades that are deeper than the server allows for
_RANGING_ERROR = 0.5  # samples, RMS


class ControlPlan:
    """The formats of a link's control bursts, each of which is built when it is first used.

    `delays` gives the cyclic delay in samples of each antenna that sends. `drift_hz` takes whether
    the sensors were ranged to their RMS frequency error.
    """

    def __init__(
        self,
        radios: Radios,
        profile: Profile,
        fixed_bps: float | None,
        delays: dict[int, int],
        drift_hz: Callable[[bool], float],
    ) -> None:
        self._radios, self._profile, self._drift_hz, ofdm = radios, profile, drift_hz, radios.ofdm
        self._fixed = fixed_bps and fixed_bps * ofdm.symbol_s / ofdm.subcarriers
        if self._fixed and not formats.SLOWEST_FIXED <= self._fixed <= formats.FASTEST_FIXED:
            mbps = 1e-6 * ofdm.subcarriers / ofdm.symbol_s
            raise InputError(
                f'csi.feedback_mbps: with signalling = "waveform" it must be a rate that a code '
                f"has, from {formats.SLOWEST_FIXED * mbps:.3g} to "
                f"{formats.FASTEST_FIXED * mbps:.3g} Mbit/s in this band"
            )
        self._span, self._built = max(delays.values()), Recent(64)
        self._weights: Samples = np.zeros((radios.antennas, ofdm.subcarriers), np.complex64)
        for antenna, delay in delays.items():
            self._weights[antenna] = ofdm.delay_response(delay) / math.sqrt(len(delays))
        deepest = profile.distribution.quantiles([_UNMEASURED_SHARE])[0]
        self.unmeasured_gains: Floats = radios.path_gains * deepest
        # Ranging gives the mean over the antennas, of which a few may fade more.
        self.ranged_share = 1.0 if radios.antennas == 1 else 0.5

    def downlink(self, ranged: bool) -> Downlink:
        """Return the format of the server's bursts, to sensors that were or were not `ranged`."""
        known = self._radios, self._profile, self._weights, self._span
        return self._built.get(
            ranged, lambda: Downlink(*known, self._drift_hz(ranged), self._fixed)
        )

    def reports(self, sensors: Indices, ranged: bool) -> Reports:
        """Return the format of the reports of a group of `sensors`."""
        radios, gains = self._radios, self._radios.path_gains[sensors]
        scatter = radios.longest_propagation_delay - radios.shortest_propagation_delay
        spread = math.hypot(
            _RANGING_ERROR, radios.jitter, 0 if ranged else scatter + 2 * self._profile.rms_delay
        )
        return self._built.get(
            (gains.tobytes(), ranged),
            lambda: Reports(
                radios, self._profile, gains, spread, self._drift_hz(ranged), self._fixed
            ),
        )

    def gains(self, channels: Gains, judged: slice) -> Floats:
        """Return the downlink's power gains [..., judged subcarriers] that the server expects from
        its estimates of the uplink's `channels` [..., antennas, subcarriers]."""
        summed = np.sum(channels[..., judged] * self._weights[:, judged], axis=-2)
        return np.asarray(np.abs(summed).astype(float) ** 2)

    def aged(self, gains: Floats, age: Floats) -> Floats:
        """Return the power `gains` [rounds, sensors, subcarriers] to count on, `age` samples
        [rounds, sensors] after they were measured. Motion turns them into the unmeasured ones."""
        if not self._radios.doppler_hz:
            return gains
        turn = 2 * np.pi * self._radios.doppler_hz / self._radios.ofdm.sample_rate_hz * age
        trust, deep = (
            np.exp(-2 * turn)[..., None],
            np.minimum(self.unmeasured_gains[:, None], gains),
        )
        return np.asarray(trust * gains + (1 - trust) * deep)

    def reaches(self, gains: Floats) -> Mask:
        """Say for each sensor whether the most robust code reaches it, given its power `gains`
        [..., some subcarriers]. With a fixed rate the server tries them all."""

        def least() -> float:
            radios = self._radios
            tried = np.geomspace(1e-3, 1, 61) * (radios.noise / radios.downlink_power)
            carried = self.downlink(True).capacities(tried[:, None])[0]
            return float(tried[np.argmax(carried >= formats.LEAST_EFFICIENCY)])

        return np.asarray(gains.mean(axis=-1) >= (0 if self._fixed else self._built.get("", least)))

    def overhead_symbols(self, sensors: int) -> float:
        """Estimate the OFDM symbols that pilots, the list of lengths and the CRCs add to a burst
        with a message for each of so many `sensors`."""
        bits = (formats.LENGTH_BITS + 16) * sensors + formats.SEARCHED_CHECK_BITS
        usual = self._profile.distribution.quantiles((np.arange(16) + 0.5) / 16)
        downlink = self.downlink(True)
        return float(downlink.symbols_for(int(downlink.usual_elements(bits, usual))))
