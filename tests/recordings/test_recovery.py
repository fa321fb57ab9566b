import copy
import hashlib
import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.signal import resample_poly

import airpool
from airpool import InputError, report
from tests.recordings.spellings import damaged, encoded, pair, respelt, written
from tests.support import ANALOG, command, scenario

pytestmark = pytest.mark.filterwarnings("error:.*unverified")
ROOT = Path(__file__).parents[2]
FLOATS = ["cf32_le", "cf32_be", "cf64_le", "cf64_be"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = {"rounds": 1, "output.figures": False, "source.size": 400, "csi.interval_ms": 0.03}
    return airpool.run(scenario(ANALOG, keys), tmp_path_factory.mktemp("run"), workers=1)


@pytest.fixture
def server(run):
    """Metadata, samples and the run's pooled vector."""
    path = run.folder / "iq" / "1-air-server.sigmf-meta"
    samples = np.fromfile(path.with_suffix(".sigmf-data"), "<c8")
    return json.loads(path.read_text()), samples, run.traces["air"].arrays["pooled"]


def without(meta, *keys):
    return meta | {"global": {k: v for k, v in meta["global"].items() if k not in keys}}


def payloads(meta):
    return [each for each in meta["annotations"] if each["core:label"] == "payload"]


def inspected(path, *options):
    with mock.patch("airpool.report.inspection.save_figure"):  # which takes most of the time
        return command("inspect", path, "--out", path.parent / "seen", *options)


@pytest.mark.slow
def test_every_legal_spelling_gives_the_runs_vector(tmp_path, server):
    meta, samples, pooled = server
    assert len(payloads(meta)) > 1
    for seed in range(10):
        rng = np.random.default_rng(seed)
        path, keywords = respelt(rng, tmp_path / str(seed), meta, samples, FLOATS)
        assert (report.recover_pooled(path, **keywords) == pooled).all()
        options = [word for key, value in keywords.items() for word in (f"--{key}", value)]
        assert "Recovered the pooled vector" in inspected(path, *options)[1]
        assert (np.load(path.parent / "seen" / "pooled.npy") == pooled).all()


def test_a_slice_that_keeps_its_indices_gives_the_runs_vector(tmp_path, server):
    meta, samples, pooled = server
    meta = without(meta, "core:sha512")
    meta["global"]["core:offset"] = 900
    meta = json.loads(json.dumps(meta).replace(".0,", ","))  # as jq writes whole numbers
    path = written(tmp_path, pair(meta, samples[900:].tobytes()))
    assert (report.recover_pooled(path) == pooled).all()


def test_a_damaged_recording_never_passes_for_the_runs(tmp_path, server):
    meta, samples, pooled = server
    rng, outcomes = np.random.default_rng(1), set()
    for trial in range(120):
        files = pair(without(meta, "core:sha512") if trial % 3 else meta, samples.tobytes())
        name = list(files)[trial % 2]
        path = written(tmp_path, files | {name: damaged(rng, files[name])})
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            try:
                recovered = report.recover_pooled(path)
            except InputError:
                outcomes.add("refused")
                continue
        outcomes.add("doubted" if doubts else "recovered")
        assert doubts or recovered.tolist() == pooled.tolist()
    assert outcomes == {"refused", "doubted", "recovered"}


def places(content):
    """Every container in some JSON, with each key of an object and the first of a list."""
    for key in list(content) if isinstance(content, dict) else range(min(len(content), 1)):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


def test_any_value_in_the_metadata_may_be_wrong(tmp_path, server):
    meta, samples, pooled = server
    written(tmp_path, {"x.sigmf-data": samples.tobytes()})
    rng, wrong = (
        np.random.default_rng(2),
        [None, True, -1, 0, 10**12, 1e300, "x", [], {}, [10**6] * 2],
    )
    for container, key in places(meta):
        kept = container[key]
        for index in rng.choice(len(wrong), 3, replace=False):
            container[key] = wrong[index]
            path = written(tmp_path, {"x.sigmf-meta": json.dumps(meta).encode()})
            try:
                recovered = report.recover_pooled(path)
            except (InputError, UserWarning):
                continue
            assert recovered.tolist() == pooled.tolist(), key
        container[key] = kept


@pytest.mark.parametrize("digest", [True, False], ids=["extension 1.1", "extension 1.0"])
def test_a_payload_that_cannot_be_placed_is_refused_by_name(tmp_path, server, digest):
    meta, samples, _ = server
    meta = without(meta, "core:sha512", *["airpool:payload_sha256"] * (not digest))
    faster, relative, fewer, uneven = (copy.deepcopy(meta) for _ in range(4))
    faster["global"]["core:sample_rate"] = 20e6
    relative["global"]["core:offset"] = 100
    fewer["annotations"].remove(payloads(fewer)[0])
    payloads(uneven)[0]["core:sample_count"] += 1
    payloads(uneven)[1]["core:sample_count"] -= 1
    for changed, content, cause in (
        (faster, resample_poly(samples, 3, 2), "20000000 samples a second.*needs 13333333.3"),
        (relative, samples, "before its core:offset"),
        (fewer, samples, "cover 2 symbols.*needs 3"),
        (uneven, samples, "whole symbols"),
        (meta, samples[:-288], "cut short"),
    ):
        path = written(tmp_path, pair(changed, encoded(content, "cf32_le")))
        with pytest.raises(InputError, match=cause):
            report.recover_pooled(path)
        written(tmp_path, {"seen/pooled.npy": b"of another recording", "seen/frames.json": b"{}"})
        status, printed = inspected(path)
        assert (status, "Frames found: 1" in printed, "Recovered" in printed) == (2, True, False)
        assert not (tmp_path / "seen" / "pooled.npy").exists()


def test_samples_of_ones_own_are_decoded_but_not_vouched_for(tmp_path, server):
    meta, samples, pooled = server
    data = encoded(samples * 1.0001, "cf32_le")
    rehashed, older = copy.deepcopy(meta), without(meta, "airpool:payload_sha256")
    rehashed["global"]["core:sha512"] = hashlib.sha512(data).hexdigest()
    for each in (meta, rehashed, older, without(older, "core:sha512")):
        path = written(tmp_path, pair(each, data))
        with pytest.warns(UserWarning, match="unverified"):
            assert report.recover_pooled(path) == pytest.approx(pooled, abs=0.01)
        status, printed = inspected(path)
        assert (status, "unverified" in printed, "Recovered" in printed) == (0, True, False)
        assert np.load(tmp_path / "seen" / "pooled.npy") == pytest.approx(pooled, abs=0.01)


def test_a_released_recording_is_recovered_without_a_warning(tmp_path):
    stored = ROOT / "tests" / "stored" / "1" / "run" / "iq"
    written(tmp_path, {path.name: path.read_bytes() for path in stored.iterdir()})
    status, printed = inspected(tmp_path / "1-air-server.sigmf-meta")
    assert (status, "Recovered" in printed, "Warning" in printed) == (0, True, False)


def test_the_extensions_document_has_its_version_and_every_key(server):
    about, text = server[0]["global"], (ROOT / "docs" / "airpool.sigmf-ext.md").read_text("utf-8")
    assert f"| v{about['core:extensions'][0]['version']} |" in text
    ours = {key.split(":")[1]: value for key, value in about.items() if key.startswith("airpool:")}
    assert [key for _, key in places(ours) if key != 0 and f"`{key}`" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "schemes.air.design": "tuned",
            "schemes.air.packing": "iq",
            "schemes.air.repeats": 2,
            "schemes.air.keep": 0.7,
            "csi.interval_ms": 0.03,
        },
    ],
)
def test_a_server_recording_alone_gives_the_runs_pooled_vector(tmp_path, keys):
    results = airpool.run(
        scenario(ANALOG, keys, {"rounds": 1, "output.figures": False}), tmp_path / "run"
    )
    trace, recording = results.traces["air"], tmp_path / "run" / "iq" / "1-air-server.sigmf-meta"
    pooled = report.recover_pooled(recording)
    assert (pooled == trace.arrays["pooled"]).all()
    assert np.mean((pooled - trace.arrays["exact"]) ** 2) == pytest.approx(
        results.table.mse[0], rel=1e-5
    )
    status, printed = command("inspect", recording, "--out", tmp_path / "seen")
    assert (status, "Frames found: 1 (airpool" in printed) == (0, True)
    assert (np.load(tmp_path / "seen" / "pooled.npy") == pooled).all()
