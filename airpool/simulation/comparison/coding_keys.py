"""The keys of source coding that a comparison searches, and their values in whole OFDM symbols."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.mac.registry import TRANSFORMS
from airpool.mac.scheme import Scheme
from airpool.simulation.comparison.surrogate import Axes
from airpool.support.errors import InputError, located
from airpool.support.plugins import SearchSpace, calling

Ladder = Callable[[Mapping[str, Any]], Sequence[Any]]  # a key's values, given the keys before it

_ONE_STEP = math.log(1.5)  # This factor in an amount counts as one step of another key.
_KINDS_APART = 2.0  # steps


def transform_space(scheme: Scheme, offered: SearchSpace, sensors: int) -> SearchSpace:
    """Return the keys of a scheme's stated transform, or of all those that it has `offered`.

    Each is named as "transform.KEY", and applies only to candidates that have a transform with it.
    """
    transforms, kinds = [scheme.source_coding], offered.get("transform.kind", ())
    if scheme.source_coding is None:
        named = ("pca", "predict") if callable(kinds) else filter(None, kinds)
        transforms = [TRANSFORMS[kind].model_construct() for kind in named if kind in TRANSFORMS]
    spaces: dict[str, tuple[dict[str, Any], SearchSpace]] = {}
    for transform in filter(None, transforms):
        with located(f"transform {transform.kind}"), calling(transform, "search_space"):
            space = dict(transform.search_space(sensors))
            if unknown := space.keys() - type(transform).model_fields.keys():
                raise InputError(f"search_space names {min(unknown)}, which is none of its keys")
        spaces[transform.kind] = dict(transform), space

    def values(key: str, keys: Mapping[str, Any]) -> Sequence[Any]:
        written, space = spaces.get(keys["transform.kind"], ({}, {}))
        own = written | {
            each: keys[full] for each in space if (full := f"transform.{each}") in keys
        }
        listed = space.get(key, ())
        return listed(own) if callable(listed) else listed

    names = dict.fromkeys(key for _, space in spaces.values() for key in space)
    found: SearchSpace = {f"transform.{key}": functools.partial(values, key) for key in names}
    return {key: ladder for key, ladder in found.items() if key not in offered}


@dataclass(frozen=True)
class Payload:
    """What is known beforehand of the size of a `scheme`'s payload, for so many `features` that
    vary and that may be `signed`."""

    scheme: Scheme
    subcarriers: int
    features: int
    signed: bool

    def _per_symbol(self, keys: Mapping[str, Any]) -> float | None:
        """Return how many values fill one OFDM symbol with these keys, if that is fixed."""
        signed = self.signed or keys["transform.kind"] == "pca"
        return self.scheme._features_per_symbol(keys, self.subcarriers, signed)

    def _filling(self, keys: Mapping[str, Any], counts: Sequence[float]) -> list[int] | None:
        """Move numbers of values to the nearest that fill whole symbols, if the scheme says."""
        if (per_symbol := self._per_symbol(keys)) is None:
            return None
        symbols = {max(round(count / per_symbol), 1) for count in counts}
        return sorted({math.floor(each * per_symbol) for each in symbols} - {0})

    def in_whole_symbols(self, ladders: Mapping[str, Ladder]) -> dict[str, Ladder]:
        """Return new ladders for `keep` and for a built-in transform's `size`, where searched.

        A part of an OFDM symbol takes as long as a whole one, so each value moves to the nearest
        that fills whole symbols. None exceeds the features that vary.
        """
        ladders, features = dict(ladders), self.features

        def shares(keys: Mapping[str, Any]) -> Sequence[Any]:
            offered = ladders["keep"](keys)
            if keys["transform.kind"] not in (None, "none") or not offered:
                return offered
            if (counts := self._filling(keys, [each * features for each in offered])) is None:
                return offered
            scale = 10 ** len(str(features))  # Shares are rounded down by less than one feature.
            return [*(each * scale // features / scale for each in counts if each < features), 1.0]

        def sizes(keys: Mapping[str, Any]) -> Sequence[Any]:
            offered = ladders["transform.size"](keys)
            if keys["transform.kind"] not in ("pca", "predict"):
                return offered
            counts = self._filling(keys, offered) or offered
            return sorted({min(count, max(features, 1)) for count in counts})

        changed = {"keep": shares, "transform.size": sizes}
        return {key: ladder for key, ladder in changed.items() if key in ladders}

    def axes(
        self,
        keys: list[str],
        settings: list[tuple[Any, ...]],
        by_position: Axes,
        written: Mapping[str, Any],
        sensors: int,
    ) -> Axes:
        """Return the axes of a built-in scheme's settings, whose first is the payload's length.

        That length sets most of the cost, whichever keys make it up. Beside it, `repeats`, `bits`
        and `packing` only say how the payload is used, and a transform's kind is no rank at all.
        """
        stated = getattr(self.scheme.source_coding, "size", None) or self.features

        def log_length(values: tuple[Any, ...]) -> float:
            own = {**written, **{k: v for k, v in zip(keys, values, strict=True) if v is not None}}
            count = max(own.get("transform.size", stated) * own["keep"], 1)
            if (per_symbol := self._per_symbol(own)) is not None:
                return math.log(math.ceil(count / per_symbol - 1e-9))
            return math.log(count * own.get("bits", 1) * own.get("repeats", 1))

        columns = {"length": np.array([log_length(each) for each in settings]) / _ONE_STEP}
        for key, values, rungs in zip(
            keys, zip(*settings, strict=True), by_position.coordinates.T, strict=True
        ):
            if key in ("senders", "bits"):  # Their values differ between branches of the space.
                rungs = np.log([each or sensors for each in values]) / _ONE_STEP
            if key == "transform.kind":  # The default, which is none, is a kind like the others.
                kinds = list(dict.fromkeys(values))
                rungs = _KINDS_APART * np.array([kinds.index(each) for each in values], float)
            if key not in ("keep", "transform.size") and len(set(values)) > 1:
                columns[key] = rungs
        uses_payload = np.isin(list(columns), ("repeats", "bits", "packing"))
        is_kind = np.isin(list(columns), "transform.kind")
        is_priced = ~uses_payload & ~(is_kind & ("bits" not in written))
        return Axes(np.transpose(list(columns.values())), ~uses_payload & ~is_kind, is_priced)
