"""`open_link`: one round of a scheme for each call, on vectors that the user brings."""

import copy
import pickle
import threading
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.sources import check_round_size
from airpool.mac.coding.chain import delivered, run_checked
from airpool.mac.frame.batch import FrameBatch
from airpool.simulation.aggregation.decoding import (
    codes_of,
    decoded_after_pooling,
    pooled_after_decoding,
)
from airpool.simulation.aggregation.fitting import SchemesByShape
from airpool.simulation.aggregation.normalising import (
    NUMBER_BITS,
    Normaliser,
    as_numbers,
    checked_vectors,
)
from airpool.simulation.results.emissions import Emissions
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.acquisition_cache import AcquisitionCache
from airpool.simulation.running.cell import Cell, scheme_rngs
from airpool.simulation.running.episodes import Episodes
from airpool.simulation.running.readings import Readings, as_shown, read_instruments
from airpool.simulation.scenario.documents import document_of
from airpool.simulation.scenario.loading import Scenario
from airpool.simulation.scenario.schema import Point
from airpool.simulation.scenario.validation import validate_point
from airpool.support.arraytypes import Floats, Mask
from airpool.support.build import CODE_HASH
from airpool.support.checks import shaped_array
from airpool.support.errors import InputError, located
from airpool.support.files import check_format
from airpool.support.streams import Streams

FORMAT_VERSION = 2  # of a pickled link
_WATCHED_ROUNDS = (1, 8, 64, 512)


@dataclass(frozen=True)
class Aggregate:
    """The result of one call of `OpenLink.aggregate`.

    Attributes
    ----------
    value : ndarray
        The server's estimate of the pooled vector of the sensors that it heard. It has the shape
        of one sensor's vector.
    latency_ms : float
        The round's air time, with all overhead.
    heard : ndarray of bool, [sensors]
        Whose vectors reached the server. Where control can be lost, the server of an analog or
        energy link does not know this, and also counts a sensor that a lost message has silenced.
    columns : dict
        The round's other readings, named as in results.csv.
    """

    value: NDArray[Any]
    latency_ms: float
    heard: Mask
    columns: dict[str, float]


def open_link(
    scenario: Scenario, scheme: str | None = None, *, calibration: Any = None
) -> "OpenLink":
    """Open a scenario's link, so that your own loop can pool its own vectors over it.

    Parameters
    ----------
    scenario : Scenario
        It must have one sweep point, and needs no [source].
    scheme : str, optional
        The name of the scheme to use, if the scenario has several.
    calibration : array, [objects, sensors, N], optional
        Examples of the vectors. Tuned designs, `keep` and transforms are fitted to them.

    Returns
    -------
    OpenLink
        Its `aggregate(vectors, weights=None)` runs one round. It can be pickled and copied.

    Examples
    --------
    >>> import airpool, numpy as np
    >>> keys = {"pooling": "average", "link.snr_db": 20, "schemes": {"air": {"kind": "analog"}}}
    >>> link = airpool.open_link(airpool.load_scenario(keys))
    >>> vectors = np.random.default_rng(1).normal(size=(8, 1000))
    >>> got = link.aggregate(vectors)
    >>> bool(np.corrcoef(got.value, vectors.mean(axis=0))[0, 1] > 0.9), int(got.heard.sum())
    (True, 8)
    """
    if not isinstance(scenario, Scenario):
        raise InputError("open_link takes a scenario; make one with airpool.load_scenario")
    if len(scenario.points) > 1:
        raise InputError(
            f"{scenario.origin} sweeps {', '.join(scenario.swept[0])}, but a link is one point; "
            'override those keys, or load it with {"sweep": {}}'
        )
    point = scenario.points[0]
    if scheme is None and len(point.schemes) == 1:
        (scheme,) = point.schemes
    if scheme not in point.schemes:
        raise InputError(f"pass scheme= with one of {', '.join(point.schemes)}, not {scheme!r}")
    if point.pooling == "concatenation":
        raise InputError('pooling = "concatenation" needs a server model; a link pools vectors')
    if point.schemes[scheme].returns_scores:
        raise InputError(f"scheme {scheme} returns class scores, but a link pools vectors")
    return OpenLink(point, scheme, calibration)


