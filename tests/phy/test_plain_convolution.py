"""The sum in frequency is held to the plain convolution, for every key that shapes the medium."""

from dataclasses import replace
from typing import Literal, get_args, get_origin
from unittest import mock

import numpy as np
import pytest

from airpool.phy.air import cyclic_uplink
from airpool.phy.rf import RfSettings
from airpool.phy.transmitter import Transmitter
from airpool.simulation.scenario.schema import TABLES
from airpool.support.streams import Streams
from tests.simulation.test_any_scenario import drawn_keys
from tests.support import cell, decibels, noise

# A value for each key that is no choice among words. Those choices come from the schema itself.
VALUES = {
    "ofdm": {
        "fft_size": 512,
        "subcarriers": 101,
        "cyclic_prefix": 9,
        "subchannels": 3,
        "bandwidth_hz": 2e7,
        "channel_spacing_hz": 15e6,
        "preset": "802.11a",
    },
    "link": {"snr_db": 35, "distance_m": list(np.linspace(30, 300, 12)), "truncation": 0.3},
    "channel": {"delay_spread_ns": 400, "k_factor_db": -10, "carrier_hz": 28e9, "speed_mps": 0.1},
    "server": {"antennas": 3, "correlation": 0.7, "directions_deg": 20, "spacing_wavelengths": 2},
    "sync": {
        "oscillator_ppm": 80,
        "baseline_ms": 5,
        "residual_cfo_hz": 5,
        "jitter_ns": 150,
        "turnaround_us": 500,
        "downlink_gain_db": 10,
    },
    "rf": {
        "backoff_db": 12,
        "smoothness": 9,
        "oversampling": 2,
        "am_pm_deg": 5,
        "aclr_limit_db": 30,
        "clip_db": 5,
        "window_samples": 8,
        "carrier_leakage_db": -30,
        "linewidth_hz": 0.1,
        "phase_noise_deg": 0.5,
        "pll_bandwidth_hz": 1e3,
        "iq_gain_db": 0.05,
        "iq_phase_deg": 0.2,
        "gain_error_db": 1,
        "dac_bits": 10,
        "adc_bits": 20,
        "headroom_db": 15,
    },
}
# These only scale the SNR, or need files or Sionna, whose channels are taps like any others.
UNTRIED_KEYS = {
    *(
        f"link.{key}"
        for key in ("power_dbm", "path_loss_exponent", "reference_loss_db", "noise_figure_db")
    ),
    *(
        f"channel.{key}"
        for key in ("path", "file_geometry", "cell_radius_m", "line_of_sight", "bank_size")
    ),
}
UNTRIED_MODELS = {"file", "umi", *(f"cdl-{letter}" for letter in "abcde")}


def single_changes():
    for table, values in VALUES.items():
        for key, field in TABLES[table].model_fields.items():
            if get_origin(field.annotation) is Literal:
                words = set(get_args(field.annotation)) - {field.default} - UNTRIED_MODELS
                yield from ((f"{table}.{key}", word) for word in sorted(words))
            elif f"{table}.{key}" not in UNTRIED_KEYS:
                yield f"{table}.{key}", values.get(key)


def compare_paths(keys):
    """Compare a payload's samples and meters on both paths, and say if the fast one was taken."""
    heard, meters, used = [], [], []
    for plain in (False, True):
        place = cell(keys, {"plain_convolution": plain})
        frames, air = place.open_rounds([Streams(("paths", number)) for number in range(2)])
        shape = 2, place.radios.sensors, 9, place.radios.ofdm.subcarriers
        grids = noise(np.random.default_rng(1), *shape, variance=place.radios.budget)
        frames.estimate()
        with mock.patch.object(cyclic_uplink, "transmit", wraps=cyclic_uplink.transmit) as fast:
            heard.append(frames.send(grids))
        meters.append([[*each.payload_energy, each.peak_ratio() or 0] for each in air.meters])
        used.append(fast.called)
    assert not used[1]
    errors = np.mean(abs(heard[0] - heard[1]) ** 2, axis=-1) / np.mean(abs(heard[1]) ** 2)
    # A sample at the edge between two of an ADC's levels may fall to either side.
    assert decibels(errors.max() + 1e-30) < (-85 if keys.get("rf.adc_bits", 24) > 16 else -30), keys
    np.testing.assert_allclose(*meters, rtol=1e-4)
    return used[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("key", "value"), list(single_changes()))
def test_no_key_makes_the_two_paths_differ(key, value):
    assert value is not None, f"a new key needs a value in VALUES: {key}"
    needs = {"server.antennas": 2} if key.startswith("server.") else {}
    compare_paths(needs | {key: value})


@pytest.mark.slow
def test_the_two_paths_agree_in_random_scenarios(tmp_path):
    used = []
    for seed in range(40):
        keys = drawn_keys(seed, tmp_path)
        keys["sensors"] = len(keys["weights"])
        used.append(compare_paths(keys))
    assert 8 <= sum(used) < len(used)


def test_a_new_impairment_of_the_transmitter_turns_the_shortcut_off():
    class Later(RfSettings):
        carrier_leak_db: float | None = None

    radios = cell().radios
    for settings, cyclic in ((Later(), True), (Later(carrier_leak_db=-30), False)):
        assert Transmitter(replace(radios, rf=settings)).keeps_symbols_cyclic == cyclic
