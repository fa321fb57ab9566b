"""`cdl-*` and `umi`, against TR 38.901 and Sionna's own use of the same draws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import airpool
from airpool import InputError
from airpool.phy.channel import clustered, sionna_draws
from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.settings import ChannelSettings
from airpool.simulation.running import workers
from airpool.simulation.running.diagnosis import simpler_cells
from tests.phy.channel_files import (
    RATE_HZ,
    SUBCARRIERS_HZ,
    array_errors_db,
    drawn_responses,
    said,
    sent_responses,
)
from tests.support import (
    ANALOG,
    PERFECT,
    assert_mean,
    assert_share,
    cell,
    decibels,
    in_new_process,
    scenario,
    simulated,
    study,
    table,
)

pytestmark = pytest.mark.slow

SMALL = {"channel.bank_size": 256}
UMI = SMALL | {"channel.model": "umi", "sensors": 8, "server.antennas": 4}
ALONE = SMALL | {"channel.model": "umi", "sensors": 4, "source.size": 96, "pooling": "average"}


def rice(k_factor):
    return stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(0.5 / (1 + k_factor)))


@pytest.mark.parametrize(
    ("letter", "first_db"), [("a", None), ("b", None), ("c", None), ("d", 13.3), ("e", 22.0)]
)
def test_cdl_has_the_delay_spread_and_the_k_factor_of_its_table(letter, first_db):
    keys = {"channel.model": f"cdl-{letter}", "channel.delay_spread_ns": 300}
    fading = cell(SMALL, keys).fading
    bank = clustered.cdl_bank(letter, 1, 256, ServerSettings(), 1).clusters
    power, delays = abs(bank.gains[0, :, 0]) ** 2, bank.delays[0, 0]
    centre = power.mean(axis=0) @ delays / power.mean(axis=0).sum()
    assert_mean(power.sum(axis=1), 1)
    assert_mean(power @ (delays - centre) ** 2, 1, slack=0.02)  # the tables are rounded
    spread = np.sqrt(power.mean(axis=0) @ (delays - centre) ** 2 / power.mean(axis=0).sum())
    assert fading.profile.rms_delay == pytest.approx(spread * 300e-9 * RATE_HZ, rel=0.03)
    k_factor = fading.profile.distribution.k_factor
    if first_db is None:
        assert k_factor == 0
    else:  # tables 7.7.1-4 and -5 give the first cluster a K-factor of 13.3 and 22 dB
        direct = k_factor / (1 + k_factor)
        assert_mean(power[:, 0], direct * (1 + 10 ** (-first_db / 10)))
        assert_mean((power[:, 0] - power[:, 0].mean()) ** 2, 2 * direct**2 / 10 ** (first_db / 10))
    h = drawn_responses(fading, 256)[0, :, 0, 37]
    assert stats.kstest(abs(h), rice(k_factor).cdf).pvalue > 1e-4
    assert stats.kstest(np.angle(h), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4


def test_cdl_turns_each_sensors_direct_path_to_its_direction():
    directions = [-50, 0, 20, 75]
    server = {"server.antennas": 4, "server.spacing_wavelengths": 0.4}
    keys = {"channel.model": "cdl-e", "sensors": 4, "server.directions_deg": directions}
    fade = cell(SMALL, keys, server).fading.draw([np.random.default_rng(1)] * 64, 4)
    first = fade.amplitudes[:, :, 0, 0].reshape(64, 4, 4)
    zenith = np.radians(99.6)  # of CDL-E's direct path, in table 7.7.1-5
    steps = 2 * np.pi * 0.4 * np.sin(zenith) * np.sin(np.radians(directions))
    errors = np.angle(
        first[..., 1:] * first[..., :1].conj() / np.exp(1j * np.outer(steps, [1, 2, 3]))
    )
    for each in errors.reshape(64, -1).T:
        assert_mean(each, 0)
    assert fade.directions_deg[:4].tolist() == directions


def test_cdl_without_directions_spreads_them_afresh_and_turns_the_clusters_along():
    fading = cell(SMALL, {"channel.model": "cdl-d", "server.antennas": 2}).fading
    fade = fading.draw([np.random.default_rng(each) for each in range(20)], 12)
    assert stats.kstest(fade.directions_deg, stats.uniform(-60, 120).cdf).pvalue > 1e-4
    assert (fade.directions_deg.reshape(20, 12).std(axis=0) > 10).all()
    step = fade.amplitudes[:, 1, 0, 0] / fade.amplitudes[:, 0, 0, 0]
    wanted = np.pi * np.sin(np.radians(98.5)) * np.sin(np.radians(fade.directions_deg))
    assert abs(np.angle(step / np.exp(1j * wanted))).max() < 0.3


def test_cdl_with_no_direct_path_is_sionnas_own_with_the_mean_ray_at_the_direction(sionna):
    models, antenna = sionna.channel.tr38901, ("single", "V", "omni", 3.5e9)
    arrays = models.Antenna(*antenna), models.AntennaArray(1, 3, *antenna)
    own = models.CDL("C", 1.0, 3.5e9, *arrays, "uplink")
    mean = np.angle(own.powers.numpy() @ np.exp(1j * own._aoa.numpy()[0, 0, 0]).sum(axis=1))
    bearing = np.float32([mean - np.radians(25), 0, 0])
    own = models.CDL("C", 1.0, 3.5e9, *arrays, "uplink", bs_orientation=bearing)
    sionna.config.seed = 5
    theirs = own(8, 1, 1.0)[0].numpy()[:, 0, :, 0, 0, :, 0]
    ours = sionna_draws.cdl_clusters("c", np.full((1, 8), 25.0), 3, 0.5, 5).gains[0]
    np.testing.assert_allclose(ours[:, 0], theirs[:, 1], atol=1e-4)  # theirs is centred
    np.testing.assert_allclose(ours[:, 1], theirs[:, 2], atol=1e-4)


def test_the_waveform_meets_sionnas_response_of_the_same_draw(sionna, monkeypatch):
    place = cell(PERFECT, UMI, {"link.snr_db": np.inf, "ofdm.cyclic_prefix": 128})
    fades, draw = [], place.fading.draw
    monkeypatch.setattr(place.fading, "draw", lambda *given: fades.append(draw(*given)) or fades[0])
    heard = sent_responses(place)
    point = scenario(ANALOG, UMI).points[0]
    clusters = clustered.umi_bank(point.channel, 8, 32, point.server, 1)[2].clusters
    a = fades[0].amplitudes[..., 0] * np.sqrt(place.radios.path_gains)[:, None, None]
    sizes, held = abs(a[:, None, 0]), abs(clusters.gains[:, :, 0])
    chosen = np.argmax(np.sum(sizes * held, axis=2) / np.linalg.norm(held, axis=2), axis=1)
    theirs = sionna.channel.cir_to_ofdm_channel(
        np.float32(SUBCARRIERS_HZ),
        np.complex64(a.swapaxes(0, 1)[None, None, :, :, None, :, None]),
        np.float32(clusters.delays[range(8), chosen][None, None]),
    )
    assert (array_errors_db(heard, theirs.numpy()[0, 0, :, :, 0, 0].swapaxes(0, 1)) < -45).all()


def test_umi_drops_sensors_as_tr_38901_says():
    settings = ChannelSettings(model="umi", cell_radius_m=400)
    ground, drop, bank = clustered.umi_bank(settings, 256, 1, ServerSettings(antennas=2), 3)
    flat, seen, ghz = abs(ground), drop.line_of_sight, 3.5
    direct, breakpoint_m = np.hypot(flat, 8.5), 4 * 9 * 0.5 * 3.5e9 / 299792458
    near = 32.4 + 21 * np.log10(direct) + 20 * np.log10(ghz)  # table 7.4.1-1
    far = near + 19 * np.log10(direct) - 9.5 * np.log10(breakpoint_m**2 + 8.5**2)
    clear = np.where(flat < breakpoint_m, near, far)
    hidden = np.maximum(clear, 22.4 + 35.3 * np.log10(direct) + 21.3 * np.log10(ghz))
    np.testing.assert_allclose(drop.path_loss_db, np.where(seen, clear, hidden), atol=1e-3)
    chance = np.minimum(18 / flat + np.exp(-flat / 36) * (1 - 18 / flat), 1)  # table 7.4.2-1
    assert_share(seen.sum(), 256, chance.mean())
    assert stats.kstest(flat**2, stats.uniform(100, 400**2 - 100).cdf).pvalue > 1e-4
    assert stats.kstest(np.angle(ground, deg=True), stats.uniform(-60, 120).cdf).pvalue > 1e-4
    # Table 7.5-6. Few sensors stand within a correlation distance of another.
    octaves = np.log10(1 + ghz)
    assert_mean(drop.shadowing_db[~seen] ** 2, 7.82**2)
    assert_mean(drop.shadowing_db[seen] ** 2, 4**2)
    assert_mean(np.log10(drop.delay_spread_s[~seen]), -0.24 * octaves - 6.83)
    assert_mean(np.log10(drop.delay_spread_s[seen]), -0.24 * octaves - 7.14)
    assert_mean(decibels(bank.clusters.k_factors[seen]), 9)
    assert not bank.clusters.k_factors[~seen].any()


def test_umis_rays_have_the_offsets_of_tr_38901_and_a_users_sionna_keeps_its_own(
    sionna, monkeypatch
):
    models, rays = sionna.channel.tr38901, []
    antenna = models.Antenna("single", "V", "omni", 3.5e9)
    scenario = models.UMiScenario(3.5e9, "low", antenna, antenna, "uplink")
    own, draw = models.RaysGenerator(scenario)._ray_offsets.numpy(), models.RaysGenerator.__call__
    monkeypatch.setattr(
        models.RaysGenerator, "__call__", lambda *given: rays.append(draw(*given)) or rays[-1]
    )
    sionna_draws.umi_clusters(np.array([60 + 20j]), np.array([np.inf]), 3.5e9, 1, 1, 0.5, 1)
    table = [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551]
    # Table 7.5-6 gives a cluster's spread at the mast and at the sensor, with no line of sight.
    for angles, spread_deg in (rays[0].aoa, 10), (rays[0].aod, 22):
        phasors = np.exp(1j * angles.numpy().reshape(-1, 20))
        offsets_deg = np.angle(phasors / phasors.mean(axis=1, keepdims=True), deg=True)
        expected = np.sort(np.r_[table, np.negative(table)])
        assert abs(np.sort(offsets_deg) / spread_deg - expected).max() < 1e-4
    assert models.RaysGenerator(scenario)._ray_offsets.numpy().tolist() == own.tolist()


def test_umi_keeps_its_drop_and_fades_anew_in_each_round():
    place, point = cell(UMI, {"link.power_dbm": 10}), scenario(ANALOG, UMI).points[0]
    ground, drop, bank = clustered.umi_bank(point.channel, 8, 32, point.server, 1)
    losses_db = drop.path_loss_db + drop.shadowing_db
    arriving_db = place.link.snr_db + decibels(place.radios.budget * place.radios.path_gains)
    np.testing.assert_allclose(arriving_db, 10 - losses_db - (-174 + 70 + 4), atol=1e-6)
    np.testing.assert_allclose(
        place.medium.propagation_delays, np.hypot(abs(ground), 8.5) * RATE_HZ / 299792458
    )
    h = drawn_responses(place.fading, 8, rounds=200)[..., 37]
    assert len(np.unique(abs(h[:, :, 0]).round(12))) == 200 * 8
    assert 0 < drop.line_of_sight.sum() < 8
    for sensor, k_factor in enumerate(bank.clusters.k_factors):
        assert_mean(abs(h[:, sensor, 0]) ** 2, 1)
        variance = (1 + 2 * k_factor) / (1 + k_factor) ** 2  # of a Rice fade's power
        assert place.fading.profile.distribution.gains[sensor].var() == pytest.approx(
            variance, rel=0.02
        )
        assert_mean(abs(h[:, sensor, 0]), rice(k_factor).mean())
        if k_factor:
            first = bank.clusters.gains[sensor, :, :, 0]
            step = np.exp(1j * np.pi * np.sin(np.radians(bank.directions_deg[sensor, 0])))
            assert_mean(np.angle(first[:, 1] / first[:, 0] / step), 0)


def test_more_sensors_and_antennas_keep_the_drop_and_another_seed_does_not():
    large = cell(UMI).fading
    same = cell(UMI, {"server.antennas": 1}).fading
    np.testing.assert_allclose(
        drawn_responses(same, 8), drawn_responses(large, 8)[:, :, :1], atol=1e-5
    )
    fewer, other = cell(ALONE).fading.sites, cell(ALONE, {"seed": 2}).fading.sites
    assert losses_db(fewer) == pytest.approx(losses_db(large.sites)[:4], abs=1e-3)
    assert not np.isclose(losses_db(other), losses_db(fewer)).any()


def losses_db(sites):
    return sites.loss_db - decibels(sites.path_gains)


def test_umi_honours_directions_and_a_forced_line_of_sight():
    server = ServerSettings(directions_deg=(-80, 5, 30))
    settings = ChannelSettings(model="umi", cell_radius_m=2000, line_of_sight=True)
    ground, drop, _ = clustered.umi_bank(settings, 3, 1, server, 1)
    assert np.angle(ground, deg=True) == pytest.approx([-80, 5, 30])
    assert drop.line_of_sight.all()


def test_a_users_sionna_seed_and_precision_are_left_alone_and_change_nothing(sionna):
    def drawn():
        return sionna_draws.cdl_clusters("a", np.zeros((1, 2)), 1, 0.5, 9).gains

    plain = drawn()
    sionna.config.seed = 4
    expected = sionna.config.tf_rng.normal([3]).numpy()
    sionna.config.seed, sionna.config.precision = 4, "double"
    try:
        assert drawn().tolist() == plain.tolist()
        assert (sionna.config.seed, sionna.config.precision) == (4, "double")
    finally:
        sionna.config.precision = "single"
    assert sionna.config.tf_rng.normal([3]).numpy().tolist() == expected.tolist()


def test_rounds_are_the_same_on_any_workers_and_in_any_batch(monkeypatch):
    keys = ANALOG | ALONE | {"rounds": 70, "schemes.air.alpha": 1}
    one, prepared = table(keys), study(keys)
    pd.testing.assert_frame_equal(table(keys, workers=2), one, check_exact=True)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    pd.testing.assert_frame_equal(table(keys, workers=2), one, check_exact=True)
    # As on a cluster's worker, which is sent the study and never calls Sionna.
    monkeypatch.setattr(clustered, "umi_bank", None)
    shipped = pickle.loads(pickle.dumps(prepared))
    assert simulated(shipped, 3, 1)["mse"][0] == simulated(prepared, 0, 6)["mse"][3]


def test_the_error_budget_keeps_the_sensors_where_they_are():
    place, point = cell(ALONE), scenario(ANALOG, ALONE).points[0]
    for simpler in simpler_cells(point, place):
        gains = simpler.radios.path_gains
        assert gains / gains.min() == pytest.approx(place.radios.path_gains)


def test_other_models_import_neither_sionna_nor_tensorflow():
    code = (
        "import sys, airpool; airpool.phy.draw_taps(airpool.phy.Ofdm(), 2, 1, model='tdl-a');"
        "print(sorted(sys.modules.keys() & {'sionna', 'tensorflow'}))"
    )
    assert in_new_process(code).strip() == "[]"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel.speed_mps": 3}, "does not move"),
        ({"channel.model": "cdl-b", "channel.speed_mps": 3}, "does not move"),
        ({"channel.carrier_hz": 1e8}, "0.5 to 100 GHz"),
        ({"link.distance_m": 300}, "link.distance_m has no effect"),
        ({"link.path_loss_exponent": 3}, "link.path_loss_exponent has no effect"),
        ({"link.truncation": 0}, "infinite power"),
        ({"channel.bank_size": 10**7}, "over the limit"),
        ({"channel.file_geometry": True}, 'needs model = "file"'),
    ],
)
def test_what_cannot_hold_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        cell(ALONE, keys)


def test_idle_keys_are_told_of():
    assert not cell(ALONE).fading.warnings
    warnings = cell(
        ALONE, {"server.correlation": 0.5, "channel.delay_spread_ns": 30}
    ).fading.warnings
    assert said(warnings, "server.correlation has no effect")
    assert said(warnings, "channel.delay_spread_ns has no effect")
    assert said(cell({"channel.cell_radius_m": 50}).fading.warnings, "cell_radius_m has no effect")
    with pytest.raises(InputError, match="need a scenario"):
        airpool.phy.draw_taps(airpool.phy.Ofdm(), 2, 1, model="umi")
