"""Describing a run for its run.json, and telling whether a stored run is the same one."""

import hashlib
import importlib.metadata
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airpool import __version__
from airpool.simulation.plugins.identity import Footprint
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.loading import Scenario
from airpool.simulation.scenario.schema import Point
from airpool.support.build import CODE_HASH
from airpool.support.files import sha256
from airpool.support.iq_files.reading import samples_file

FORMAT_VERSION = 3
# Keys that may change without making it another run. Input files are known by their hashes.
UNIDENTIFYING = {
    *(("output", key) for key in ("figures", "iq", "mat")),
    *(("source", key) for key in ("path", "labels", "server")),
    ("channel", "path"),
}
_DEFAULTS_OF_FORMAT_1: dict[tuple[str, ...], Any] = {("csi", "feedback_bits"): 8}
_PACKAGES = ("numpy", "scipy", "numba", "sionna-no-rt", "constriction", "keras", "tensorflow")
_HASH_DIGITS = 64  # of SHA-256, in hexadecimal

_Key = tuple[str, ...]


def _input_files(point: Point) -> dict[str, Path]:
    """Return the paths of the source and channel files that a sweep point reads, by scenario
    key."""
    channel = point.channel
    assert point.source is not None
    recorded = {
        f"interference.{n}.path": own.path for n, own in point.interference.items() if own.path
    }
    return (
        point.source.files
        | {key: samples_file(path) for key, path in recorded.items()}
        | ({"channel.path": channel.path} if channel.path and channel.model == "file" else {})
    )


def describe_run(scenario: Scenario) -> dict[str, Any]:
    """Return the start of a run's run.json: its name, its settings, its sweep, and the versions of
    the installed packages. `identify_run` gives the hashes of its inputs."""
    installed = {"airpool": __version__}
    for name in _PACKAGES:
        try:
            installed[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "name": scenario.name,
        "scenario": _jsonable(scenario.points[scenario.traced].model_dump()),
        "points": _jsonable(list(scenario.swept)),
        "traced_point": scenario.traced,
        "versions": installed,
    }


def identify_run(study: Study) -> dict[str, Any]:
    """Return the part of run.json that identifies a run's inputs: the hashes of its files and
    plug-ins, and the `identity` that decides whether a folder can be continued.

    The identity leaves out where files lie and which figures are drawn.
    """
    scenario = study.scenario
    paths = {path for point in scenario.points for path in _input_files(point).values()}
    hashes = {path: sha256(path) for path in sorted(paths)}
    inputs = hashlib.sha256()
    for point in scenario.points:
        files = {key: hashes[path] for key, path in _input_files(point).items()}
        inputs.update(repr(files).encode())
    stated = scenario.points[scenario.traced].model_dump(exclude_defaults=True)
    return {
        "inputs": {str(path): f"sha256:{digest}" for path, digest in hashes.items()},
        "plugins": [cls.__qualname__ for cls in study.plugins],
        "identity": {
            "stated": [list(key) for key in _leaves(stated)],
            "plugins": Footprint(study.plugins).digest,
            "inputs": inputs.hexdigest() + study.classifier_signature(),
            "code": CODE_HASH,
        },
    }


def _jsonable(value: Any) -> Any:
    """Return a copy of a value in JSON's types. Paths become text, and so does infinity."""
    return json.loads(json.dumps(value, default=str), parse_constant=lambda word: word[:-5].lower())


def _leaves(table: Mapping[str, Any], prefix: _Key = ()) -> dict[_Key, Any]:
    """Flatten nested dicts into one whose keys are the tuples of names that lead to each value."""
    found: dict[_Key, Any] = {}
    for name, value in table.items():
        key = (*prefix, name)
        found |= _leaves(value, key) if isinstance(value, dict) else {key: value}
    return found


def _is_same_scenario(earlier: dict[str, Any], record: dict[str, Any]) -> bool:
    """Tell whether two run.json records describe the same scenario, apart from file paths and
    optional outputs.

    The traced point's settings and the swept values fix every point. A key that the earlier build
    did not have must be at its default.
    """
    theirs, ours = _leaves(earlier.get("scenario", {})), _leaves(record["scenario"])
    stated = {tuple(key) for key in record["identity"]["stated"]}
    if earlier["format_version"] == 1:
        for key, default in _DEFAULTS_OF_FORMAT_1.items():
            if key not in stated and theirs.get(key) == default:
                ours[key] = default
    compared = {key for key in stated | theirs.keys() if key[:2] not in UNIDENTIFYING}
    compared = {key for key in compared if key[::2] != ("interference", "path")}
    return (
        all(key in theirs and key in ours and theirs[key] == ours[key] for key in compared)
        and list(earlier["scenario"]["schemes"]) == list(record["scenario"]["schemes"])
        and [list(each.items()) for each in earlier["points"]]
        == [list(each.items()) for each in record["points"]]
    )


def difference(earlier: dict[str, Any], record: dict[str, Any]) -> str | None:
    """Return a phrase that says how a stored run differs from a new one, in its scenario, inputs or
    plug-ins, or None if it is the same run. Both are given as their run.json records."""
    theirs, ours = earlier.get("identity", {}), record["identity"]
    if not theirs or not _is_same_scenario(earlier, record):
        return "the results of another scenario"
    if theirs.get("inputs") != ours["inputs"]:
        return f"results from before {_changed_input(earlier, record)}"
    if theirs.get("plugins", "") != ours["plugins"]:
        return f"results from before a plug-in's code changed ({', '.join(record['plugins'])})"
    return None


def _changed_input(earlier: dict[str, Any], record: dict[str, Any]) -> str:
    """Return a phrase that says which input file or classifier differs between two runs' records.

    The inputs' identity is the hash of the files, followed by that of the scores of a classifier
    that was passed from Python, if one was.
    """
    theirs, ours = earlier["identity"].get("inputs", ""), record["identity"]["inputs"]
    if theirs[_HASH_DIGITS:] != ours[_HASH_DIGITS:]:
        change = "changed" if ours[_HASH_DIGITS:] else "was left out"
        change = change if theirs[_HASH_DIGITS:] else "was added"
        return f"the classifier that is passed from Python {change}"
    before, now = earlier["inputs"], record["inputs"]
    changed = [name for name, digest in now.items() if digest not in before.values()]
    dropped = [name for name, digest in before.items() if digest not in now.values()]
    return f"an input file changed ({', '.join(changed or dropped or now)})"


def other_builds(earlier: dict[str, Any], record: dict[str, Any]) -> list[str]:
    """Return the version numbers of the builds of airpool, other than the running code, that have
    simulated any of a stored run."""
    versions = set(earlier.get("earlier_versions", []))
    if earlier["identity"].get("code") != record["identity"]["code"]:
        versions.add(earlier["versions"]["airpool"])
    return sorted(versions)
