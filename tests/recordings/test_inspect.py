import json
from unittest import mock

import numpy as np
import pytest
from scipy.signal import resample, resample_poly

import airpool
from airpool import InputError
from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.recordings.frames import find_frames
from airpool.recordings.levels import clipped_samples, without_dc
from airpool.support.iq_files.reading import read_recording
from airpool.support.iq_files.recording import Recording
from tests.recordings import signals
from tests.recordings.signals import STARTS, ten_frames
from tests.recordings.spellings import encoded, metadata, pair, written
from tests.support import DIGITAL, SIGMAS, command, noise, scenario


def held(samples, sample_rate_hz=20e6):
    return Recording("test", samples.astype(np.complex64), sample_rate_hz, "cf32_le")


def inspected(path, *options):
    with mock.patch("airpool.report.inspection.save_figure"):  # which takes most of the time
        status, printed = command("inspect", path, "--out", path.parent / "seen", *options)
    assert status == 0, printed
    return json.loads((path.parent / "seen" / "frames.json").read_text()), printed


def assert_ten_frames(starts, offsets_hz, snr_db):
    error_hz = signals.offset_error_hz(snr_db)
    assert list(starts) == pytest.approx(STARTS, abs=0.25)
    assert list(offsets_hz) == pytest.approx([30e3] * 10, abs=SIGMAS * error_hz)
    assert np.mean(offsets_hz) == pytest.approx(30e3, abs=SIGMAS * error_hz / 10**0.5)


def with_headers(samples):
    captures = [{"sample_start": start, "header_bytes": 16} for start in (0, 10_000)]
    data = b"".join(b"\x55" * 16 + encoded(part, "ci16_le") for part in np.split(samples, [10_000]))
    return pair(metadata("ci16_le", captures, dataset="headers.bin"), data)


@pytest.mark.parametrize(
    ("snr_db", "files"),
    [
        pytest.param(40, lambda x: {"x.cf32": encoded(x, "cf32_le")}, id="quiet gaps"),
        pytest.param(5, lambda x: {"x.cf32": encoded(x + 1, "cf32_le")}, id="DC offset"),
        pytest.param(5, lambda x: {"x.cs8": encoded(x / 6, "ci8")}, id="HackRF"),
        pytest.param(5, lambda x: {"x.cu8": encoded(x / 6 - (1 + 1j) / 256, "cu8")}, id="RTL-SDR"),
        pytest.param(5, lambda x: with_headers(x / 8), id="headers"),
    ],
)
def test_every_frame_has_its_start_and_offset(tmp_path, snr_db, files):
    found, printed = inspected(
        written(tmp_path, files(ten_frames(snr_db))), "--sample-rate", "20e6"
    )
    starts, offsets_hz = zip(*(each.values() for each in found["frames"]), strict=True)
    assert_ten_frames(starts, offsets_hz, snr_db)
    assert "Frames found: 10 (802.11a" in printed
    assert "Warning" not in printed


TIMES = np.arange(20_500)


@pytest.mark.parametrize(
    "offset",
    [30 - 40j, 0.05j, np.where(TIMES < 9800, 1, -2j), 1 + 0.5j * TIMES / len(TIMES)],
    ids=["strong", "faint", "step", "drift"],
)
def test_a_dc_offset_moves_no_frame(offset):
    frames = find_frames(held(ten_frames(20) + offset)).frames
    assert_ten_frames(frames.starts, frames.offsets_hz, 20)


def test_a_dc_offset_is_measured_and_a_recording_with_none_is_left_alone(tmp_path):
    clean = ten_frames(20)
    path = written(tmp_path, {"x.cf32": encoded(clean + 2j, "cf32_le")})
    found, printed = inspected(path, "--sample-rate", "20e6")
    assert found["dc_offset_db"] == pytest.approx(10 * np.log10(4 / clean.var()), abs=0.05)
    assert f"DC offset of +{found['dc_offset_db']:.1f} dB" in printed
    assert without_dc(clean)[1] is None
    assert (without_dc(clean)[0] == clean).all()


@pytest.mark.parametrize("scale", [1e-30, 1e14])
def test_the_unit_of_the_samples_does_not_matter(scale):
    frames = find_frames(held(ten_frames(20) * scale)).frames
    assert_ten_frames(frames.starts, frames.offsets_hz, 20)


@pytest.mark.parametrize(
    ("datatype", "low", "high", "shift"),
    [
        ("ci8", -1, 127 / 128, 0),
        ("cu8", -1, 127 / 128, 0),
        ("ci8", -1, 127 / 128, 1.2),  # on one side only
        ("ci16_le", -2048 / 2**15, 2047 / 2**15, 0),  # twelve bits in sixteen
        ("cf32_le", -0.5, 0.5, 0),
    ],
)
def test_clipped_samples_are_counted(tmp_path, datatype, low, high, shift):
    values = np.rint(ten_frames(30).view(np.float32) * 64) / 128
    for gain, clips in ((1.0, True), (0.25, False)):
        wanted = (values * (0.5 if shift else 1) + shift / 2) * gain * -low
        limited = np.clip(wanted, low, high).astype(np.float32).view(np.complex64)
        path = written(tmp_path, pair(metadata(datatype), encoded(limited, datatype)))
        step = 0 if datatype == "cf32_le" else (-low - high) / 2
        count = ((wanted <= low + step) | (wanted >= high - step)).reshape(-1, 2).any(axis=1).sum()
        found, printed = inspected(path)
        assert (count > 0, found["clipped_samples"]) == (clips, count)
        assert (f"Warning: {count:,} samples" in printed) == clips


