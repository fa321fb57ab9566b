"""A sweep point's size, and all that can be checked or said of it before it runs."""

from airpool.inference.sources import Source
from airpool.mac.context import PLANS
from airpool.mac.frame.link import Link, link_warnings
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.chunks import Outline
from airpool.simulation.running.feature_checks import check_features
from airpool.simulation.running.memory_needs import check_memory, worker_bytes
from airpool.simulation.running.scoring import is_lopsided
from airpool.simulation.scenario.schema import Point
from airpool.support.errors import InputError
from airpool.support.plugins import is_built_in

_ENDLESS_ROUNDS = 200
_FLAT_ROUNDS = 100
_FEWEST_EPISODES = 8


def outline_of(point: Point, source: Source, cell: Cell, links: dict[str, Link]) -> Outline:
    """Check a sweep point before it runs, and return its size, notes and warnings.

    `links` holds each scheme's own link.
    """
    _, sensors, size = source.calibration.shape
    rounds = point.rounds or (len(source.scored) if source.scored else _ENDLESS_ROUNDS)
    notes = source.notes + cell.fading.notes
    warnings = source.warnings + cell.fading.warnings + _link_warnings(links)
    warnings += check_features(point, source)
    objects = len(source.scored) if source.scored else rounds
    if rounds > objects:
        notes.append(
            f"The {objects} objects repeat, so intervals other than ideal_accuracy's cover "
            "the link's randomness on these objects, not the choice of objects."
        )
    elif (
        source.labels is not None
        and source.classifier is not None
        and is_lopsided(source.labels, rounds)
    ):
        warnings.append(
            f"Only the first {rounds} of {objects} objects are scored, and their classes are "
            "unlike the whole set's; set source.shuffle = true."
        )
    episodes = -(-rounds // point.stream.rounds) if point.stream else rounds
    if point.stream and episodes < _FEWEST_EPISODES:
        warnings.append(
            f"The intervals rest on the spread between episodes, and the run has only {episodes}; "
            "raise rounds, or lower stream.rounds."
        )
    if rounds < _FLAT_ROUNDS and cell.link.profile.is_flat(
        point.ofdm.subcarriers / point.ofdm.fft_size
    ):
        warnings.append(
            "Under flat fading a few deep fades make most of the error and delay, so with "
            f"under {_FLAT_ROUNDS} rounds the intervals may be too narrow."
        )
    lacks = {"agreement": source.classifier is None}
    lacks["accuracy"] = lacks["agreement"] or source.labels is None
    lacks["mse"] = all(each.returns_scores for each in point.schemes.values())
    lacks["bler"] = not any(
        each.kind in ("digital", "vote") or not is_built_in(type(each))
        for each in point.schemes.values()
    )
    for name, scheme in point.schemes.items():
        if scheme.returns_scores and source.classifier is None:
            raise InputError(
                f"scheme {name} returns class scores, so it needs a classifier; set source.server"
            )
    if point.stop.half_width and lacks.get(point.stop.metric):
        raise InputError(
            f'stop.metric = "{point.stop.metric}" is not measured in this scenario; choose another'
        )
    needs: dict[str, float] = {}
    for name, link in links.items():
        needs |= worker_bytes(point.for_scheme(name), link, size)
    check_memory(needs)
    fixed_rate = all(link.signalling.fixed_bps for link in links.values())
    step_ms = 0.0 if fixed_rate else 1e3 * cell.radios.ofdm.symbol_s
    return Outline(
        sensors,
        size,
        rounds,
        objects,
        source.classes,
        step_ms,
        max(needs.values()),
        notes,
        warnings,
        min(PLANS, episodes),
        point.stream.rounds if point.stream else 0,
    )


def _link_warnings(links: dict[str, Link]) -> list[str]:
    """Return the warnings about the schemes' links. One that holds for all is given once."""
    found = {name: link_warnings(link) for name, link in links.items()}
    first = next(iter(found.values()))
    shared = [text for text in first if all(text in own for own in found.values())]
    return shared + [
        f"{name}: {text}" for name, own in found.items() for text in own if text not in shared
    ]
