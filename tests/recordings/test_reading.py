import hashlib
import wave

import numpy as np
import pytest
import sigmf

from airpool import InputError
from airpool.recordings.frames import find_frames
from airpool.recordings.levels import clipped_samples
from airpool.support.iq_files.reading import read_recording
from tests.recordings import signals
from tests.recordings.spellings import (
    ARCHIVES,
    DATATYPES,
    byte_levels,
    damaged,
    encoded,
    metadata,
    pair,
    respelt,
    written,
)

SAMPLES = byte_levels(np.random.default_rng(1), 200)
DATA = encoded(SAMPLES, "cf32_le")
RAW = {
    "cf32_le": ["cf32", "fc32", "cfile"],
    "ci16_le": ["ci16", "cs16", "sc16"],
    "ci8": ["cs8", "ci8", "sc8"],
    "cu8": ["cu8"],
}


def test_every_legal_spelling_of_sigmf_gives_the_same_recording(tmp_path):
    meta = metadata(annotations=[{"sample_start": 30, "sample_count": 9, "label": "burst"}])
    for seed in range(200):
        path, keywords = respelt(np.random.default_rng(seed), tmp_path / str(seed), meta, SAMPLES)
        read = read_recording(path, **keywords)
        assert read.samples.tolist() == SAMPLES.tolist(), seed
        assert [(each.label, each.start, each.count) for each in read.annotations] == [
            ("burst", 30, 9)
        ]
        assert (read.sample_rate_hz, read.warnings) == (20e6, ())


@pytest.mark.parametrize("datatype", RAW)
def test_every_spelling_of_raw_iq_gives_the_same_samples(tmp_path, datatype):
    for name in RAW[datatype]:
        for file, given in ((f"x.{name}", None), (f"x.{name.upper()}", None), ("x.cu8", name)):
            path = written(tmp_path, {file: encoded(SAMPLES, datatype)})
            assert read_recording(path, given, 1e6).samples.tolist() == SAMPLES.tolist()


@pytest.mark.parametrize("datatype", DATATYPES)
def test_what_the_sigmf_package_writes_is_read_as_it_reads_it(tmp_path, datatype):
    path = written(tmp_path, {"x.sigmf-data": encoded(SAMPLES, datatype)})
    about = metadata(datatype)["global"]
    theirs = sigmf.SigMFFile(data_file=str(path), global_info=about)
    theirs.add_capture(0)
    theirs.archive(str(tmp_path / "packed.sigmf"))
    ours = read_recording(tmp_path / "packed.sigmf")
    assert ours.samples.tolist() == theirs.read_samples().tolist()
    assert ours.intact


def test_a_recording_opens_by_the_name_of_either_file(tmp_path):
    written(tmp_path, pair(metadata(), DATA))
    meta = metadata(captures=[{"sample_start": 0, "header_bytes": 8}], dataset="y.cf32")
    written(tmp_path, pair(meta, bytes(8) + DATA, "y"))
    for name in ("x", "x.sigmf-meta", "x.sigmf-data", "y.sigmf-meta", "y.cf32"):
        assert read_recording(tmp_path / name).samples.tolist() == SAMPLES.tolist()


@pytest.mark.parametrize("archive", ARCHIVES)
def test_a_damaged_archive_gives_its_own_samples_or_an_input_error(tmp_path, archive):
    rng, other = np.random.default_rng(2), encoded(SAMPLES[::-1], "cf32_le")
    files = pair(metadata(sha512=hashlib.sha512(DATA).hexdigest()), DATA)
    path = written(tmp_path, pair(metadata(), other, "a") | files, archive)
    whole, refused = path.read_bytes(), 0
    for _ in range(100):
        path.write_bytes(damaged(rng, whole))
        with pytest.raises(InputError):  # damage must not hide that there are two
            read_recording(path)
        try:
            samples = read_recording(path, member="x").samples
        except InputError:
            refused += 1
        else:
            assert samples.tolist() == SAMPLES.tolist()
    assert refused > 20


def test_damaged_files_give_frames_or_an_input_error(tmp_path):
    rng, heard = np.random.default_rng(3), signals.ten_frames(20)[300:1000] / 4
    captures = [{"sample_start": start, "header_bytes": 4} for start in (5, 105)]
    data = encoded(heard, "cf32_le")
    files = pair(
        metadata(captures=captures, dataset="x.bin", offset=5, num_channels=1),
        bytes(4) + data[:800] + bytes(4) + data[800:],
    ) | {"raw.cf32": data, "raw.cs8": encoded(heard, "ci8")}
    for name, content in files.items():
        outcomes = set()
        for _ in range(40):
            written(tmp_path, files | {name: damaged(rng, content)})
            try:
                read = read_recording(tmp_path / name, None, 20e6 if "raw" in name else None)
                assert 0 <= clipped_samples(read) <= len(read.samples)
                outcomes.add(len(find_frames(read, "802.11a").frames.starts))
            except InputError:
                outcomes.add("refused")
        assert {1, "refused"} <= outcomes <= {0, 1, "refused"}