def test_weak_noise_silence_and_repeated_frames_do_not_clip():
    rng = np.random.default_rng(1)
    repeated = np.tile(signals.wifi_frame(rng), 30)
    for samples in (np.round(noise(rng, 9000, variance=0.5)), np.zeros(99), repeated):
        assert clipped_samples(held(samples)) == 0


@pytest.mark.parametrize(
    ("name", "clock_hz", "rate_hz"),
    [
        ("802.11p", 10e6, 10e6),
        ("802.11p", 10e6, 12.5e6),
        ("802.11p", 10e6, 20e6),
        ("802.11a", 20e6, 25e6),
        ("802.11a", 20e6, 40e6),
    ],
)
def test_the_clock_tells_802_11p_from_802_11a(name, clock_hz, rate_hz):
    rng, starts = np.random.default_rng(2), np.array([401, 3002, 5603])
    sent = [signals.wifi_frame(rng, rate_hz / clock_hz) for _ in starts]
    search = find_frames(held(signals.on_air(rng, sent, starts, 8000, 30, -9e4 / rate_hz), rate_hz))
    assert (search.frames.name, search.others) == (name, {})
    assert search.frames.starts == pytest.approx(starts, abs=0.2)
    assert search.frames.offsets_hz == pytest.approx(
        [-9e4] * 3, abs=SIGMAS * signals.offset_error_hz(30)
    )


def test_a_beacon_of_another_waveform_is_found_through_the_extension(tmp_path):
    waveform = {"bandwidth_hz": 1e6, "fft_size": 64, "subcarriers": 48, "cyclic_prefix": 16}
    beacon = np.pad(preamble.beacon(Ofdm(OfdmSettings(**waveform)), 20e3).samples, 50)
    sent = resample(beacon, len(beacon) * 9 // 5)  # 1.33 to 2.4 MS/s
    heard = signals.on_air(np.random.default_rng(5), [sent] * 2, [10, 910], 2000, 30, 15 / 2400)
    meta = metadata("cu8", sample_rate=2.4e6)
    meta["global"] |= {"airpool:ofdm": waveform, "airpool:largest_offset_hz": 20e3}
    path = written(tmp_path, pair(meta, encoded(heard / 4, "cu8")))
    frames = find_frames(read_recording(path)).frames
    assert frames.starts == pytest.approx([100, 1000], abs=0.2)
    assert frames.offsets_hz == pytest.approx([15e3] * 2, abs=100)


def test_frames_of_a_second_kind_are_mentioned(tmp_path):
    rng = np.random.default_rng(3)
    sent = [signals.wifi_frame(rng, each) for each in (1, 2, 1)]
    heard = signals.on_air(rng, sent, [100, 1500, 4000], 5000, 25)
    path = written(tmp_path, pair(metadata(offset=70), encoded(heard, "cf32_le")))
    assert "--preamble 802.11p lists them" in inspected(path)[1]
    found, printed = inspected(path, "--preamble", "802.11p")
    assert [each["start_sample"] for each in found["frames"]] == pytest.approx([1500], abs=0.2)
    assert (found["first_sample"], "add its core:offset, 70," in printed) == (70, True)


def test_when_nothing_is_found_it_says_what_was_tried(tmp_path):
    path = written(tmp_path, {"x.dat": encoded(noise(np.random.default_rng(4), 5000) / 6, "cu8")})
    found, printed = inspected(path, "--format", "cu8", "--sample-rate", "4e6")
    assert found["frames"] == []
    assert "airpool (13.33 MS/s, FFT 256): 0 found within ±208 kHz" in printed
    assert "802.11a (20 MS/s, FFT 64): not tried" in printed
    assert "802.11p (10 MS/s, FFT 64): 0 found within ±312 kHz" in printed
    assert "8.125 MHz are wider than the recording" in printed
    with pytest.raises(InputError, match=r"802\.11p at 10 MS/s.*in hertz"):
        find_frames(read_recording(path, "cu8", 20))
    for length in (1, 2, 200):
        tried = find_frames(held(np.ones(length))).tried
        assert all("longer than the recording" in line for line in tried[:2])


@pytest.mark.slow
def test_inspect_reads_raw_iq_with_an_offset_at_another_rate(tmp_path):
    airpool.run(scenario(DIGITAL, {"rounds": 1, "output.figures": False}), tmp_path)
    frame = np.fromfile(tmp_path / "iq" / "1-qam-server.sigmf-data", np.complex64)
    samples = resample_poly(np.concatenate([np.zeros(500), frame, frame]), 3, 2)
    (samples * np.exp(2j * np.pi * 61e3 * np.arange(len(samples)) / 20e6)).astype(
        np.complex64
    ).tofile(tmp_path / "x.cf32")
    assert "--sample-rate" in command("inspect", tmp_path / "x.cf32")[1]
    assert (
        command(
            "inspect", tmp_path / "x.cf32", "--sample-rate", "20e6", "--out", tmp_path / "seen"
        )[0]
        == 0
    )
    frames = json.loads((tmp_path / "seen" / "frames.json").read_text())["frames"]
    assert [frame["start_sample"] for frame in frames] == pytest.approx(
        [750, 750 + 1.5 * len(frame)], abs=0.5
    )
    assert [frame["offset_hz"] for frame in frames] == pytest.approx([61e3] * 2, abs=50)


def test_inspect_finds_real_wifi_packets(outside_data, tmp_path):
    capture = outside_data / "reference" / "wifi_captures" / "6mbps.dat"
    status, printed = command(
        "inspect", capture, "--format", "ci16", "--sample-rate", "20e6", "--out", tmp_path
    )
    assert (status, "Frames found: 20 (802.11a" in printed) == (0, True)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"spectrum", "timing", "offset"}
