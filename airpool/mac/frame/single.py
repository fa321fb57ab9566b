"""One round on the air, as a scheme sees it."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from airpool.mac.columns import BY_ROUND, checked_column
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.checks import checked_allocation, checked_grids, chosen_sensors
from airpool.mac.frame.sounding import Csi
from airpool.support.arraytypes import Features, Gains, Indices, Mask, Samples
from airpool.support.checks import finite_array, shaped_array

_Plan = TypeVar("_Plan")


class Frame:
    """One round on the air, in which a scheme sounds, sends and signals. `Scheme.run` is given one.

    The frame synchronises the sensors, counts air time and measures power. Subcarriers run from the
    lowest frequency to the highest. Where a method takes `sensors`, that is a list of numbers or a
    mask, and arrays have a row for each of those alone; unset, it is all sensors.

    Examples
    --------
    The sensors invert their channels and send at once, so that the server hears their sum:

    >>> import airpool
    >>> class Sum(airpool.Scheme):
    ...     kind = "plain-sum"
    ...
    ...     def run(self, features, frame, rng):
    ...         h = frame.sound()[:, 0]  # [sensors, subcarriers]
    ...         heard = frame.send(features[:, None], precoder=1 / h)
    ...         frame.report(reached=frame.present.sum())
    ...         return heard[0, 0].real / len(features)
    >>> keys = {"source": {"kind": "uniform", "size": 192}, "pooling": "average", "rounds": 2}
    >>> keys |= {"channel.model": "awgn", "schemes": {"mine": {"kind": "plain-sum"}}}
    >>> table = airpool.run(airpool.load_scenario(keys)).table
    >>> bool(table.mse[0] < 0.01), float(table.reached[0])
    (True, 12.0)
    """

    def __init__(self, batch: FrameBatch) -> None:
        if batch.rounds != 1:
            raise ValueError("a scheme with batch_rounds above 1 must define run_batch")
        self._batch, self._radios = batch, batch.link.radios

    @property
    def present(self) -> Mask:
        """Return a mask [sensors] of the sensors that the server knows it can reach.

        It knows that from ranging and their latest pilots. The others' channels are given as 0.
        """
        return np.asarray(self._batch.present[0])

    @property
    def noise(self) -> Features:
        """Return the variance of noise and interference in the latest burst, as the server knows
        it. It broadcasts to [symbols, subcarriers], and is `context.noise` unless measured."""
        return np.asarray(self._batch.noise[0])

    @property
    def noise_level(self) -> float:
        """Return the variance of noise and interference that the server expects on a typical
        subcarrier. It is measured before the round, or else it is `context.noise`."""
        return float(self._batch.noise_level[0])

    @property
    def elapsed_ms(self) -> float:
        """Return the air time that this round has spent so far, in milliseconds."""
        return 1e3 * int(self._batch.clock.now[0]) / self._radios.ofdm.sample_rate_hz

    @property
    def time_ms(self) -> float:
        """Return the time since the episode began, or outside a stream since this round did."""
        return 1e3 * self._batch.episode_time / self._radios.ofdm.sample_rate_hz

    @property
    def memory(self) -> dict[Any, Any]:
        """Return a dict in which a scheme may keep anything from one round of a stream to the next.

        It is empty when an episode begins, and in every round outside a stream.
        """
        return self._batch.memory

    def choose(self, plans: Sequence[_Plan]) -> _Plan:
        """Return the plan that this round should use. Successive rounds take the plans in turn.

        In a stream, all rounds of an episode take the same.

        Parameters
        ----------
        plans : sequence
            The result of `context.plan_by_rehearsal`.

        Returns
        -------
        object
            One of `plans`.
        """
        return plans[self._batch.plan_number % len(plans)]

    def synchronise(self, *, ranging: bool = True) -> None:
        """Lock the sensors to the server's timing and frequency, as any other first step also does.

        Parameters
        ----------
        ranging : bool, optional
            If False, sensors hear only the round's own beacon. That leaves about 100 Hz of
            frequency offset and their differences in propagation delay, and the server does not
            learn who is `present`.
        """
        self._batch.synchronise(ranging=ranging)

    def prefer_csi(self, **keys: Any) -> None:
        """Set the pilots and feedback of later soundings, where the scenario leaves them unset.

        Parameters
        ----------
        **keys
            Any of `pilot_symbols`, `feedback_bits` and `feedback_frequency`, as in [csi]. They
            replace those of any earlier call.
        """
        self._batch.prefer_csi(**keys)

    def sound(self, sensors: Any = None) -> Gains:
        """Send uplink pilots and feedback, and return the channels as the sensors then know them.

        Parameters
        ----------
        sensors : list of int or mask, optional
            The sensors that send pilots.

        Returns
        -------
        ndarray of complex, [sensors, antennas, subcarriers]
            The channel estimates after quantised feedback, or 0 where that was lost.
        """
        return self.estimate(sensors).fed_back

    def estimate(self, sensors: Any = None, *, feed_back: bool = True) -> Csi:
        """Send uplink pilots, and return the server's channel estimates and what it feeds back.

        Parameters
        ----------
        sensors : list of int or mask, optional
            The sensors that send pilots.
        feed_back : bool, optional
            If False, no time is spent on feedback, and only the server may use the result.

        Returns
        -------
        Csi
            The `estimated` and `fed_back` channels [sensors, antennas, subcarriers], and the
            expected variance of each sensor's estimation `error` [sensors]. After feedback,
            `informed` [sensors] says who received it.
        """
        csi = self._batch.estimate(sensors, feed_back=feed_back)
        told = (
            () if csi.informed is None or csi.offered is None else (csi.informed[0], csi.offered[0])
        )
        return Csi(csi.estimated[0], csi.fed_back[0], csi.error, *told)

    def feed_back(self, channels: Any, sensors: Any = None, *, bands: int = 1) -> Gains:
        """Feed back one channel of the server's choosing to each sensor that has sent pilots.

        Call it after `estimate(feed_back=False)`.

        Parameters
        ----------
        channels : array, [sensors, subcarriers]
            The complex channels, such as sums over the antennas.
        sensors : list of int or mask, optional
            The sensors that are told.
        bands : int, optional
            The number of equal bands within which each channel is as smooth as one antenna's.

        Returns
        -------
        ndarray of complex, [sensors, subcarriers]
            The channels as the sensors know them, after compression and quantisation. A sensor
            that has lost its feedback has 0.
        """
        return np.asarray(
            self._batch.feed_back(np.asarray(channels)[None], sensors, bands=bands)[0]
        )

    def send(self, grids: Any, sensors: Any = None, *, precoder: Any = None) -> Samples:
        """Send one OFDM burst from the sensors at once, and return the grids that the server hears.

        Parameters
        ----------
        grids : array, [sensors, symbols, subcarriers]
            The real or complex values to send.
        sensors : list of int or mask, optional
            The sensors that send.
        precoder : array, [sensors, subcarriers], optional
            Complex factors that multiply every symbol.

        Returns
        -------
        ndarray of complex, [antennas, symbols, subcarriers]
            The demodulated sum of the sensors' faded signals, with noise and not equalised.
        """
        sensors = chosen_sensors(sensors, self._radios.sensors)
        grids = checked_grids(grids, {"sensors": len(sensors)}, self._radios.ofdm.subcarriers)
        return self._send(sensors, grids[None], grids.shape[1], precoder)

    def send_ofdma(
        self,
        values: Sequence[Any],
        places: Sequence[Any],
        symbols: int,
        sensors: Any = None,
        *,
        precoder: Any = None,
    ) -> Samples:
        """Send one burst in which each sensor fills only some resource elements, and return the
        grids that the server hears.

        Parameters
        ----------
        values : sequence of arrays
            For each sensor, the real or complex values to send.
        places : sequence of arrays of int
            For each sensor, its values' resource elements, each symbol·subcarriers + subcarrier.
        symbols : int
            The burst's length in OFDM symbols.
        sensors : list of int or mask, optional
            The sensors that send.
        precoder : array, [sensors, subcarriers], optional
            Complex factors that multiply every symbol.

        Returns
        -------
        ndarray of complex, [antennas, symbols, subcarriers]
            The demodulated sum of the sensors' faded signals, with noise and not equalised.
        """
        sensors = chosen_sensors(sensors, self._radios.sensors)
        width = self._radios.ofdm.subcarriers
        allocation = checked_allocation(values, places, len(sensors), symbols, width)
        return self._send(sensors, [allocation], allocation.symbols, precoder)

    def _send(self, sensors: Indices, grids: Any, symbols: int, precoder: Any) -> Samples:
        """Check the precoder, send grids that are already checked, and return the server's
        grids."""
        if precoder is not None:
            axes = {"sensors": len(sensors), "subcarriers": self._radios.ofdm.subcarriers}
            precoder = finite_array("precoder", precoder, axes)[None]
        return np.asarray(self._batch.send_checked(sensors, grids, symbols, precoder)[0])

    def signal(self, bits: Any, sensors: Any = None, *, uplink: bool = False) -> Mask:
        """Send control messages from the server, or to it, and return which of them arrived.

        Each goes at the rate that its sensor's channel allows. With `csi.signalling = "waveform"`
        it can be lost.

        Parameters
        ----------
        bits : float or array, [sensors]
            An array gives the length of each sensor's own message. One number is the length of a
            broadcast, or with `uplink` of each sensor's message.
        sensors : list of int or mask, optional
            The sensors that receive or send the messages.
        uplink : bool, optional
            If True, the messages go to the server.

        Returns
        -------
        ndarray of bool, [sensors]
            Whose message arrived. Only the receiving end knows that. Under ideal signalling it is
            every sensor that is locked and `present`.
        """
        return np.asarray(self._batch.signal(bits, sensors, uplink=uplink)[0])

    def report(self, **columns: float) -> None:
        """Record this round's value of some result columns, which the table averages over rounds.

        Parameters
        ----------
        **columns : float
            Finite values, under names of the scheme's own, or under `truncated`, `bler`, `lost`,
            `evm_db` or `bits_per_feature`. The table gives their means with confidence intervals.
        """
        checked = {name: [checked_column(name, value, BY_ROUND)] for name, value in columns.items()}
        self._batch.report(**checked)

    def acknowledge(self, delivered: Any) -> None:
        """Record which sensors' values reached the server, for a scheme whose server can tell.

        Parameters
        ----------
        delivered : array of bool, [sensors]
            A sensor that is False here does not count as `heard`.
        """
        axes = {"sensors": self._radios.sensors}
        self._batch.acknowledge(shaped_array("delivered", delivered, axes)[None])

    def assume_latency(self, latency_ms: float) -> None:
        """Set the round's latency for an analytical baseline, which sends no waveform.

        Reports mark such a scheme as a baseline.

        Parameters
        ----------
        latency_ms : float
            The latency in milliseconds.
        """
        self._batch.assume_latency(latency_ms)

    @property
    def is_traced(self) -> bool:
        """Say whether this is the round that figures and recordings show."""
        return self._batch.is_traced

    def show(self, **arrays: Any) -> None:
        """Keep arrays for the figures if this is the traced round, and otherwise do nothing.

        Parameters
        ----------
        **arrays : array
            A constellation's complex `raw_points`, `equalised_points` and `ideal_points`, or the
            mask `truncated` [sensors, subcarriers] of the channels that are too weak to invert.
        """
        self._batch.show(**arrays)
