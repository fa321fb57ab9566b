"""The server's MU-MIMO receiver: LMMSE filtering and successive interference cancellation."""

from typing import NamedTuple

import numpy as np
import scipy  # which loads ndimage on first use

from airpool.mac.digital import ofdma
from airpool.mac.digital.mimo_groups import ArrayChannels
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.receiver.separation import lmmse_rows
from airpool.support.arraytypes import Features, Gains, Indices, Mask, Samples

_FEWEST_AVERAGED = 64  # resource elements over which a cancelled stream's gain is averaged


class _Output(NamedTuple):
    """A stream's filtered values, each about `gain` times its symbol, in noise of variance 1."""

    values: Samples
    gain: Samples
    delay: float


class MimoGroupBurst:
    """The server's receiver for what one MU-MIMO group sent in one burst.

    Each member of `mimo_group` fills the first `counts` of the resource `elements`, and the server
    heard `grids` [antennas, symbols, subcarriers]. Under interference, `reliability` scales the
    precision of each resource element.

    A rotation of one stream's phase leaves the others' filters as they are. So each stream is
    filtered by the sounded channels, and then tracked alone as a lone sensor's is.
    """

    def __init__(
        self,
        grids: Samples,
        elements: Indices,
        mimo_group: Indices,
        counts: Indices,
        channels: ArrayChannels,
        boost: float,
        tracking: ofdma.Tracking,
        ofdm: Ofdm,
        reliability: Features | None = None,
    ) -> None:
        self._reliability = reliability
        self.mimo_group, self.counts, self.tracking, self._ofdm = mimo_group, counts, tracking, ofdm
        self._residue, self._distortion = channels.residue, channels.distortion
        self._estimated = channels.estimated
        self.elements, self.tones = elements, elements % ofdm.subcarriers
        scale = channels.power_over_noise(mimo_group, [0], boost).item()
        self._gram = channels.gram[:, mimo_group[:, None], mimo_group] * scale
        self.heard = grids.reshape(len(grids), -1).take(elements, axis=1)
        self._matched = _matched(channels.estimated[mimo_group], self.heard, self.tones)
        self._matched *= scale / np.sqrt(boost * channels.budget)
        # For each member and element: 0 if it is silent, 1 if it interferes, 2 once cancelled.
        self._states = (np.arange(len(elements)) < counts[:, None]).astype(np.int8)
        self._outputs: dict[int, _Output] = {}
        self._filtered: dict[int, tuple[Samples, Indices, Features]] = {}  # until a cancellation

    def equalised(self, member: int) -> tuple[Samples, Features, Features]:
        """Separate and equalise one member's stream of a MU-MIMO burst.

        Returns its data symbols, the precision (inverse noise variance) of each, and the SINR
        [elements] that was expected from noise and the other streams.
        """
        if self.counts[member] == 0:
            return np.zeros(0, np.complex64), np.zeros(0, np.float32), np.zeros(0, np.float32)
        if member not in self._filtered:
            self._filtered = {member: self._filter(member)}
        values, index, sinr = self._filtered[member]
        gain, noise = np.sqrt(sinr).astype(np.complex64), 1 + np.float32(self._distortion) * sinr
        pilots = ofdma.pilot_sequence(int(self.mimo_group[member]))
        points, precision, delay = ofdma.equalise(
            values, index, pilots, gain, noise, self.tracking, self._ofdm
        )
        if self._reliability is not None:
            data = ofdma.without_pilots(self.elements[: len(values)], self.tracking.spacing)
            precision = precision * self._reliability[data]
        self._outputs[member] = _Output(values, gain[index], delay)
        return points, precision, sinr[index]

    def _filter(self, member: int) -> tuple[Samples, Indices, Features]:
        """Apply the LMMSE filter that separates one member's stream from the others in a burst.

        Returns its filtered values [elements], an index for each into a table of SINRs, and that
        table. The table has every subcarrier for each pattern of interferers that occurs.
        """
        count, size = int(self.counts[member]), self._ofdm.subcarriers
        states = self._states[:, :count]
        changes = np.concatenate([[True], (states[:, 1:] != states[:, :-1]).any(axis=0)])
        numbers: dict[tuple[int, ...], int] = {}
        runs = map(tuple, states[:, changes].T.tolist())
        case_of_run = np.array([numbers.setdefault(case, len(numbers)) for case in runs])
        cases = np.array(list(numbers))
        index = case_of_run[np.cumsum(changes) - 1] * size + self.tones[:count]
        rows = lmmse_rows(self._gram, np.array([0, 1, self._residue])[cases], member)
        rows = rows.reshape(-1, len(self.mimo_group))
        error = np.clip(rows[:, member].real, 1e-30, 1 - 1e-9)
        rows /= np.sqrt(error * (1 - error))[:, None]
        values = np.einsum("pl,lp->p", rows[index], self._matched[:, :count]).astype(np.complex64)
        return values, index, (1 / error - 1).astype(np.float32)

    def filters(self, member: int, count: int = 32) -> Gains:
        """Return a member's LMMSE receive filters w [count, antennas] on evenly spaced resource
        elements, for the figures. A filter's output is wᴴy."""
        elements = np.linspace(0, self.counts[member] - 1, count).astype(np.intp)
        powers = np.array([0, 1, self._residue])[self._states.T[elements]]
        tones = self.tones[elements]
        rows = lmmse_rows(self._gram[tones], powers, member)[range(count), range(count)]
        return np.asarray(
            np.einsum("pl,lap->pa", rows.conj(), self._estimated[self.mimo_group][..., tones])
        )

    def cancel(self, member: int, data: Samples, sure: Mask) -> None:
        """Subtract a member's decoded `data` symbols from the received burst where they are `sure`,
        with the pilots among them, so that they stop interfering with the other members."""
        if not sure.any():
            return
        count, spacing = int(self.counts[member]), self.tracking.spacing
        pilots, tones = ofdma.pilot_sequence(int(self.mimo_group[member])), self.tones[:count]
        symbols = ofdma.with_pilots(data, pilots, count, spacing)
        if spacing:
            offsets = np.arange(count)
            sure = sure[np.minimum(offsets - (offsets + spacing // 2) // spacing, len(sure) - 1)]
            symbols = self._as_arrived(symbols * sure, self._outputs[member], tones)
        self._matched[:, :count] -= self._gram[tones, :, member].T * (symbols * sure)
        self._states[member, :count] += sure
        self._filtered.clear()

    def _as_arrived(self, symbols: Samples, output: _Output, tones: Indices) -> Samples:
        """Return decoded `symbols` as they arrived: with the burst's delay, and with the slowly
        varying complex gain that is estimated from all of them."""
        delayed = symbols * self._ofdm.delay_response(output.delay)[tones]
        expected = delayed * output.gain
        window = max(self.tracking.window * self.tracking.spacing // 4, _FEWEST_AVERAGED)
        matched, weight = (
            window
            * scipy.ndimage.uniform_filter1d(
                each * expected.conj().astype(complex), window, mode="constant"
            )
            for each in (output.values, expected)
        )
        return np.asarray(delayed * (matched + 1) / (weight.real + 1), np.complex64)


def _matched(estimated: Gains, heard: Samples, tones: Indices) -> Gains:
    """Return the matched filter's output Hᴴy [streams, elements] for what the antennas `heard`.

    It is in double precision, which nulling a strong stream needs.
    """
    total = np.zeros((len(estimated), len(tones)), complex)
    for channel, row in zip(estimated.swapaxes(0, 1), heard, strict=True):
        total += channel.conj().astype(complex).take(tones, axis=1) * row
    return total
