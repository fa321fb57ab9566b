"""Recordings of a server with several antennas, or of which only some sensors send."""

import hashlib
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sigmf

import airpool
from airpool import InputError, report
from tests.recordings.spellings import pair, written
from tests.recordings.test_recovery import inspected, payloads, places, without
from tests.support import command, scenario

pytestmark = pytest.mark.slow

pytestmark = pytest.mark.filterwarnings("error:.*unverified")
ANTENNAS, SIZE = 6, 400
SMALL = {"rounds": 1, "sensors": 6, "source.size": SIZE, "output.figures": False}
SOUNDS_TWICE = {"csi": {"interval_ms": 0.05}}  # for three symbols
SCHEMES = {
    "whole": {"kind": "analog", "bands": 1},
    "bands": {"kind": "analog", "bands": 5} | SOUNDS_TWICE,
    "spread": {"kind": "analog", "bands": 2, "senders": 3} | SOUNDS_TWICE,
    "chosen": {"kind": "analog", "bands": 1, "senders": 2, "select_by": "channel"},
    "energy": {"kind": "energy"},
    "energy-chosen": {"kind": "energy", "senders": 2, "select_by": "channel"},
}


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    keys = {"schemes": SCHEMES, "server.antennas": ANTENNAS}
    return airpool.run(scenario(SMALL, keys), tmp_path_factory.mktemp("array"), workers=1)


@pytest.fixture(scope="module")
def lone(tmp_path_factory):
    """One antenna."""
    keys = {
        "schemes.spread": SCHEMES["spread"],
        "schemes.energy": SCHEMES["energy"],
        "schemes.energy-spread": SCHEMES["energy"] | {"senders": 3},
    }
    return airpool.run(scenario(SMALL, keys), tmp_path_factory.mktemp("lone"), workers=1)


def server_path(results, name):
    return (
        results.folder / "iq" / f"{list(results.traces).index(name) + 1}-{name}-server.sigmf-meta"
    )


def server(results, name):
    """Metadata, and samples [time, antennas]."""
    path = server_path(results, name)
    meta, samples = (
        json.loads(path.read_text()),
        np.fromfile(path.with_suffix(".sigmf-data"), "<c8"),
    )
    return meta, samples.reshape(-1, meta["global"].get("core:num_channels", 1))


def test_the_sigmf_library_reads_what_every_antenna_heard(array):
    for name, trace in array.traces.items():
        recording = sigmf.sigmffile.fromfile(str(server_path(array, name)))  # checks the hash
        recording.validate()
        samples = recording.read_samples()
        assert samples.shape == (trace.round_samples, ANTENNAS)
        for start, burst in trace.server:
            assert np.array_equal(samples[start:][: burst.shape[1]], burst.T)
        assert len({antenna.tobytes() for antenna in samples.T}) == ANTENNAS


def test_a_saved_trace_keeps_every_antenna(array):
    for name, trace in airpool.load_results(array.folder).traces.items():
        assert np.array_equal(trace.server_waveform(), server(array, name)[1].T)


@pytest.mark.parametrize("run", ["array", "lone"])
def test_inspect_recovers_the_very_vector_that_was_scored(request, run):
    results = request.getfixturevalue(run)
    for name, mse in zip(results.table.scheme, results.table.mse, strict=True):
        path, arrays = server_path(results, name), results.traces[name].arrays
        status, printed = inspected(path)
        assert (status, "Recovered" in printed, "Warning" in printed) == (0, True, False), printed
        assert "Frames found: 1 (airpool" in printed
        assert (f"each of {ANTENNAS} antennas" in printed) == (run == "array")
        pooled = np.load(path.parent / "seen" / "pooled.npy")
        assert np.array_equal(pooled, arrays["pooled"]), name
        assert np.mean((pooled - arrays["exact"]) ** 2) == pytest.approx(mse, rel=1e-4), name


def test_any_antenna_may_be_searched_and_all_are_decoded(array):
    path, starts = server_path(array, "bands"), []
    for antenna in range(ANTENNAS):
        status, printed = inspected(path, "--channel", antenna)
        said = " ".join(printed.split())
        assert (status, said.count("only some antennas send")) == (0, antenna > 0)
        if "Frames found: 0" in said:
            assert said.index("only some antennas send") < said.index("heck the format")
        found = json.loads((path.parent / "seen" / "frames.json").read_text())
        assert found["antenna"] == antenna
        starts.append([round(frame["start_sample"]) for frame in found["frames"]])
        pooled = np.load(path.parent / "seen" / "pooled.npy")
        assert np.array_equal(pooled, array.traces["bands"].arrays["pooled"])
    assert starts == [[0], [2], [], [4], [6], []]
    with pytest.raises(InputError, match="channel"):
        report.recover_pooled(path, channel=ANTENNAS)


def values(part):
    return np.full(part["shape"], part["every"]) if "every" in part else np.array(part["values"])


