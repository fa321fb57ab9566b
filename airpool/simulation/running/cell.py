"""A server, its sensors and the medium between them: the one place where a scheme meets it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from airpool.mac.coding.chain import Chain
from airpool.mac.columns import decibels
from airpool.mac.context import Context
from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link, plan_link, propagation_delay_samples
from airpool.mac.frame.selection import Selection, strongest
from airpool.mac.scheme import Scheme
from airpool.phy.air.interferers import Interferer, open_interferers, planned_noise_factor
from airpool.phy.air.medium import Air, SimulatedMedium
from airpool.phy.channel.fading import Fading
from airpool.phy.channel.gain_distribution import distribution_of, sampled_distribution
from airpool.phy.channel.models import open_fading
from airpool.phy.drive import BurstSample, Drive, choose_drive
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import Radios
from airpool.phy.rf import RfSettings
from airpool.pooling.senders import senders_task
from airpool.pooling.task import Task
from airpool.simulation.running.acquisition_cache import AcquisitionCache, Kept, can_share
from airpool.simulation.running.episodes import Episodes
from airpool.simulation.running.fitted import Fitted
from airpool.simulation.running.lean_frames import lean_link
from airpool.simulation.running.readings import Readings, read_instruments
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Indices
from airpool.support.errors import InputError
from airpool.support.plugins import is_built_in
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_PROBED_LINKS, _PROBED_ROUNDS, _PROBED_SUBCARRIERS = 8192, (256, 2048), 16
_PROBED_AT_ONCE = 512  # links times antennas
_REHEARSED_TOGETHER = 4
_DRIVE_BURSTS, _DRIVE_ROUNDS = 384, (4, 64)  # that are rehearsed to choose a drive

Instrument = Callable[[Air, range], None]  # attaches itself to the meters of these rounds


@dataclass(frozen=True)
class Cell:
    """A server and its sensors, with the medium between them.

    `link` is what sensors and server know, and the `medium` holds the truth. `selection` is set
    where only some of the sensors send.
    """

    link: Link
    medium: SimulatedMedium
    selection: Selection | None = None

    @classmethod
    def of(
        cls,
        point: Point,
        sensors: int,
        fading: Fading | None = None,
        interferers: tuple[Interferer, ...] | None = None,
    ) -> "Cell":
        """Build a sweep point's cell on a simulated medium, with its own `fading` and `interferers`
        or with those that are given."""
        ofdm = Ofdm(point.ofdm)
        if interferers is None:
            interferers = open_interferers(point.interference, ofdm, point.channel, point.server)
        noise_factor = planned_noise_factor(interferers, ofdm)
        fading = fading or open_fading(point.channel, ofdm, sensors, point.server, point.seed)
        sites = point.link.sites(sensors, fading.sites)
        link = plan_link(
            point.link,
            point.csi,
            point.sync,
            point.rf,
            ofdm,
            fading.profile,
            point.channel.carrier_hz,
            fading.doppler_hz,
            sites,
            point.server.antennas,
            noise_factor,
        )
        if interferers and link.radios.noise == 0:
            raise InputError(
                "an interferer's power is set by the noise, so link.snr_db must be finite"
            )
        measures = point.csi.noise == "measured" if point.csi.noise else bool(interferers)
        link, radios = replace(link, measures_noise=measures, stream=point.stream), link.radios
        if noise_factor != 1:
            radios = replace(radios, noise=radios.noise / noise_factor)
        delays = propagation_delay_samples(sites.distances_m, ofdm)
        return cls(
            link, SimulatedMedium(radios, fading, delays, point.plain_convolution, interferers)
        )

    @property
    def radios(self) -> Radios:
        return self.medium.radios

    @property
    def fading(self) -> Fading:
        return self.medium.fading

    @property
    def schemes_link(self) -> Link:
        """Return the link as the scheme sees it, with only the sensors that send."""
        return self.selection.link if self.selection else self.link

    def lean(self) -> "Cell":
        """Return this cell of all sensors with a lean frame."""
        return replace(self, link=lean_link(self.link, self.medium.as_expected()))

    def selecting(self, scheme: Scheme) -> "Cell":
        """Return this cell with the frame and the senders that the scheme asks for."""
        if scheme.lean_frame and not self.link.lean_frame:
            return self.lean().selecting(scheme)
        radios = self.link.radios
        if (chosen := scheme._fixed_senders(radios.sensors)) is None:
            assert isinstance(scheme.senders, int)
            return replace(self, selection=self._by_channel(scheme.senders))
        if len(chosen) == radios.sensors:
            return self
        link = self.link.of_senders(
            radios.path_gains[chosen], distribution_of(self.link.profile.distribution, chosen)
        )
        return replace(self, selection=Selection(link, chosen[None], False))

    def _by_channel(self, count: int) -> Selection:
        """Plan for choosing the `count` sensors with the strongest channels in every round.

        Those chosen fade less than the rest. Their gains' distribution is measured on draws of the
        channel that no round meets.
        """
        radios, everyone = self.link.radios, np.arange(self.link.radios.sensors)
        spacing = max(radios.ofdm.subcarriers // _PROBED_SUBCARRIERS, 1) | 1
        rounds, chosen, gains = int(np.clip(_PROBED_LINKS // count, *_PROBED_ROUNDS)), [], []
        step = max(_PROBED_AT_ONCE // (radios.sensors * radios.antennas), 1)
        for numbers in np.split(np.arange(rounds), range(step, rounds, step)):
            streams = [Streams(("senders", number)) for number in numbers.tolist()]
            air = self.medium.open(streams)
            channels = air.response(everyone, air.exact_correction(), 0 * numbers)
            chosen.append(strongest(channels, count, radios.path_gains))
            rows, antennas = np.arange(len(numbers))[:, None], numbers[:, None] % radios.antennas
            gains.append(np.abs(channels[rows, chosen[-1], antennas, ::spacing]) ** 2)
        usual = np.concatenate(chosen)
        path_gains = np.median(radios.path_gains[usual], axis=0)
        distribution = sampled_distribution(
            np.concatenate(gains, dtype=float) / path_gains[:, None], path_gains
        )
        return Selection(self.link.of_senders(path_gains, distribution, True), usual, True)

    def driven(self, drive: Drive | None) -> "Cell":
        """Return this cell with its sensors at the `drive` that an ACLR limit leaves a scheme."""
        if drive is None:
            return self
        if drive not in self._driven:
            self._driven[drive] = self._with_radios(lambda radios: radios.driven(*drive))
        return self._driven[drive]

    @functools.cached_property
    def _driven(self) -> dict[Drive, "Cell"]:
        return {}

    def _with_radios(self, change: Callable[[Radios], Radios]) -> "Cell":
        """Return this cell with changed radios, and with all plans made anew for them."""
        link, own = (
            each.with_radios(change(each.radios)) for each in (self.link, self.schemes_link)
        )
        medium = replace(self.medium, radios=change(self.radios))
        selection = self.selection and replace(self.selection, link=own)
        return replace(self, link=link, medium=medium, selection=selection)

    def open_rounds(
        self,
        streams: Sequence[Streams],
        trace: Trace | None = None,
        first_round: int = 0,
        senders: Indices | None = None,
        acquisitions: AcquisitionCache | None = None,
        episodes: Episodes | None = None,
    ) -> tuple[FrameBatch, Air]:
        """Start one round for each of the random `streams`, and return their frames and their air.

        A traced round must be opened alone. `senders` [rounds, n] replaces a choice by channel.
        With `episodes`, the one round is the stream's round `first_round`.
        """
        air, episode = (
            episodes.open(self.medium, first_round, trace)
            if episodes
            else (self.medium.open(streams, trace), None)
        )
        closed_loop = self.radios.sync.mode == self.link.sounder.settings.mode == "estimated"
        oracle = None if closed_loop else air
        acquired = (
            functools.partial(acquisitions.of, streams) if acquisitions and not trace else None
        )
        frames = FrameBatch(
            self.link, air, oracle, len(streams), trace, first_round, acquired, episode
        )
        if (selection := self.selection) is not None:
            if trace:
                trace.followed = range(self.radios.sensors)  # until the senders are known
            if not selection.by_channel:
                senders = np.tile(selection.usual, (frames.rounds, 1))
            if senders is None:
                frames.narrow_by_channel(selection.link)
            else:
                frames.narrow(senders, selection.link)
        return frames, air

    @property
    def acquired_sensors(self) -> tuple[int, ...]:
        """List the sensors that must synchronise: all, if the senders are chosen by channel."""
        if self.selection and not self.selection.by_channel:
            return tuple(self.selection.usual[0].tolist())
        return tuple(range(self.radios.sensors))

    def acquisitions(
        self, coming: Sequence[Streams] = (), kept: Kept | None = None
    ) -> AcquisitionCache | None:
        """Return a cache through which rounds share their initial synchronisation, if they can."""
        if not can_share(self.radios):
            return None
        whole = len(self.acquired_sensors) == self.radios.sensors
        cell = replace(self, selection=None) if whole else self
        return AcquisitionCache(self.radios, cell._acquire, coming, {} if kept is None else kept)

    def _acquire(self, streams: Sequence[Streams], ranging: bool) -> Lock:
        """Simulate the beacons and the ranging of these rounds, and return the sensors' locks."""
        return self.open_rounds(streams)[0].synchronise(ranging=ranging)

    def fit(
        self,
        settings: Scheme,
        task: Task,
        seed: int,
        plans: int = 1,
        acquisitions: AcquisitionCache | None = None,
    ) -> Fitted:
        """Fit a copy of a scheme to the calibration objects and to this cell's link.

        `task` is that of all sensors, or already that of the senders. Under an ACLR limit, the
        scheme is fitted to the link as it is at the scheme's own drive.
        """
        if self.radios.rf.aclr_limit_db is None or not settings.on_air:
            return self._fit(settings, task, seed, plans, acquisitions)
        drive = self._rehearsed_drive(settings, task, seed)
        fitted = self.driven(drive)._fit(settings, task, seed, plans, None)
        columns = {"drive_db": decibels(drive.share)} | fitted.columns
        notes = fitted.notes + drive.notes(self.radios.rf)
        return replace(fitted, drive=drive, columns=columns, notes=notes)

    def _rehearsed_drive(self, settings: Scheme, task: Task, seed: int) -> Drive:
        """Choose a scheme's drive from the bursts that it sends of some calibration objects, when
        it has flawless radios and meets only the interferers that it knows of."""
        expected = replace(self, medium=self.medium.as_expected())
        flawless = expected._with_radios(lambda radios: replace(radios, rf=RfSettings()))
        fitted, radios = flawless._fit(settings, task, seed, 1, None), self.link.radios
        sample, powers = BurstSample(radios.ofdm.symbol_length), []
        rounds = int(np.clip(_DRIVE_BURSTS // self.schemes_link.radios.sensors, *_DRIVE_ROUNDS))

        def attach(air: Air, _: range) -> None:
            air.meters[0].probe = sample

        for number in range(rounds):
            own = task.sample[number * len(task.sample) // rounds]
            features = own[None, np.arange(radios.sensors) % task.sensors]  # if of the senders only
            streams = [Streams((seed, "drive", number))]
            _, readings = flawless.carry(fitted, features, streams, None, number, instrument=attach)
            powers.append(np.nansum(readings.power * radios.path_gains))
            if sample.count > 2 * _DRIVE_BURSTS and number >= _DRIVE_ROUNDS[0]:
                break
        received = float(np.mean(powers)) * radios.budget * radios.antennas
        return choose_drive(radios, sample, max(received, 1e-30) / max(radios.noise, 1e-30))

    def _fit(
        self,
        settings: Scheme,
        task: Task,
        seed: int,
        plans: int,
        acquisitions: AcquisitionCache | None,
    ) -> Fitted:
        """Fit a copy of a scheme to this cell as it stands."""
        completion = None
        if self.selection and task.sensors == self.radios.sensors:
            usual = self.selection.usual
            build = functools.partial(senders_task, task, usual)
            task, completion = task.kept.get(("senders", usual.shape, usual.tobytes()), build)
        context = self.context(task, seed, plans, acquisitions)
        if self.selection and settings.select_by == "channel" and not settings.on_air:
            context.note(
                "An analytical baseline has no channels, so its senders are evenly spread."
            )
        if self.radios.antennas > 1 and not settings.on_air and is_built_in(type(settings)):
            context.note("The paper's equations are for one antenna, whatever the server has.")
        if self.medium.interferers and not settings.on_air and is_built_in(type(settings)):
            context.note(
                "An analytical baseline takes known interference as noise, and meets no other."
            )
        if settings.on_air and (fallback := self.link.acquisition.fallback):
            context.note(fallback)
        chain, said = Chain(settings, context), (context.columns, context.notes, context.warnings)
        return Fitted(chain, context.plans_made, *said, completion)

    def context(
        self, task: Task, seed: int, plans: int = 1, acquisitions: AcquisitionCache | None = None
    ) -> Context:
        """Return what a scheme or a transform may know of this cell and of the senders' task."""
        if (expected := self.medium.as_expected()) is not self.medium:
            return replace(self, medium=expected).context(task, seed, plans)
        rehearsals = Streams((seed, "rehearsal"))
        rehearsal = functools.partial(
            self._rehearse, rehearsals, acquisitions or self.acquisitions()
        )
        return Context(task, self.schemes_link, rehearsal, rehearsals.generator("fit"), plans)

    def _rehearse(
        self, rehearsals: Streams, acquisitions: AcquisitionCache | None, numbers: range
    ) -> FrameBatch:
        """Open the frames of the rehearsals with these numbers, which are never scored."""
        if acquisitions:  # A scheme that rehearses one round will ask for the next few too.
            ahead = range(numbers.stop, numbers.stop + -numbers.stop % _REHEARSED_TOGETHER)
            acquisitions.coming = [rehearsals.child(each) for each in ahead]
        return self.open_rounds(
            [rehearsals.child(each) for each in numbers], acquisitions=acquisitions
        )[0]

    def carry(
        self,
        fitted: Fitted,
        features: Features,
        streams: Sequence[Streams],
        trace: Trace | None = None,
        first_round: int = 0,
        senders: Indices | None = None,
        acquisitions: AcquisitionCache | None = None,
        instrument: Instrument | None = None,
        episodes: Episodes | None = None,
    ) -> tuple[Features, Readings]:
        """Carry features [rounds, sensors, N] over the link in new rounds, one for each stream.

        The result is the server's pooled vectors [rounds, N], or its class scores if the scheme
        returns those, and the instruments' readings.
        """
        if fitted.drive:
            acquisitions = None  # Those were ranged at another drive.
        cell = self.driven(fitted.drive)
        frames, air = cell.open_rounds(streams, trace, first_round, senders, acquisitions, episodes)
        if instrument:
            instrument(air, range(first_round, first_round + len(streams)))
        if self.selection:
            fitted.scheme._choose_senders(frames)
            features = features[np.arange(len(features))[:, None], frames.senders]
        pooled = fitted.chain.run(features, frames, scheme_rngs(streams))
        if fitted.completion and not fitted.scheme.returns_scores:
            pooled = fitted.completion(pooled)
        if trace:
            fitted.describe_receiver(trace, self.link.measures_noise)
        readings = read_instruments(frames, air, trace)
        if episodes:
            episodes.close(frames, readings)
        return pooled, readings


def scheme_rngs(streams: Sequence[Streams]) -> list[np.random.Generator]:
    """Return the random generators that a scheme is given in the rounds with these streams."""
    return [own.generator("equation noise") for own in streams]