HEADED = [{"sample_start": start, "header_bytes": 8} for start in (0, 500)]


@pytest.mark.parametrize(
    ("meta", "data", "cause"),
    [
        (metadata("rf32_le"), DATA, "real samples"),
        (metadata("cf16_le"), DATA, "'cf16_le' is none of SigMF's"),
        (metadata(num_channels=2), DATA, "num_channels = 2; choose with --channel from 0 to 1"),
        (metadata(offset=-1), DATA, "core:offset"),
        (metadata(sample_rate=None), DATA, "pass --sample-rate"),
        (metadata(), DATA[:-3], "cut short"),
        (metadata(), b"", "no samples"),
        (metadata(), DATA + b"\xff" * 8, "sample 200 is not a finite"),
        (metadata(captures=HEADED), DATA, "cut short"),
        (metadata(captures=HEADED[::-1]), DATA, "out of order"),
        (metadata(trailing_bytes=8000), DATA, "cut short"),
        (metadata(dataset="../x.bin"), DATA, "beside the metadata"),
        (metadata(), None, "'x.sigmf-data' is not beside"),
        (metadata(metadata_only=True), None, "core:metadata_only"),
        ({"global": metadata()["global"] | {"airpool:format_version": 3}}, DATA, "upgrade"),
        ({"global": {}}, DATA, "core:datatype: field required"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sigmf_that_cannot_be_read_is_refused_by_name(tmp_path, meta, data, cause):
    files = {name: content for name, content in pair(meta, data).items() if content is not None}
    with pytest.raises(InputError, match=cause):
        read_recording(written(tmp_path / "in", files))


@pytest.mark.parametrize(
    ("meta", "keywords", "cause"),
    [
        (metadata(sha512="0" * 128), {}, "do not match core:sha512"),
        (metadata(annotations=[{"sample_start": 150, "sample_count": 51}]), {}, "cut short"),
        (metadata(captures=[{"sample_start": 201}]), {}, "cut short"),
        (metadata(extensions=[{"name": "packed", "optional": False}]), {}, "ignores: packed"),
        (metadata(), {"sample_rate_hz": 1e6}, "overrides its core:sample_rate of 20000000"),
        (metadata(), {"iq_format": "cs8"}, "--format is ignored"),
    ],
)
def test_what_is_doubtful_is_read_with_a_warning(tmp_path, meta, keywords, cause):
    read = read_recording(written(tmp_path, pair(meta, DATA)), **keywords)
    assert read.samples.tolist() == SAMPLES.tolist()
    assert [cause in warning for warning in read.warnings] == [True]


def test_captures_that_count_from_the_file_despite_an_offset_are_placed_and_said_to_be(tmp_path):
    captures = [{"sample_start": start, "header_bytes": 8} for start in (0, 100)]
    meta = metadata(captures=captures, offset=30, dataset="x.bin")
    read = read_recording(
        written(tmp_path, pair(meta, bytes(8) + DATA[:800] + bytes(8) + DATA[800:]))
    )
    assert read.samples.tolist() == SAMPLES.tolist()
    assert "below core:offset" in read.warnings[0]


def test_an_archive_of_several_recordings_asks_which(tmp_path):
    path = written(
        tmp_path, pair(metadata(), DATA, "a/x") | pair(metadata(), DATA, "b/x"), ".sigmf"
    )
    for member, problem in ((None, "2 recordings"), ("x", "2 recordings"), ("y", "no recording")):
        with pytest.raises(InputError, match=f"holds {problem}.* --member from a/x, b/x$"):
            read_recording(path, member=member)


def test_other_files_are_not_taken_for_raw_iq(tmp_path):
    np.save(tmp_path / "x.npy", SAMPLES)
    with wave.open(str(tmp_path / "x.wav"), "wb") as sound:
        sound.setparams((2, 2, 20_000_000, 0, "NONE", ""))
        sound.writeframes(encoded(SAMPLES, "ci16_le"))
    written(tmp_path, {"x.sigmf-collection": b"{}  ", "x.gz": b"1234"})
    causes = {
        "npy": "numpy file",
        "wav": "WAV file",
        "sigmf-collection": "a collection",
        "gz": "tar",
    }
    for suffix, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_recording(tmp_path / f"x.{suffix}", "ci16", 20e6)