def test_the_extensions_document_is_enough_to_decode_an_array(array):
    meta, samples = server(array, "spread")
    receiver = meta["global"]["airpool:receiver"]
    payload = np.concatenate(
        [
            samples[each["core:sample_start"] :][: each["core:sample_count"]]
            for each in payloads(meta)
        ]
    )
    plain = json.loads(json.dumps(receiver), parse_int=float)
    hashed = json.dumps(plain, sort_keys=True, separators=(",", ":")).encode() + payload.tobytes()
    assert hashlib.sha256(hashed).hexdigest() == meta["global"]["airpool:payload_sha256"]

    size, used, prefix = (receiver["ofdm"][k] for k in ("fft_size", "subcarriers", "cyclic_prefix"))
    bins = np.r_[-used // 2 : 0, 1 : used // 2 + 1]
    bodies = payload.reshape(-1, prefix + size, ANTENNAS)[:, prefix:]
    grid = np.fft.fft(bodies, axis=1, norm="ortho")[:, bins]
    grid = grid * np.exp(2j * np.pi * bins * receiver["window_lead"] / size)[:, None]
    combiners = values(receiver["combiners"]) @ [1, 1j]
    assert (combiners.shape, len(grid), receiver["interval"]) == ((2, 2, ANTENNAS), 3, 2)
    assert np.linalg.norm(combiners, axis=2) == pytest.approx(1, abs=1e-5)
    combined = [
        np.vdot(combiners[s // receiver["interval"], n * 2 // used], grid[s, n])
        for s, n in np.ndindex(len(grid), used)
    ]
    sums = np.real(combined)[:SIZE] * values(receiver["layout"]["signs"]) / receiver["amplitude"]
    decode, completion = receiver["decode"], receiver["completion"]
    encoder = decode["encoder"]
    powers = sums * values(encoder["nu"]) + decode["sensors"] * values(encoder["eta"]).mean(axis=0)
    roots = np.maximum(powers / decode["beta"], 0) ** (1 / encoder["alpha"])
    pooled = values(encoder["scale"]) * roots * values(completion["gain"])
    pooled += values(completion["offset"])
    assert pooled == pytest.approx(array.traces["spread"].arrays["pooled"], abs=2e-3)


def test_a_recording_states_the_oldest_version_that_can_decode_it(array, lone):
    text = (Path(__file__).parents[2] / "docs" / "airpool.sigmf-ext.md").read_text("utf-8")
    assert text.partition("\n")[0].endswith("v2.0.0")
    for results in (array, lone):
        for path in (results.folder / "iq").glob("*.sigmf-meta"):
            about = json.loads(path.read_text())["global"]
            is_new = "server" in path.name and (results is array or "spread" in path.name)
            stated = about["airpool:format_version"], about["core:extensions"][0]["version"]
            assert stated == ((2, "2.0.0") if is_new else (1, "1.2.0")), path.name
            ours = {key[8:]: value for key, value in about.items() if key.startswith("airpool:")}
            assert [key for _, key in places(ours) if key != 0 and f"`{key}`" not in text] == []


def test_sensor_files_have_the_senders_own_numbers(array):
    for name in ("spread", "chosen", "energy-chosen"):
        stem = server_path(array, name).name.removesuffix("server.sigmf-meta")
        start = payloads(server(array, name)[0])[0]["core:sample_start"]
        sending = {
            int(path.stem.rpartition("-")[2])
            for path in (array.folder / "iq").glob(f"{stem}sensor-*.sigmf-data")
            if np.fromfile(path, "<c8")[start:].any()
        }
        chosen = set(array.traces[name].arrays["senders"].tolist())
        assert sending == ({0, 2, 4} if "spread" in name else chosen)
        assert len(sending) == SCHEMES[name]["senders"]


def floats(*shape, every=0.5):
    return {"part": "floats", "every": every, "shape": shape}


def correction(gain, offset):
    return {"part": "correction", "gain": gain, "offset": offset}


GONE = object()
BAD_COMPLETIONS = [
    (None, "completion must be a correction"),
    (floats(SIZE), "completion must be a correction"),
    ({"part": "correction", "gain": floats(SIZE)}, "completion cannot be read"),
    (correction(floats(SIZE - 1), floats(SIZE)), "gain of completion"),
    (correction(floats(SIZE), 0), "offset of completion"),
    (correction(floats(SIZE, every=1e300), floats(SIZE)), "completion must be finite"),
]
DAMAGE = [
    ("spread", "combiners", GONE, "combiners must be floats of shape"),
    ("spread", "combiners", [1, 2], "combiners must be floats of shape"),
    ("spread", "combiners", {"values": [1]}, "combiners cannot be read"),
    (
        "spread",
        "combiners",
        {"part": "floats", "values": [[1], [1, 2]]},
        "combiners cannot be read",
    ),
    ("spread", "combiners", floats(2, 2, ANTENNAS), "combiners must be floats of shape"),
    ("spread", "combiners", floats(2, 2, ANTENNAS, 3), "combiners must be floats of shape"),
    ("spread", "combiners", floats(2, 1000, ANTENNAS, 2), "combiners must be floats of shape"),
    ("spread", "combiners", floats(3, 2, ANTENNAS, 2), "3 bursts, but interval = 2 makes 2"),
    ("spread", "combiners", floats(2, 2, 5, 2), "gives 6 antennas.*combiners.*are for 5"),
    ("spread", "combiners", floats(2, 2, ANTENNAS, 2, every=1e300), "combiners must be finite"),
    ("spread", "interval", 1, "2 bursts, but interval = 1 makes 3"),
    *[("spread", "interval", each, "need an interval") for each in (GONE, 0, -2, 1.5, "2", True)],
    *[
        (name, "completion", *bad)
        for name in ("spread", "energy-chosen")
        for bad in BAD_COMPLETIONS
    ],
]


def test_a_damaged_receiver_is_refused_by_the_name_of_the_part(array, tmp_path):
    for name, key, wrong, cause in DAMAGE:
        meta, samples = server(array, name)
        receiver = meta["global"]["airpool:receiver"]
        receiver[key] = wrong
        if wrong is GONE:
            del receiver[key]
        with pytest.raises(InputError, match=cause):
            report.recover_pooled(written(tmp_path, pair(meta, samples.tobytes())))


@pytest.mark.parametrize(
    ("key", "wrong", "cause"),
    [
        ("rows", {"part": "integers", "every": 10**6, "shape": [SIZE]}, "each begin a curve"),
        ("rows", {"part": "integers", "every": -1, "shape": [SIZE]}, "each begin a curve"),
        ("rows", floats(SIZE), f"rows must be {SIZE} whole numbers"),
        ("curves", floats(47), "each begin a curve"),
        ("width", floats(SIZE - 1), "width must be floats"),
        ("step", 0, "start and step"),
        ("start", 1e300, "start and step"),
    ],
)
def test_curves_that_do_not_fit_are_refused(array, tmp_path, key, wrong, cause):
    meta, samples = server(array, "energy")
    meta["global"]["airpool:receiver"]["decode"][key] = wrong
    with pytest.raises(InputError, match=cause):
        report.recover_pooled(written(tmp_path, pair(meta, samples.tobytes())))


def test_a_change_that_still_decodes_is_not_vouched_for(array, tmp_path):
    for change in ("combiners", "completion", *range(ANTENNAS)):
        meta, samples = server(array, "spread")
        receiver = meta["global"]["airpool:receiver"]
        if change == "combiners":
            receiver["combiners"]["values"].reverse()
        elif change == "completion":
            del receiver["completion"]
        else:
            samples[-1, change] += 1
        path = written(tmp_path, pair(without(meta, "core:sha512"), samples.tobytes()))
        with pytest.warns(UserWarning, match="unverified"):
            report.recover_pooled(path)


@pytest.mark.parametrize("name", ["whole", "energy"])
def test_a_recording_that_lost_antennas_is_refused(array, tmp_path, name):
    for kept in (1, 4):
        meta, samples = server(array, name)
        meta["global"]["core:num_channels"] = kept
        path = written(tmp_path, pair(without(meta, "core:sha512"), samples[:, :kept].tobytes()))
        with pytest.raises(InputError, match=f"channels = {kept}, but airpool:antennas = 6"):
            report.recover_pooled(path)


def test_a_cut_recording_says_so_everywhere(array, tmp_path):
    whole = server(array, "energy")[1]
    kept = len(whole) - 300
    (tmp_path / "cut.toml").write_text(
        f'rounds = 1\nsensors = 6\nsource = {{kind = "gaussian", size = {SIZE}}}\n'
        f'server.antennas = {ANTENNAS}\nschemes.energy.kind = "energy"\n'
    )
    with (
        mock.patch("airpool.support.trace.MAX_SERVER_SAMPLES", kept * ANTENNAS),
        mock.patch("airpool.report.page.save_all"),
        mock.patch("airpool.report.page._embedded", return_value=[]),
    ):
        status, printed = command("run", tmp_path / "cut.toml", "--out", tmp_path / "run")
    times = f"the first {kept * 75e-6:.4g} of {len(whole) * 75e-6:.4g} ms"
    assert (status, times in " ".join(printed.split())) == (0, True), printed
    assert times in (tmp_path / "run" / "report.html").read_text("utf-8")

    cut = airpool.load_results(tmp_path / "run")
    (meta, samples), path = server(cut, "energy"), server_path(cut, "energy")
    assert np.array_equal(samples, whole[:kept])
    assert meta["global"]["airpool:round_samples"] == len(whole)
    assert "airpool:round_samples" not in server(array, "energy")[0]["global"]
    sigmf.sigmffile.fromfile(str(path)).validate()
    status, printed = inspected(path)
    assert (status, "Frames found: 1" in printed) == (2, True)
    assert "cut short, since its round was too long" in " ".join(printed.split())
    assert not (path.parent / "seen" / "pooled.npy").exists()
