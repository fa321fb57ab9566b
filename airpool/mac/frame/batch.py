"""A batch of rounds on the air: who sends when, and what the server hears."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.mac.columns import BY_ROUND, checked_column
from airpool.mac.frame.checks import checked_grids, chosen_sensors
from airpool.mac.frame.contacts import Contacts
from airpool.mac.frame.link import Link
from airpool.mac.frame.messaging import Messaging
from airpool.mac.frame.selection import ChannelChoice, strongest
from airpool.mac.frame.sounding import Csi, Group, Sounding
from airpool.mac.frame.stream.refresh import KeptChannels
from airpool.phy.radios import Allocation, ClockCorrection, Pilots
from airpool.support.arraytypes import Gains, Indices, Mask, Samples
from airpool.support.checks import finite_array, shaped_array


class FrameBatch(Messaging):
    """Several rounds on the air that all take the same steps. `Scheme.run_batch` is given one.

    Its methods are those of `Frame`, with a leading axis of rounds on the arrays. Each round has
    its own fades, noise and clock. Where a method takes `sensors`, that is a list of numbers or a
    mask, which holds for all rounds; unset, it is all sensors.

    Attributes
    ----------
    rounds : int
        The number of rounds in the batch. In a stream it is 1.
    memory : dict
        As `Frame.memory`.

    Notes
    -----
    Only the simulator makes one. It passes an `oracle` only for a link that has a `perfect` or
    `none` mode. `acquired`, if given, returns these rounds' lock with or without ranging, where
    that is simulated elsewhere. `episode` is given in a stream.

    Examples
    --------
    The sensors invert their channels and send at once, so that the server hears their sum:

    >>> import airpool
    >>> class Sum(airpool.Scheme):
    ...     kind = "batched-sum"
    ...     batch_rounds = 8
    ...
    ...     def run_batch(self, features, frames, rngs):
    ...         h = frames.sound()[:, :, 0]  # [rounds, sensors, subcarriers]
    ...         heard = frames.send(features[:, :, None], precoder=1 / h)
    ...         return heard[:, 0, 0].real / features.shape[1]
    >>> keys = {"source": {"kind": "uniform", "size": 192}, "pooling": "average", "rounds": 8}
    >>> keys |= {"channel.model": "awgn", "schemes": {"mine": {"kind": "batched-sum"}}}
    >>> table = airpool.run(airpool.load_scenario(keys)).table
    >>> bool(table.mse[0] < 0.01), f"{table.payload_ms[0]:.4f}"  # one symbol
    (True, '0.0216')
    """

    def narrow(self, chosen: Indices, link: Link) -> None:
        """Restrict the rest of these rounds to the `chosen` sensors [rounds, n].

        `link` is the link of those sensors alone. They are renumbered from 0, and `senders` keeps
        their original numbers.
        """
        self.link, part = link, (np.arange(self.rounds)[:, None], chosen)
        self._medium.narrow(chosen)
        self._number(chosen)
        self._latest = Sounding(*(each[part] for each in self._latest))
        if self.lock is None:
            self._contacts = Contacts(link, self.rounds)
        else:
            self.lock, self._contacts = self.lock[part], self._contacts.narrowed(chosen)
        if self._trace:
            self._trace.start_anew(chosen[0])

    def narrow_by_channel(self, link: Link) -> None:
        """Arrange to restrict these rounds to the sensors with the strongest channels.

        `link` is the link of those sensors alone. They are chosen when the air is first used, or by
        `choose_senders`. Until then, `prefer_csi` can still set the pilots by which they are
        chosen.
        """
        self._choosing_among, self.link = self.link, link

    def choose_senders(self, will_sound: bool = False) -> None:
        """Sound all sensors and keep the strongest, if that choice is still open.

        If the scheme `will_sound`, the pilots are as long as it wants, so that the same estimates
        can serve it. Otherwise they are the shortest that separate the sensors.
        """
        if (everyone := self._choosing_among) is None:
            return
        self._choosing_among, link = None, self.link
        symbols = max(everyone.sounder.pilot_choices()[0], link.sounder.symbols * will_sound)
        self.link = everyone.preferring_csi(self._preferred | {"pilot_symbols": symbols})
        csi = self._measure(np.arange(self._sensors), feed_back=True)
        chosen = strongest(csi.estimated, link.radios.sensors, everyone.radios.path_gains)
        self._choice = ChannelChoice(csi, chosen, self.link.sounder, self._contacts)
        self.narrow(chosen, link)

    def prefer_csi(self, **keys: Any) -> None:
        """Set the pilots and feedback of later soundings, where the scenario leaves them unset.

        Parameters
        ----------
        **keys
            Any of `pilot_symbols`, `feedback_bits` and `feedback_frequency`, as in [csi]. They
            replace those of any earlier call.
        """
        self.link, self._preferred = self.link.preferring_csi(keys), keys

    def kept_channels(self, sensors: Indices) -> KeptChannels | None:
        """Return what both ends keep of these sensors' channels between the rounds of a stream.

        It is None where nothing can be kept: outside a stream, or if the senders change.
        """
        if self._episode is None or self.link.senders_vary:
            return None
        self.synchronise()
        key = sensors.tobytes(), self.link.sounder.settings
        kept: KeptChannels = self._episode.channels.setdefault(key, KeptChannels(sensors))
        return kept

    def send_pilots(self, sensors: Indices, pilots: Pilots, asked: Mask) -> Samples:
        """Let those of the `sensors` that are `asked` send pilots, and return the server's grid."""
        symbols = pilots.grids.shape[1]
        return self._transmit(sensors, [pilots] * self.rounds, symbols, None, "pilots", asked)

    def recall(self, sensors: Indices, csi: Csi) -> None:
        """Let the server go by channel estimates that it has kept, as if they were new."""
        self._contacts.take_estimates(sensors, csi, self.link.sounder)
        self._contacts.measured_at[:, sensors] = self.clock.now[:, None]

    def sound(self, sensors: Any = None) -> Gains:
        """Send uplink pilots and feedback, and return the channels as the sensors then know them.

        Parameters
        ----------
        sensors : list of int or mask, optional
            The sensors that send pilots.

        Returns
        -------
        ndarray of complex, [rounds, sensors, antennas, subcarriers]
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
            The `estimated` and `fed_back` channels [rounds, sensors, antennas, subcarriers], and
            the expected variance of each sensor's estimation `error` [sensors]. After feedback,
            `informed` [rounds, sensors] says who received it.
        """
        sensors, sounder = chosen_sensors(sensors, self._sensors), self.link.sounder
        if len(sensors) == 0:
            raise ValueError("a sounding needs at least one sensor")
        self.choose_senders(will_sound=True)
        if self._choice and self._choice.can_serve(sensors, sounder):
            csi, sizes = self._choice.take(sensors, feed_back)
        else:
            csi, sizes = self._measure(sensors, feed_back), sounder.feedback_sizes[sensors]
        if self._trace:
            first = np.isin(sensors, sounder.groups[sounder.group_of[sensors].min()].sensors)
            shown = np.flatnonzero(first)[np.argsort(sensors[first])]
            self._trace.keep_estimate(sensors[shown], csi.fed_back[0, shown])
        if not feed_back:
            return csi
        informed, offered = self._contacts.present[:, sensors], csi.fed_back
        if sounder.settings.mode != "perfect":
            informed = self.signal(sizes, sensors)
            self._correct_frequency(sensors, informed, csi.estimated, offered)
        fed_back = offered * informed[..., None, None] if self.exchange else offered
        return Csi(csi.estimated, fed_back, csi.error, informed, offered)

    def _measure(self, sensors: Indices, feed_back: bool) -> Csi:
        """Estimate these sensors' channels from new pilots, or get them exactly in `perfect`
        mode."""
        correction, sounder = self.synchronise().correction, self.link.sounder
        if sounder.settings.mode == "perfect":
            assert self._oracle is not None
            self.clock.turn(uplink=True)
            middle = self.clock.now + self._ofdm.symbol_length // 2
            channel = self._oracle.response(sensors, correction, middle)
            if floor := self._noise_floor():
                channel = floor.whitened(channel.astype(np.complex64), axis=2).astype(complex)
            csi = Csi(channel, channel.copy(), np.zeros(len(sensors)))
        else:
            if self._choice and not self._choice.is_announced:
                self.signal(0)
            csi = self._send_pilots(sensors, feed_back)
            self._contacts.take_estimates(sensors, csi, sounder)
            self._contacts.measured_at[:, sensors] = self._latest.time[:, sensors]
        if not (there := self._contacts.present[:, sensors]).all():
            csi.estimated[~there] = csi.fed_back[~there] = 0
        return csi

    def _send_pilots(self, sensors: Indices, feed_back: bool) -> Csi:
        """Send these sensors' pilots, one group after another, and return the channel estimates."""
        sounder, wanted = self.link.sounder, np.zeros(self._sensors, bool)
        wanted[sensors] = True
        groups: list[Group] = [group for group in sounder.groups if wanted[group.sensors].any()]
        parts = []
        for group in groups:
            assert group.pilots is not None
            assert group.estimator is not None
            asked = wanted[group.sensors]
            heard = self.send_pilots(group.sensors, group.pilots, asked)
            start = self.clock.now - sounder.symbols * self._ofdm.symbol_length
            csi, sounding = sounder.learn(group.estimator, heard, start, feed_back)
            parts.append(csi)
            for kept, new in zip(self._latest, sounding, strict=True):
                kept[:, group.sensors[asked]] = new[:, asked]
        if len(groups) == 1 and np.array_equal(groups[0].sensors, sensors):
            return parts[0]
        row_of = np.zeros(self._sensors, np.intp)
        sounded = np.concatenate([group.sensors for group in groups])
        row_of[sounded] = np.arange(len(sounded))
        rows = row_of[sensors]
        return Csi(
            np.concatenate([part.estimated for part in parts], axis=1)[:, rows],
            np.concatenate([part.fed_back for part in parts], axis=1)[:, rows],
            np.concatenate([part.error for part in parts])[rows],
        )

    def feed_back(self, channels: Any, sensors: Any = None, *, bands: int = 1) -> Gains:
        """Feed back one channel of the server's choosing to each sensor that has sent pilots.

        Parameters
        ----------
        channels : array, [rounds, sensors, subcarriers]
            The complex channels, such as sums over the antennas.
        sensors : list of int or mask, optional
            The sensors that are told.
        bands : int, optional
            The number of equal bands within which each channel is as smooth as one antenna's.

        Returns
        -------
        ndarray of complex, [rounds, sensors, subcarriers]
            The channels as the sensors know them, after compression and quantisation. A sensor
            that has lost its feedback has 0.
        """
        sensors, sounder = chosen_sensors(sensors, self._sensors), self.link.sounder
        size = self._ofdm.subcarriers
        axes = {"rounds": self.rounds, "sensors": len(sensors), "subcarriers": size}
        known: Gains = np.array(finite_array("channels", channels, axes), np.complex64)
        if not isinstance(bands, int | np.integer) or not 1 <= bands <= size:
            raise ValueError(f"bands must be a whole number from 1 to {size}, not {bands!r}")
        if sounder.settings.mode == "perfect":
            if self._trace:
                self._trace.keep_fed_back(sensors, known[0])
            return known
        delay, sizes = self._latest.delay[:, sensors], np.zeros(len(sensors))
        if np.isnan(delay).any():
            raise ValueError(
                "a sensor's channel can be fed back only after its pilots; call estimate() first"
            )
        for number, group in enumerate(sounder.groups):
            if (own := sounder.group_of[sensors] == number).any():
                known[:, own] = sounder.compressed(group, known[:, own], delay[:, own], bands)
                sizes[own] = sounder.feedback_size(group, bands=bands)
        known[~self._contacts.present[:, sensors]] = 0
        if self._trace:
            self._trace.keep_fed_back(sensors, known[0])
        informed = self.signal(sizes, sensors)
        self._correct_frequency(sensors, informed, known[:, :, None])
        if self.exchange:
            known[~informed] = 0
        return known

    def _correct_frequency(self, sensors: Indices, informed: Mask, *channels: Gains) -> None:
        """Retune the `informed` sensors' oscillators by any frequency offsets that were fed back.

        Their phase is counted from frame time 0, so retuning also rotates their `channels`
        [rounds, sensors, antennas, subcarriers], which are changed in place.
        """
        if not self.link.sounder.settings.feedback_frequency:
            return
        lock, time = self.synchronise(), self._latest.time[:, sensors]
        informed = informed if self.exchange else self._contacts.present[:, sensors]
        frequency_hz = self._latest.frequency_hz[:, sensors] * informed
        self._latest.frequency_hz[:, sensors] = 0
        origin = lock.correction.origin.copy()
        frequency_correction = lock.correction.frequency_correction.copy()
        step = frequency_hz / self.link.radios.carrier_hz * (1 + frequency_correction[:, sensors])
        origin[:, sensors] -= time * step
        frequency_correction[:, sensors] += step
        self.lock = replace(lock, correction=ClockCorrection(origin, frequency_correction))
        turn = np.exp(-2j * np.pi * frequency_hz * time / self._ofdm.sample_rate_hz)
        for each in channels:
            each *= turn[..., None, None]

    def send(self, grids: Any, sensors: Any = None, *, precoder: Any = None) -> Samples:
        """Send one OFDM burst from the sensors at once, and return the grids that the server hears.

        Parameters
        ----------
        grids : array, [rounds, sensors, symbols, subcarriers]
            The real or complex values to send.
        sensors : list of int or mask, optional
            The sensors that send.
        precoder : array, [rounds, sensors, subcarriers], optional
            Complex factors that multiply every symbol.

        Returns
        -------
        ndarray of complex, [rounds, antennas, symbols, subcarriers]
            The demodulated sum of the sensors' faded signals, with noise and not equalised.
        """
        sensors = chosen_sensors(sensors, self._sensors)
        leading = {"rounds": self.rounds, "sensors": len(sensors)}
        grids = checked_grids(grids, leading, self._ofdm.subcarriers)
        if precoder is not None:
            axes = leading | {"subcarriers": self._ofdm.subcarriers}
            precoder = finite_array("precoder", precoder, axes)
        return self.send_checked(sensors, grids, grids.shape[2], precoder)

    def send_checked(
        self,
        sensors: Indices,
        grids: Iterable[NDArray[Any] | Allocation],
        symbols: int,
        precoder: Samples | None,
    ) -> Samples:
        """Send a payload burst whose shapes and values the caller has already checked, and return
        the server's grids [rounds, antennas, symbols, subcarriers]."""
        self.choose_senders()
        if self._queued or (self._choice and not self._choice.is_announced):
            self.signal(0)
        self._choice = None  # Its estimates are too old for any later burst.
        heard = self._transmit(sensors, grids, symbols, precoder, "payload")
        asked = True if precoder is None else precoder.any(axis=2)
        self.transmitted[:, sensors] |= self._able[:, sensors] & asked
        if self._trace:
            self._trace.keep_grid(heard[0, 0])
        return heard

    def report(self, **columns: Any) -> None:
        """Record each round's value of some result columns.

        Parameters
        ----------
        **columns : array, [rounds]
            Finite values, under the names that `Frame.report` takes.
        """
        for name, values in columns.items():
            by_round = shaped_array(name, values, {"rounds": self.rounds})
            self.columns[name] = np.array([checked_column(name, v, BY_ROUND) for v in by_round])

    def acknowledge(self, delivered: Any) -> None:
        """Record which sensors' values reached the server in each round.

        Parameters
        ----------
        delivered : array of bool, [rounds, sensors]
            A sensor that is False here does not count as `heard`.
        """
        axes = {"rounds": self.rounds, "sensors": self._sensors}
        self.delivered = shaped_array("delivered", delivered, axes).astype(bool)

    def assume_latency(self, latency_ms: Any) -> None:
        """Set the rounds' latency for an analytical baseline, which sends no waveform.

        Parameters
        ----------
        latency_ms : float or array, [rounds]
            The latency in milliseconds, for all rounds or for each.
        """
        each = np.broadcast_to(np.asarray(latency_ms, float), self.rounds)
        if not ((each >= 0) & (each < math.inf)).all():
            raise ValueError(f"a latency must be finite and not negative, not {latency_ms!r}")
        self.assumed_ms = each.copy()

    @property
    def is_traced(self) -> bool:
        """Say whether this batch is the single round that figures and recordings show."""
        return self._trace is not None

    def show(self, **arrays: Any) -> None:
        """Keep arrays for the figures if this is the traced round, and otherwise do nothing.

        Parameters
        ----------
        **arrays : array
            As for `Frame.show`. The traced round runs alone, so they have no axis of rounds.
        """
        if self._trace:
            self._trace.keep_shown(arrays, self._ofdm.subcarriers)

    def keep_receiver(self, settings: dict[str, Any]) -> None:
        """Store the receiver's settings with the traced round, so that the server's recording can
        be decoded on its own."""
        if self._trace:
            self._trace.receiver = settings
