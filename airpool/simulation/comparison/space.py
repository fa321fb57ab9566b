"""The settings of one scheme that a comparison may try at one sweep point."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.mac.frame.sounding import CsiSettings
from airpool.mac.scheme import FEEDBACK_BITS, PILOT_SYMBOLS, Scheme, SearchSpace
from airpool.mac.vote import Vote
from airpool.simulation.comparison.coding_keys import Ladder, Payload, transform_space
from airpool.simulation.comparison.surrogate import Axes
from airpool.simulation.scenario.documents import document_of, plain
from airpool.simulation.scenario.schema import Point, transform_table
from airpool.simulation.scenario.validation import shown, validate_scheme
from airpool.support.arraytypes import Mask
from airpool.support.errors import InputError
from airpool.support.plugins import calling, is_built_in

MOST_SETTINGS = 100_000
_SOUNDING = {"csi.pilot_symbols": PILOT_SYMBOLS, "csi.feedback_bits": FEEDBACK_BITS}

Keys = dict[str, Any]  # dotted, under [schemes.NAME]


@dataclass(frozen=True)
class Space:
    """Every setting that a search may try, each known by its number.

    `settings` holds each one's values of the open `keys`, where None leaves a key unset.
    The `axes` place the settings for the search's model. Setting number `start` is nearest to the
    scheme as it was written, and the `guesses` are likely settings in the space's other branches.
    The keys that the scenario has `stated` are not searched. A plug-in's space `grows` by the keys
    of its frame, once a candidate has shown that they matter.
    """

    keys: tuple[str, ...]
    settings: list[tuple[Any, ...]]
    axes: Axes
    start: int
    stated: tuple[str, ...] = ()
    grows: bool = False
    guesses: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        point: Point,
        name: str,
        sensors: int,
        features: int,
        signed: bool = False,
        air_use: int = 0,
    ) -> "Space":
        """List the settings of a scheme whose `sensors` each have so many `features` that vary.

        They may be `signed`. A plug-in's `air_use` is 1 if it has used the air, and then its frame
        may be lean. It is 2 if it has sounded the channel, and then its pilots and feedback are
        searched too.
        """
        scheme, own = point.schemes[name], document_of(point)["schemes"][name]
        stated_csi = (*own.get("csi", ()), *point.csi.model_fields_set)
        taken = {*own, *(f"csi.{key}" for key in stated_csi)}
        if coding := transform_table(scheme, exclude_unset=True):
            taken |= {f"transform.{key}" for key in coding["transform"]}
        estimates = scheme.on_air and point.for_scheme(name).csi.mode == "estimated"
        written = {key: plain(getattr(scheme, key)) for key in type(scheme).model_fields}
        written = {key: value for key, value in written.items() if key != "source_coding"}
        written["lean_frame"] = scheme.lean_frame or None
        written["transform.kind"] = scheme.source_coding and scheme.source_coding.kind
        is_ours, sounds = is_built_in(type(scheme)), air_use > 1 and _takes_sounding_keys(scheme)
        has_frame = scheme.on_air and (estimates or point.sync.mode == "estimated")
        with calling(scheme, "search_space"):
            offered: SearchSpace = dict(scheme.search_space(sensors))
            offered |= transform_space(scheme, offered, sensors)
            own_keys = set(offered)
            if has_frame and (air_use or (is_ours and own.get("design") != "paper")):
                offered.setdefault("lean_frame", functools.partial(_frames, scheme))
            offered |= {
                key: each for key, each in _SOUNDING.items() if sounds and key not in offered
            }
            offered = {k: v for k, v in offered.items() if estimates or not k.startswith("csi.")}
            ladders = {k: _ladder(scheme, k, v) for k, v in offered.items() if k not in taken}
            payload = Payload(scheme, point.ofdm.subcarriers, features, signed)
            ladders |= payload.in_whole_symbols(ladders)
            most = MOST_SETTINGS * (2 * math.prod(map(len, _SOUNDING.values())) if air_use else 1)
            rows = list(itertools.islice(_walk(list(ladders.items()), written), most + 1))
            starts = [
                _nearest(ladders, written, each) for each in ({}, *scheme._first_guesses(sensors))
            ]
        if len(rows) > most:
            raise InputError(f"search_space has over {MOST_SETTINGS:,} settings; offer fewer")
        if len(rows) > MOST_SETTINGS:  # Only a sample of the settings gets the added keys.
            added = [at for at, key in enumerate(ladders) if key not in own_keys]
            kept = np.random.default_rng(0).random(len(rows)) < MOST_SETTINGS / len(rows)
            pairs = zip(rows, kept, strict=True)
            rows = [row for row, keeps in pairs if keeps or not any(row[0][at] for at in added)]
        settings = [values for values, _ in rows]
        axes = Axes.rising(np.array([rungs for _, rungs in rows], float))
        if is_ours and not scheme.returns_scores:
            axes = payload.axes(list(ladders), settings, axes, written, sensors)
        start, *guessed = dict.fromkeys(settings.index(each) for each in starts if each in settings)
        stated = tuple(key for key in offered if key in taken)
        grows = has_frame and not is_ours
        return cls(tuple(ladders), settings, axes, start, stated, grows, tuple(guessed))

    @functools.cached_property
    def with_all_senders(self) -> Mask:
        """Mark the settings in which the search has not reduced the number of senders."""
        at = self.keys.index("senders") if "senders" in self.keys else None
        return np.array([at is None or each[at] is None for each in self.settings])

    def keys_at(self, number: int) -> Keys:
        """Return the keys that the setting of this number states, as a scenario file has them."""
        return dict(plain(dict(zip(self.keys, self.settings[number], strict=True))))


def _frames(scheme: Scheme, keys: Mapping[str, Any]) -> Sequence[bool | None]:
    """Return the values of `lean_frame` to try. Only a long payload gains by a whole beacon."""
    is_short = keys["transform.kind"] in ("pca", "predict") or isinstance(scheme, Vote)
    return (True,) if is_short and is_built_in(type(scheme)) else (True, None)


def _takes_sounding_keys(scheme: Scheme) -> bool:
    """Say whether a scheme is one whose `csi` key is airpool's table, and not its own."""
    return bool(type(scheme).model_fields["csi"].annotation == CsiSettings | None)


