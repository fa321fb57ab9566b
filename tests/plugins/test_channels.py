import numpy as np
import pytest
from scipy import special

import airpool
from airpool import InputError
from tests.phy.channel_files import array_errors_db, response, said, sent_responses
from tests.support import ANALOG, DIGITAL, PERFECT, SIGMAS, cell, rounds, row, standard_error, table

AVERAGE = {"pooling": "average", "rounds": 20}


class Echo(airpool.Channel):
    """Two paths of any common delay and size; the second lies between samples and may move."""

    kind = "echo"
    echo_ns: float = 130.0

    def draw(self, sensors, rng):
        delays_s = 5e-6 * rng.random((sensors, 1)) + [0, 1e-9 * self.echo_ns]
        return np.tile([3e-5, 1.5e-5j], (sensors, 1)), delays_s, [0, self.doppler_hz]


class Flat(airpool.Channel):
    kind = "flat"

    def draw(self, sensors, rng):
        return rng.normal(size=(sensors, 1, 2)) @ [1, 1j], 0


@pytest.mark.slow
@pytest.mark.parametrize("speed_mps", [0, 30])
def test_the_waveform_meets_the_paths_that_were_drawn(speed_mps):
    keys = {"channel.model": "echo", "channel.echo_ns": 210, "channel.speed_mps": speed_mps}
    place = cell(PERFECT, keys, {"sensors": 1, "link.snr_db": float("inf")})
    frames, _ = next(rounds(place, 1))
    # Each symbol is then one pulse, just after its prefix.
    heard = frames.send(np.ones((1, 1, 40, 192)))[0, 0]
    doppler_hz, times_s = speed_mps * 3.5e9 / 299792458, 75e-9 * (288 * np.arange(40)[:, None] + 32)
    turns = doppler_hz * times_s - airpool.phy.Ofdm().frequencies_hz * 210e-9
    exact = 2 + 1j * np.exp(2j * np.pi * turns)
    np.testing.assert_allclose(
        heard / np.vdot(exact, heard) * np.vdot(exact, exact), exact, atol=0.02
    )
    assert np.mean(abs(heard[0]) ** 2) == pytest.approx(1, abs=0.02)
    assert place.link.radios.doppler_hz == pytest.approx(doppler_hz)


def test_its_budget_and_truncation_are_those_of_the_closed_form():
    keys = {"channel.model": "flat", "rounds": 600, "source.size": 192}
    assert cell(keys).link.radios.budget == pytest.approx(special.exp1(0.05), rel=0.06)
    result = row(PERFECT, ANALOG, AVERAGE, keys)
    assert abs(result.truncated + np.expm1(-0.05)) < SIGMAS * standard_error(result, "truncated")
    assert result.over_budget == 0


@pytest.mark.slow
def test_it_runs_in_closed_loop_with_its_keys_checked_and_swept():
    keys = {
        "channel.model": " Echo",
        "sweep.channel.echo_ns": [40, 400],
        "output.error_budget": True,
    }
    results = table(ANALOG, DIGITAL, AVERAGE, keys, {"rounds": 6})
    known = table(ANALOG, DIGITAL, AVERAGE, keys, {"rounds": 6}, PERFECT)
    assert (results.mse < 2.5 * known.mse).all()
    assert (results.lost.fillna(0) == 0).all()
    with pytest.raises(InputError, match=r"did you mean channel\.echo_ns"):
        cell({"channel.model": "echo", "channel.echo_us": 1})


@pytest.mark.parametrize(
    ("drawn", "message"),
    [
        (np.ones((12, 2)), "must return gains and delays_s"),
        ((np.ones(2), [0, 1e-7]), r"gains must have the shape \[sensors = 12, paths\]"),
        ((np.ones((12, 2)), [0, 1e-7, 2e-7]), "delays_s must be real, and"),
        ((np.full((12, 1), np.nan), 0), "NaN"),
        ((np.ones((12, 2)), [0, 300]), "unit of the delays"),
    ],
)
def test_a_bad_draw_names_the_model_and_its_line(drawn, message):
    class Bad(airpool.Channel):
        kind = "bad"

        def draw(self, sensors, rng):
            return drawn

    with pytest.raises(InputError, match=f"channel bad: .*{message}.*`return drawn`"):
        cell({"channel.model": "bad"})


def test_a_speed_is_refused_where_no_path_moves():
    with pytest.raises(InputError, match="do not move"):
        cell({"channel.model": "flat", "channel.speed_mps": 3})


class TwoWaves(airpool.Channel):
    kind = "two-waves"

    def draw(self, sensors, rng, server):
        waves = server.steering([10, -35]).T * [3, 1j]
        return np.tile(waves, (sensors, 1, 1)), [1e-6, 1.21e-6]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("antennas", [1, 3])
def test_a_draw_that_takes_the_server_reaches_every_antenna(antennas):
    keys = {"channel.model": "two-waves", "sensors": 2, "link.snr_db": np.inf}
    place = cell(PERFECT, keys, {"server.antennas": antennas, "server.spacing_wavelengths": 0.6})
    waves = np.exp(2j * np.pi * 0.6 * np.outer(range(antennas), np.sin(np.radians([10, -35]))))
    true = response(waves * [3, 1j], np.array([0, 2.1e-7]))
    true /= np.sqrt(np.mean(abs(true[0]) ** 2))
    assert array_errors_db(sent_responses(place), np.array([true, true])).max() < -35
    assert not place.fading.warnings


def test_several_antennas_need_an_axis_of_that_length():
    class Pair(airpool.Channel):
        kind = "pair"

        def draw(self, sensors, rng):
            return np.ones((sensors, 2, 1)), 0

    with pytest.raises(InputError, match=r"channel flat: .*no axis of antennas"):
        cell({"channel.model": "flat", "server.antennas": 2})
    with pytest.raises(InputError, match="antennas = 3"):
        cell({"channel.model": "pair", "server.antennas": 3})
    place = cell({"channel.model": "pair", "server.antennas": 2, "server.correlation": 0.5})
    assert said(place.fading.warnings, "server.correlation has no effect")
