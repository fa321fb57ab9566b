"""What a vector signal analyser reads of the traced round: QAM symbols and their error vectors."""

from typing import NamedTuple

import numpy as np

from airpool.report.signals import decibels, payload_grid
from airpool.report.style import signed
from airpool.support.arraytypes import Floats, Indices, Samples
from airpool.support.trace import Trace


class Reception(NamedTuple):
    """One HARQ attempt of one sensor, as the server equalised and decoded it.

    `points` are the estimates of the QAM symbols that were `sent`. Each lay on one of the payload's
    OFDM `symbols`, and on one of the subcarriers, counted from the lowest, in `tones`.
    """

    sensor: int
    attempt: int
    bits: int
    rate: float
    blocks: int
    failed: int
    symbols: Indices
    tones: Indices
    sent: Samples
    points: Samples

    def in_symbol(self, symbol: int) -> "Reception":
        """Return the part of this attempt that lay in one OFDM symbol of the payload."""
        arrays = ("symbols", "tones", "sent", "points")
        return self._replace(
            **{each: getattr(self, each)[self.symbols == symbol] for each in arrays}
        )

    @property
    def errors(self) -> Floats:
        """Return each symbol's error power, over the constellation's mean power of 1."""
        return np.asarray(np.abs(self.points - self.sent) ** 2, float)

    @property
    def ideal(self) -> Samples:
        """Return all points of the square constellation, at unit mean power."""
        side = 2 ** (self.bits // 2)
        levels = np.arange(1 - side, side, 2) * np.sqrt(1.5 / (side**2 - 1))
        return np.asarray((levels[:, None] + 1j * levels).ravel(), np.complex64)

    @property
    def coding(self) -> str:
        """Return the words for the modulation and the code rate."""
        name = "QPSK" if self.bits == 2 else f"{2**self.bits}-QAM"
        again = f" after retransmission {self.attempt}" * (self.attempt > 0)
        return f"{name}, code rate {self.rate:.2f}{again}"

    @property
    def quality(self) -> str:
        """Return the words for the EVM and the block errors."""
        error, blocks = self.errors.mean(), f"block{'s' * (self.blocks > 1)}"
        evm = f"EVM {signed(float(decibels(error)))} dB ({100 * error**0.5:.1f}\N{NO-BREAK SPACE}%)"
        return f"{evm}, {self.failed} of {self.blocks} {blocks} failed"


def receptions(trace: Trace) -> list[Reception]:
    """Return the attempts of which a digital link's trace holds symbols, in the order of decoding.

    Other schemes, and traces of earlier releases, have none.
    """
    arrays, found, counts = trace.arrays, [], dict[int, int]()
    if "qam_places" not in arrays:
        return []
    sensors, attempts, symbols, tones = arrays["qam_places"].T
    for sensor, bits, rate, blocks, failed in arrays.get("qam_attempts", ()):
        attempt = counts[sensor] = counts.get(sensor, -1) + 1
        if (own := (sensors == sensor) & (attempts == attempt)).any():
            about = (
                int(trace.numbers(int(sensor))),
                attempt,
                int(bits),
                rate,
                int(blocks),
                int(failed),
            )
            held = symbols[own], tones[own], arrays["qam_sent"][own], arrays["qam_points"][own]
            found.append(Reception(*about, *held))
    return found


def has_evm(trace: Trace) -> bool:
    """Tell whether a traced round holds received values beside those that were sent."""
    return bool(receptions(trace)) or bool(trace.arrays.get("sums", np.zeros(0)).any())


def evm_by_subcarrier_db(trace: Trace, subcarriers: int, sensor: int | None = None) -> Floats:
    """Return the RMS EVM on each subcarrier in dB, or NaN where nothing was sent.

    For a digital link it is that of one `sensor`'s QAM symbols, or of all traced sensors'. For an
    analog link it is that of the sums, of which only the real part counts if they are real.
    """
    if "sums" in trace.arrays:
        sent = trace.arrays["sums"]
        (used,), heard = np.nonzero(sent), payload_grid(trace)[0].ravel()[: len(sent)]
        used = used[used < len(heard)]
        errors = np.abs((heard if np.iscomplexobj(sent) else heard.real)[used] - sent[used]) ** 2
        tones, errors = used % subcarriers, errors / np.mean(np.abs(sent[used]) ** 2)
    else:
        own = [each for each in receptions(trace) if sensor in (None, each.sensor)]
        tones = np.concatenate([np.zeros(0, int), *(each.tones for each in own)])
        errors = np.concatenate([np.zeros(0), *(each.errors for each in own)])
    counts = np.bincount(tones, minlength=subcarriers)
    return decibels(np.bincount(tones, errors, subcarriers) / np.where(counts, counts, np.nan))