def _ladder(scheme: Scheme, key: str, values: Sequence[Any] | Ladder) -> Ladder:
    """Check one entry of a scheme's search space, and return it as a function of earlier keys."""
    if key.partition(".")[0] not in {*type(scheme).model_fields, "transform"}:
        raise InputError(f"search_space names {key}, which is none of the scheme's keys")
    if callable(values):
        return lambda keys: _distinct(values(keys))
    if not (listed := _distinct(values)):
        raise InputError(f"search_space gives no value for {key}")
    return lambda _: listed


def _distinct(values: Sequence[Any]) -> list[Any]:
    """Return a key's values in the types that a scenario file has, each only once."""
    listed = [plain(each) for each in values]
    return [value for at, value in enumerate(listed) if value not in listed[:at]]


def _walk(
    ladders: list[tuple[str, Ladder]], keys: Mapping[str, Any]
) -> Iterator[tuple[tuple[Any, ...], tuple[float, ...]]]:
    """Yield every combination of the keys' values, with each value's position among its key's.

    A key whose ladder is empty does not apply. Its value is None, and its position is NaN.
    """
    if not ladders:
        yield (), ()
        return
    (key, ladder), rest = ladders[0], ladders[1:]
    offered: list[tuple[float, Any]] = list(enumerate(ladder(keys)))
    for rung, value in offered or [(math.nan, None)]:
        given = keys if value is None else {**keys, key: value}
        for values, rungs in _walk(rest, given):
            yield (value, *values), (rung, *rungs)


def _nearest(
    ladders: Mapping[str, Ladder], written: Mapping[str, Any], guess: Mapping[str, Any]
) -> tuple[Any, ...]:
    """Return each key's value as it is in the `guess`, or else as it is `written`.

    A guessed number that is not offered gives the nearest that is. Any other value that is not
    offered gives the middle one.
    """
    keys, chosen = dict(written), []
    for key, ladder in ladders.items():
        values, wanted = ladder(keys) or [None], guess.get(key, written.get(key))
        if wanted in values:
            wanted = values[values.index(wanted)]
        else:
            numbers = [each for each in values if isinstance(each, int | float) and key in guess]
            ratios = {abs(math.log(each / wanted)): each for each in numbers}
            wanted = ratios[min(ratios)] if ratios else values[len(values) // 2]
        chosen.append(wanted)
        keys |= {} if wanted is None else {key: wanted}
    return tuple(chosen)


def described(keys: Keys) -> str:
    """Write a setting's keys on one line, as a scenario file would state them."""
    return ", ".join(f"{key} = {shown(value)}" for key, value in keys.items()) or "as stated"


def with_keys(point: Point, chosen: Mapping[str, Keys]) -> Point:
    """Return the sweep point with only the `chosen` schemes, each with its further keys set."""
    tables, schemes = document_of(point)["schemes"], {}
    for name, keys in chosen.items():
        for dotted, value in keys.items():
            *above, key = dotted.split(".")
            table = tables[name]
            for part in above:
                table = table.setdefault(part, {})
            table[key] = value
        schemes[name] = validate_scheme(type(point.schemes[name]), name, tables[name], Path())
    return point.model_copy(update={"schemes": schemes})