class OpenLink:
    """A link that runs one round for each call of `aggregate`. Get one from `open_link`.

    It fits its scheme once for each shape of vectors, and `notes` says what that decided. Calls
    follow one another, also from several threads, so a scheme may keep state between them. A copy,
    or a link that is unpickled, continues with the round that the original would run next.

    With [stream], calls are `stream.period_ms` apart, and `stream.rounds` of them make an episode.
    """

    def __init__(self, point: Point, name: str, calibration: Any) -> None:
        self._point, self._name = point.for_scheme(name), name
        self._schemes = SchemesByShape(self._point, name, calibration)
        self.notes: list[str] = self._schemes.notes
        self._rounds = 0
        self._latest: tuple[Cell, AcquisitionCache | None, int] | None = None
        self._power: dict[int, list[Floats]] = {}
        stream, streams = point.stream, Streams((point.seed, "round"))
        self._episodes = Episodes(stream, streams) if stream else None
        self._in_use = threading.RLock()

    def __repr__(self) -> str:
        return f"<Link {self._name}: {self._point.pooling} pooling, {self._rounds} rounds so far>"

    def __getstate__(self) -> dict[str, Any]:
        """Return plain keys and numbers, which later releases can read too. A built-in scheme is
        fitted again from those. A plug-in may have changed as it ran, so it is stored whole.

        So is a stream's episode, which only this build reads. Another goes on with a cold start.
        """
        with self._in_use:
            return {
                "format_version": FORMAT_VERSION,
                "classes": self._point.plugins,  # so that unpickling imports their modules
                "scenario": document_of(self._point),
                "calibration": self._schemes.calibration,
                "plugins": copy.deepcopy(self._schemes.plugins),
                "rounds": self._rounds,
                "episode": self._episodes and (CODE_HASH, pickle.dumps(self._episodes)),
                "notes": list(self.notes),
                "power": {sensors: list(seen) for sensors, seen in self._power.items()},
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format("the pickled link", state["format_version"], FORMAT_VERSION)
        point = validate_point(state["scenario"], Path())
        OpenLink.__init__(self, point, next(iter(point.schemes)), state["calibration"])
        self._schemes.plugins |= state["plugins"]
        self.notes += state["notes"]
        self._rounds, self._power = state["rounds"], state["power"]
        if (episode := state.get("episode")) and episode[0] == CODE_HASH:
            self._episodes = pickle.loads(episode[1])

    def aggregate(self, vectors: Any, weights: Any = None) -> Aggregate:
        """Pool the sensors' vectors in one round, with new fades unless it is part of a stream.

        Parameters
        ----------
        vectors : array, [sensors, N]
            Real values of any sign and scale. Further axes keep their shape in the result.
        weights : array, [sensors], optional
            With them, "average" pooling gives Σ w·v / Σ w, and "weighted" pooling gives Σ w·v.

        Returns
        -------
        Aggregate
            Its `value` pools the sensors that were `heard`. If there are none, or none of them has
            any weight, it is zero and a warning says so.

        Examples
        --------
        >>> import airpool
        >>> keys = {"pooling": "average", "schemes": {"qam": {"kind": "digital", "bits": 12}}}
        >>> link = airpool.open_link(airpool.load_scenario(keys))
        >>> link.aggregate([[0, 4], [4, 8]], weights=[1, 3]).value.round(2).tolist()
        [3.0, 7.0]
        """
        with self._in_use:
            checked = checked_vectors(vectors, "vectors", self._point.pooling)
            sensors, size = checked.values.shape
            check_round_size(sensors, size)
            weights = self._weights(weights, sensors)
            stage, point = self._schemes.stage(sensors, size), self._schemes.of_codes
            with located(f"scheme {self._name}, round {self._rounds}"):
                codes = codes_of(stage, checked, point.pooling) if stage else checked
            apart = bool(stage and stage.is_separate)  # Then the server applies the weights.
            signed = point.pooling == "max" and bool(codes.lowest.min() < 0)
            cell = self._schemes.driven_cell(sensors, size, signed)
            streams = [self._streams(self._rounds)]
            episodes = self._episodes
            acquisitions = None if episodes else self._acquisitions(cell)
            frames, air = cell.open_rounds(
                streams, None, self._rounds, acquisitions=acquisitions, episodes=episodes
            )
            if self._rounds == 0 and point.rf.backoff_db is not None:
                air.analyse(0)
            if cell.selection and cell.selection.by_channel:
                self._schemes.fitted(sensors, size, signed)[0]._choose_senders(frames)
            senders, settings = frames.senders[0], self._point.schemes[self._name]
            present = frames.present[0] if settings.on_air else np.ones(len(senders), bool)
            sent = codes.of_sensors(senders) if cell.selection else codes
            own_weights = np.ones(len(senders)) if apart else weights[senders]
            normaliser = Normaliser.of(point, sent, own_weights, present)
            scheme, unsent = self._schemes.fitted(sensors, size, bool(normaliser.shift))
            if scheme.on_air and frames.exchange:
                normaliser = self._gather_reports(frames, normaliser, len(unsent) > 0)
                scheme, unsent = self._schemes.fitted(sensors, size, bool(normaliser.shift))
            with located(f"scheme {self._name}, round {self._rounds}"):
                normalised = normaliser.normalise(scheme)
                if scheme.on_air and not frames.exchange:
                    self._signal(frames, normaliser.shift, reports_rms=len(unsent) > 0)
                values, axis = normalised.features[None], {"N": sent.values.shape[1]}
                if apart:
                    (arrived,), _ = delivered(scheme, values, frames)
                else:
                    (arrived,) = run_checked(scheme, values, frames, scheme_rngs(streams), axis)
                readings = read_instruments(frames, air, None)
                if episodes:
                    episodes.close(frames, readings)
                heard = readings.heard[0]
                heard[senders] &= normaliser.present
                # The server cannot tell that a sensor has lost a message, unless it decodes each.
                unaware = frames.uninformed[0] & frames.counted[0] & frames.delivered[0]
                trusted = heard[senders] | (unaware & normaliser.present)
                pooling, counted = self._point.pooling_function, weights[senders] * trusted
                if stage and apart:
                    each = arrived * normalised.scale + normalised.offsets[:, None]
                    value = pooled_after_decoding(stage, each, pooling, counted)
                else:
                    value = normaliser.restore(normalised, arrived, trusted, unsent)
                    if stage:
                        value = decoded_after_pooling(stage, value, pooling, counted)
            self._rounds += 1
            self._watch_power(readings)
            if len(readings.bursts):
                for text in Emissions(readings.bursts).warnings(self._point.rf.aclr_limit_db):
                    warnings.warn(f"scheme {self._name}: {text}", stacklevel=2)
            self._warn_if_empty(heard, weights)
        shown = {name: float(as_shown(name, each)[0]) for name, each in readings.columns.items()}
        value = value.astype(checked.values.dtype, copy=False).reshape(checked.shape)
        return Aggregate(value, shown["latency_ms"], heard, shown)

    def _acquisitions(self, cell: Cell) -> AcquisitionCache | None:
        """Return the cell's acquisition cache, and tell it which rounds to simulate ahead.

        Acquisitions do not depend on the vectors. The longer the number of sensors has stayed the
        same, the more later rounds are acquired along with this one.
        """
        if self._latest is None or self._latest[0] is not cell:
            self._latest = cell, cell.acquisitions(), self._rounds
        _, acquisitions, since = self._latest
        if acquisitions:
            ahead = min(self._rounds - since + 1, acquisitions.at_once)
            acquisitions.coming = [self._streams(self._rounds + step) for step in range(ahead)]
        return acquisitions

    def _streams(self, number: int) -> Streams:
        """Return the random streams of the round with this number."""
        return Streams((self._point.seed, "round", number))

    def _weights(self, weights: Any, sensors: int) -> Floats:
        """Check the caller's weights, and return one for each sensor."""
        pooling = self._point.pooling
        if weights is None and pooling != "weighted":
            return np.ones(sensors)
        if pooling not in ("average", "weighted"):
            raise InputError(f'weights need pooling = "average" or "weighted", not "{pooling}"')
        given = as_numbers("weights", self._point.weights if weights is None else weights)
        given = shaped_array("weights", given, {"sensors": sensors}).astype(float)
        if not np.isfinite(given).all():
            raise InputError(f"weights must be finite, not {given.tolist()}")
        if pooling == "weighted":
            return given
        if given.min() < 0 or not given.any():
            raise InputError(
                'the weights of an average cannot be negative or all zero; pooling = "weighted" '
                "takes any"
            )
        return np.asarray(given / given.max())

    def _signal(self, frames: FrameBatch, shift: float | None, reports_rms: bool) -> None:
        """Spend the air time in which sensors and server agree on the round's scale.

        Each sensor reports its scale, and its mean or its least value. The server answers with the
        common scale. Where it must first announce a shift, that takes an exchange of its own.
        """
        numbers = self._numbers_in_first_report(shift)
        if shift:
            frames.signal(numbers * NUMBER_BITS, uplink=True)
            frames.signal(NUMBER_BITS)
            numbers = 1
        frames.queue_exchange((numbers + reports_rms) * NUMBER_BITS, NUMBER_BITS)

    def _numbers_in_first_report(self, shift: float | None) -> int:
        """Return how many numbers a sensor's first report to the server holds, beside any RMS."""
        return 2 if shift is None or self._schemes.of_codes.pooling == "max" else 1

    def _gather_reports(
        self, frames: FrameBatch, normaliser: Normaliser, reports_rms: bool
    ) -> Normaliser:
        """Send the reports of `_signal` as waveforms, and return the normaliser of the sensors
        whose reports arrived. The server's answer tells the others to stay silent."""

        def reported(numbers: int, sensors: Mask | None = None) -> Mask:
            arrived = np.zeros(len(normaliser.present), bool)
            rows = slice(None) if sensors is None else sensors
            arrived[rows] = frames.signal(numbers * NUMBER_BITS, sensors, uplink=True)[0]
            frames.dismiss(~arrived[None])
            return np.asarray(frames.present[0])

        point = self._schemes.of_codes
        numbers = self._numbers_in_first_report(normaliser.shift)
        present = reported(numbers + (reports_rms and not normaliser.shift))
        normaliser = Normaliser.of(point, normaliser.vectors, normaliser.weights, present)
        if normaliser.shift:  # A sensor that loses the shift cannot report its scale.
            told = frames.signal(NUMBER_BITS)[0]
            normaliser = replace(normaliser, present=reported(1 + reports_rms, told))
        frames.queue_exchange(0, NUMBER_BITS)
        return normaliser

    def _warn_if_empty(self, heard: Mask, weights: Floats) -> None:
        """Warn that a round's result is all zeros, if the server heard no sensor that has a
        weight."""
        if not weights[heard].any():
            cause = (
                "every sensor that the server heard has a weight of zero"
                if heard.any()
                else "the server heard no sensor (see link.snr_db and sync.downlink_gain_db)"
            )
            where = f"scheme {self._name}, round {self._rounds - 1}"
            warnings.warn(f"{where}: the result is all zeros, because {cause}", stacklevel=3)

    def _watch_power(self, readings: Readings) -> None:
        """Warn if the scheme is over its power budget. This is checked a few times during the first
        rounds with each number of sensors."""
        sensors = readings.power.shape[1]
        seen = self._power.setdefault(sensors, [])
        if len(seen) < max(_WATCHED_ROUNDS):
            seen.append(np.column_stack([readings.power, readings.columns["payload_ms"]]))
            if len(seen) in _WATCHED_ROUNDS:
                stream, power = self._point.stream, np.array(seen)
                tally = Tally(1, sensors, episode_rounds=stream.rounds if stream else 0)
                tally.add({"payload_ms": power[..., -1]}, power[..., :-1])
                if tally.is_over_budget(0, self._point.link.budget == "each"):
                    warnings.warn(f"scheme {self._name} is over the power budget", stacklevel=3)
