"""Choosing how hard a scheme may drive its amplifiers under an ACLR limit.

The transmitter turns down any burst that would fail the limit, so every drive complies. But the
server does not know of such a cut, and meets it as an error. A lower drive makes cuts rarer and
costs SNR. Clipping lets a burst be louder, and distorts it. The choice here weighs the three.

The steps between OFDM symbols leak too, and no back-off cures that, so a window is chosen first.
"""

import math
from typing import NamedTuple

import numpy as np

from airpool.phy.emissions import Analyser, leakage
from airpool.phy.radios import Radios
from airpool.phy.rf import RfSettings
from airpool.phy.transmitter import Burst, Transmitter
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError

_CLIPS_DB = (None, 6.0, 4.5, 3.0)
_DRIVES = 10 ** (-np.arange(0, 60.1, 0.25) / 10)
_WINDOWS = (1 / 8, 1 / 4, 3 / 8, 1 / 2)  # shares of the prefix
_WINDOW_MARGIN_DB = 3.0  # over the limit, for bursts that are worse than any in the rehearsal
_SYMBOLS_KEPT = 16  # of each burst


class Drive(NamedTuple):
    """The `share` of their power budget at which a scheme's sensors send, where they clip, and how
    long their window is."""

    share: float
    clip_db: float | None
    window_samples: int | None

    def notes(self, stated: RfSettings) -> list[str]:
        """Tell the user of the remedies that the `stated` settings did not ask for."""
        remedies = []
        if self.clip_db != stated.clip_db:
            remedies.append(f"clips at {self.clip_db:g} dB over its mean power")
        if self.window_samples != stated.window_samples:
            remedies.append(f"gives {self.window_samples} samples of the prefix to a window")
        return [f"To meet rf.aclr_limit_db, it {' and '.join(remedies)}."] * bool(remedies)


class BurstSample:
    """The ideal waveforms of a scheme's rehearsed bursts, which a meter's probe collects.

    `payloads` holds the middle of each sensor's payload burst, and `energies` the whole one's.
    `pilots` and control `messages` hold each waveform once.
    """

    def __init__(self, symbol_length: int) -> None:
        self._symbol_length = symbol_length
        self.payloads: list[Samples] = []
        self.energies: list[Floats] = []
        self.pilots: dict[bytes, Samples] = {}
        self.messages: dict[bytes, Samples] = {}

    def __call__(self, part: str, burst: Burst) -> None:
        """Keep a burst of a flawless transmitter, without its silent sensors."""
        energies = np.vecdot(burst.intended, burst.intended).real.astype(float)
        samples, length = burst.intended[energies > 0], self._symbol_length
        if part in ("pilots", "feedback") and len(samples):
            (self.pilots if part == "pilots" else self.messages)[samples.tobytes()] = samples
        elif part == "payload" and len(samples):
            first = max(samples.shape[1] // length - _SYMBOLS_KEPT, 0) // 2 * length
            self.payloads.append(samples[:, first : first + _SYMBOLS_KEPT * length].copy())
            self.energies.append(energies[energies > 0])

    @property
    def count(self) -> int:
        return sum(map(len, self.payloads))


def choose_drive(radios: Radios, sample: BurstSample, snr: float) -> Drive:
    """Return the drive and the remedies that leave a scheme the least error at the server.

    The error is that of the cuts, of the clipping and of the noise, over the signal's power. `snr`
    is the payload's at the server, at full drive. Pilots are never cut, since that would bias the
    channel estimates, and at least half of the payload's bursts are not.
    """
    stated, pilots = radios.rf.clip_db, list(sample.pilots.values())
    window = _shortest_window(radios, sample)
    radios = radios.driven(1.0, stated, window)
    if radios.rf.backoff_db is None or not sample.payloads:
        return Drive(1.0, stated, window)
    highest = float(_allowed(Transmitter(radios), pilots, False)[0].min(initial=1))
    weights, best = np.concatenate(sample.energies), (np.inf, Drive(1.0, stated, window))
    for clip_db in _CLIPS_DB if stated is None else [stated]:
        clipping = radios.driven(1.0, clip_db, window)
        allowed, distortion = _allowed(Transmitter(clipping), sample.payloads, True)
        drives = _DRIVES[max(min(highest, np.median(allowed)), _DRIVES[-1]) >= _DRIVES]
        gains = np.minimum(allowed / drives[:, None], 1)
        errors = np.average((1 - np.sqrt(gains)) ** 2 + gains * distortion, 1, weights)
        errors += 1 / (snr * drives)
        if errors.min() < best[0]:
            best = errors.min(), Drive(float(drives[errors.argmin()]), clip_db, window)
        if allowed.min() == 1:  # Nothing is left for more clipping to gain.
            break
    return best[1]


def _allowed(
    transmitter: Transmitter, bursts: list[Samples], is_payload: bool
) -> tuple[Floats, Floats]:
    """Return the highest drive at which each sensor's burst complies, and the power of what the
    transmitter adds to it before the amplifier, over its own."""
    allowed, distortion = [np.zeros(0)], [np.zeros(0)]
    for samples in bursts:
        intended, prepared = transmitter.prepare(samples, is_payload)
        error, power = (np.vecdot(each, each).real for each in (prepared - intended, intended))
        allowed.append(transmitter.measure(prepared).gains)
        distortion.append(error / np.maximum(power, 1e-30))
    return np.concatenate(allowed), np.concatenate(distortion)


def _shortest_window(radios: Radios, sample: BurstSample) -> int | None:
    """Return the stated window, or else the shortest that gives all bursts a margin over the limit.

    A limit is refused if any pilots, or most payloads, miss it even with a linear amplifier.
    """
    limit_db, stated = radios.rf.aclr_limit_db or 0, radios.rf.window_samples
    tried = dict.fromkeys(math.ceil(share * radios.ofdm.prefix) for share in _WINDOWS)
    for window in [None, *filter(None, tried)] if stated is None else [stated]:
        transmitter = Transmitter(radios.driven(1.0, radios.rf.clip_db, window))
        payloads = _linear_aclrs_db(radios, transmitter, sample.payloads, True)
        fixed = [*sample.pilots.values(), *sample.messages.values()]
        pilots = _linear_aclrs_db(radios, transmitter, fixed, False)
        if min(payloads + pilots, default=math.inf) >= limit_db + _WINDOW_MARGIN_DB:
            break
    usual = [float(np.median(payloads))] if payloads else []
    if (aclr_db := min(usual + pilots, default=math.inf)) < limit_db:
        remedies = ["rf.window_samples", "ofdm.channel_spacing_hz"]
        remedies += ["rf.dac_bits"] * bool(radios.rf.dac_bits)
        raise InputError(
            f"no back-off can meet rf.aclr_limit_db = {limit_db:g}, since the ACLR is "
            f"{aclr_db:.1f} dB before the amplifier, with a window of {window or 0} samples; raise "
            f"{' or '.join(remedies)}"
        )
    return window


def _linear_aclrs_db(
    radios: Radios, transmitter: Transmitter, bursts: list[Samples], is_payload: bool
) -> list[float]:
    """Return the ACLR of each sensor's burst as it enters the amplifier."""
    linear = Analyser(radios.ofdm, None)
    powers = (linear.measure(transmitter.prepare(each, is_payload)[1]).powers for each in bursts)
    return [-10 * math.log10(ratio) for each in powers for ratio in leakage(each)]
