"""Grant-free digital access meets its target of block errors, within the budget."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import airpool
from airpool.mac.digital.grant_free import planning
from airpool.mac.digital.grant_free.budget import BudgetPacker, packer_within_budget
from airpool.mac.digital.grant_free.tiles import Tiling, laid_out
from airpool.mac.digital.packets import MAX_BLOCK_BYTES, FixedPacker
from airpool.phy.modem.block_codes import BlockCode
from airpool.support.errors import InputError
from tests.support import AWGN, DIGITAL, PERFECT, SIGMAS, row, scenario, simulated, study, table

FREE = DIGITAL | {"schemes.qam.access": "grant-free", "link.snr_db": 6}
FREE |= {"source.size": 16, "schemes.qam.bits": 4}
LONGER, ARRAY = {"source.size": 75}, {"server.antennas": 8}
TDL = {"channel.model": "tdl-c", "channel.delay_spread_ns": 300}
NEAR_FAR = {"link.distance_m": [300, 280, 250, 220, 200, 170, 150, 120, 100, 80, 60, 40]}
REFERENCE = {"schemes.formula": {"kind": "digital-paper", "bits": 4}}
SYMBOL_MS = 0.0216


def rounds_of(count, *layers):
    prepared = study(FREE, {"rounds": count}, *layers)
    return simulated(prepared, 0, count), prepared.fitted(0, "qam")


def assert_at_most(samples, most):
    assert samples.mean() <= most + SIGMAS * samples.std(ddof=1) / np.sqrt(len(samples))


def test_12_sensors_send_64_bits_in_three_symbols_after_one_beacon():
    seen, _ = rounds_of(8)
    assert seen["payload_ms"] == pytest.approx(3 * SYMBOL_MS)
    assert seen["latency_ms"].max() < 0.142
    for column in ("pilots_ms", "feedback_ms", "acquisition_ms"):
        assert not seen[column].any()
    assert (seen["evm_db"] < 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "target"),
    [
        ({}, 0.3),
        ({"source.size": 24}, 0.01),
        (LONGER, 0.1),
        (LONGER, 0.003),
        (LONGER | PERFECT, 0.03),
        (LONGER | {"csi.mode": "perfect"}, 0.03),
        (LONGER | {"channel.model": "awgn", "link.snr_db": 0}, 0.03),
        (LONGER | AWGN | {"link.snr_db": -5}, 0.03),
        (LONGER | TDL, 0.03),
        (LONGER | NEAR_FAR, 0.03),
        ({"link.distance_m": [3000] + [30] * 11}, 0.01),
        (NEAR_FAR | {"rf.backoff_db": 8, "sync.jitter_ns": 10, "ofdm.subchannels": 4}, 0.03),
        (LONGER | ARRAY, 0.03),
        (LONGER | ARRAY | TDL, 0.03),
        (LONGER | ARRAY | NEAR_FAR, 0.03),
        (LONGER | ARRAY | {"channel.model": "awgn"}, 0.03),
        (LONGER | {"sync.residual_cfo_hz": 700}, 0.03),
        (LONGER | {"rf.adc_bits": 4, "rf.linewidth_hz": 20}, 0.03),
        ({"channel.speed_mps": 30, "source.size": 200}, 0.03),
        ({"channel.selectivity": "subchannel"}, 0.03),
        ({"sensors": 1, "source.size": 400}, 0.03),
        ({"sensors": 40}, 0.03),
        ({"sensors": 40, "source.size": 48} | ARRAY, 0.03),
    ],
)
def test_the_target_is_met_and_every_sensor_keeps_to_its_budget(keys, target):
    count = int(min(40 / target, 6000)) // keys.get("sensors", 12) + 40
    seen, fitted = rounds_of(count, keys, {"schemes.qam.target_bler": target})
    assert not fitted.warnings
    assert_at_most(seen["bler"], target)
    for power in seen["power"][:, 0].T:
        assert_at_most(power, 1)
    assert seen["power"].mean(axis=0).max() > 0.97 or "rf.backoff_db" in keys  # which compresses


@pytest.mark.slow
@pytest.mark.parametrize("modes", [PERFECT, {}])
def test_a_finely_divided_burst_is_not_much_safer_than_its_target(modes):
    seen, _ = rounds_of(100, modes, {"source.size": 400, "schemes.qam.target_bler": 0.1})
    assert 0.04 < seen["bler"].mean() < 0.125


@pytest.mark.slow
def test_rehearsals_catch_a_model_that_is_far_too_hopeful(monkeypatch):
    monkeypatch.setattr(planning, "_MARGIN_DB", -4.0)
    seen, _ = rounds_of(100, LONGER)
    assert seen["bler"].mean() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 8])
def test_long_packets_take_ldpc_blocks_and_are_ranged(antennas):
    keys = {"source.size": 2048, "schemes.qam.bits": 6, "server.antennas": antennas}
    seen, fitted = rounds_of(12, keys)
    assert_at_most(seen["bler"], 0.01)
    assert "LDPC" in " ".join(fitted.notes)
    assert seen["acquisition_ms"].all()


@pytest.mark.slow
def test_streams_and_cancellation_shorten_the_burst():
    keys = ARRAY | {"source.size": 200, "rounds": 2}
    alone, six = table(FREE, keys, {"sweep.schemes.qam.streams": [1, 6]}).itertuples()
    linear = row(FREE, keys, {"schemes.qam.streams": 6, "schemes.qam.cancellation": False})
    assert (alone.streams, six.streams) == (1, 6)
    assert (
        row(FREE, keys).payload_ms <= six.payload_ms < min(alone.payload_ms / 2, linear.payload_ms)
    )


@pytest.mark.slow
def test_far_sensors_get_more_of_the_burst():
    shares = rounds_of(2, NEAR_FAR, LONGER)[1].scheme._access._burst.plan.shares
    elements = {share.sensors.item(): share.elements for share in shares}
    assert elements[0] > elements[4] > elements[11]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"pooling": "average"},
        {"pooling": "hybrid", "hybrid_alpha": 3},
        {"pooling": "weighted", "weights": list(range(-3, 9))},
        {"schemes.qam.senders": 5, "schemes.formula.senders": 5},
    ],
)
def test_a_round_has_the_quantisers_error_unless_a_block_failed(keys):
    prepared = study(FREE, REFERENCE, {"schemes.qam.target_bler": 0.3, "rounds": 32}, keys)
    seen = simulated(prepared, 0, 32)
    whole = seen["bler"][:, 0] == 0
    assert whole.any()
    np.testing.assert_array_equal(*seen["mse"][whole].T)
    assert whole.all() or (np.diff(seen["mse"][~whole]) != 0).any()
    np.testing.assert_allclose(seen["bler"][:, 0], (seen["lost"] + seen["undetected"])[:, 0])


def test_an_undetected_error_reaches_the_score(monkeypatch):
    decode = BlockCode.decode

    def misled(self, *arguments):
        blocks, passed = decode(self, *arguments)
        return blocks ^ np.uint8(0x88), np.ones_like(passed)

    monkeypatch.setattr(BlockCode, "decode", misled)
    real, formula = table(FREE, REFERENCE, AWGN, {"rounds": 4}).itertuples()
    assert (real.lost, real.bler, real.undetected) == (0, 1, 1)
    assert real.mse > 10 * formula.mse


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"schemes.qam.target_bler": 0.3},
        LONGER | ARRAY | {"schemes.qam.streams": 6, "schemes.qam.target_bler": 0.3},
        {"sensors": 15, "csi.mode": "perfect", "source.size": 120},
        {"sync.downlink_gain_db": -20, "output.error_budget": True},
    ],
)
def test_results_do_not_depend_on_the_batch(keys):
    prepared = study(FREE, keys)
    assert prepared.fitted(0, "qam").batch_rounds >= 7
    together, alone = simulated(prepared, 0, 7), [simulated(prepared, n, 1) for n in range(7)]
    np.testing.assert_equal(together, {k: np.concatenate([a[k] for a in alone]) for k in alone[0]})


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("qam", "rate"), [(16, 0.5), (4, None), (None, 0.25), (1024, 0.93)])
def test_a_stated_modulation_and_rate_are_kept(qam, rate):
    keys = {"schemes.qam.qam": qam, "schemes.qam.code_rate": rate}
    _, fitted = rounds_of(2, {key: value for key, value in keys.items() if value})
    for share in fitted.scheme._access._burst.plan.shares:
        assert qam in (None, 2**share.code.order)
        assert rate is None or share.code.symbols == np.ceil(75 / (share.code.order * rate))


@pytest.mark.slow
def test_an_unreachable_target_is_warned_of():
    seen, fitted = rounds_of(40, {"link.snr_db": -8})
    assert "fail to synchronise" in fitted.warnings[0]
    assert (seen["bler"] >= seen["missed"] - 1e-9).all()
    assert seen["missed"].mean() > 0.05


def test_keys_that_cannot_apply_are_noted_or_refused():
    idle = {"schemes.qam.retransmissions": 2, "csi.pilot_symbols": 2}
    assert "ignores csi.pilot_symbols, retransmissions." in rounds_of(2, AWGN, idle)[1].notes[-1]
    scheduled = {"schemes.qam.access": "scheduled", "schemes.qam.target_bler": 0.1}
    assert "ignores target_bler" in rounds_of(2, AWGN, scheduled)[1].notes[-1]
    with pytest.raises(InputError, match="needs a sounding and a grant"):
        scenario(FREE, {"schemes.qam.senders": 4, "schemes.qam.select_by": "channel"})


@pytest.mark.slow
def test_concatenation_is_exact_on_a_clean_link():
    keys = {"source.kind": "paper-synthetic", "pooling": "concatenation", "rounds": 30}
    keys |= {"schemes.qam": {"kind": "digital", "access": "grant-free", "bits": 16}}
    result = airpool.run(airpool.load_scenario(keys | AWGN), workers=1).table.iloc[0]
    assert result.mse < 1e-3
    assert result.agreement == 1


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["average", "max"])
def test_open_link_pools_the_sensors_that_it_heard(pooling):
    scheme = {"kind": "digital", "access": "grant-free", "bits": 12, "target_bler": 0.2}
    link = airpool.open_link(airpool.load_scenario({"schemes": {"it": scheme}, "pooling": pooling}))
    rng, heard = np.random.default_rng(0), []
    for _ in range(12):
        result = link.aggregate(vectors := rng.standard_normal((6, 40)))
        arrived = vectors[result.heard]
        exact = arrived.mean(axis=0) if pooling == "average" else arrived.max(axis=0)
        np.testing.assert_allclose(result.value, exact, atol=0.005)
        heard.append(result.heard)
    assert 0.6 < np.mean(heard) < 1


@pytest.mark.slow
def test_the_traced_round_shows_its_constellations():
    keys = ARRAY | {"schemes.qam.streams": 3, "rounds": 2}
    arrays = study(FREE, keys).simulator(0).traces()["qam"].arrays
    distances = abs(arrays["equalised_points"][:, None] - arrays["ideal_points"]).min(axis=1)
    assert len(arrays["raw_points"]) == len(distances)
    assert np.median(distances) < 0.2
    assert sorted(arrays["team"]) == [0, 1, 2]


@given(
    symbols=st.integers(1, 9),
    bands=st.integers(1, 8),
    pilots=st.integers(0, 2),
    members=st.lists(st.integers(1, 3), min_size=1, max_size=4),
)
def test_pilots_and_data_use_every_element_once(symbols, bands, pilots, members):
    tiling = Tiling(symbols, 1 + symbols // 4, bands, pilots, 1.0)
    room = symbols * 201 - sum(members) * tiling.pilots_each
    counts = np.random.default_rng(room).multinomial(room, np.ones(len(members)) / len(members))
    segments = list(laid_out(tiling, 201, np.array(members), counts))
    assert sum(length for length, _ in segments) == symbols
    for length, places in segments:
        used = np.concatenate([each.ravel() for own in places for each in own])
        assert np.sort(used).tolist() == list(range(length * 201))
        assert [own.pilots.shape for own in places] == [(n, bands * pilots) for n in members]
    assert (np.sum([[len(own.data) for own in each] for _, each in segments], 0) == counts).all()


@given(size=st.integers(1, 12000), bits=st.integers(1, 12), unlike_calibration=st.booleans())
def test_a_budgeted_packet_gives_back_every_level_that_it_holds(size, bits, unlike_calibration):
    rng = np.random.default_rng(size)
    levels = np.minimum(rng.geometric(0.6, (9, 2, size)) - 1, 2**bits - 1).astype(np.uint32)
    sent = rng.integers(2**bits, size=levels.shape, dtype="u4") if unlike_calibration else levels
    packer = BudgetPacker(levels, bits, 0.02)
    blocks, intact = packer.pack(sent), np.ones((9, 2, packer.blocks), bool)
    assert blocks.shape[-1] <= MAX_BLOCK_BYTES
    back, known = packer.unpack(blocks, intact)
    assert (back[known] == sent[known]).all()
    assert unlike_calibration or known.mean() > 0.8
    assert not packer.unpack(blocks, ~intact)[1].any()
    assert (
        packer.unpack(rng.integers(256, size=blocks.shape, dtype="u1"), intact)[0].max() < 2**bits
    )


def test_a_budget_is_near_the_entropy_and_is_used_only_where_it_pays():
    draws = np.random.default_rng(0).random((400, 1000))
    sparse, even = (draws < 0.05).astype(np.uint32), (draws < 0.5).astype(np.uint32)
    packer = packer_within_budget(sparse[:200], 1, 0.01)
    entropy = -1000 * (0.05 * np.log2(0.05) + 0.95 * np.log2(0.95))
    assert entropy < packer.block_bits < 1.2 * entropy
    _, known = packer.unpack(packer.pack(sparse[200:]), np.ones((200, 1), bool))
    assert 0.003 < 1 - known.mean() < 0.02
    assert isinstance(packer_within_budget(even, 1, 0.01), FixedPacker)


@pytest.mark.slow
def test_the_tuned_design_codes_sparse_levels_and_counts_what_did_not_fit_as_lost():
    keys = {"source.size": 400}
    for name in ("qam", "formula"):
        keys |= {f"schemes.{name}.design": "tuned", f"schemes.{name}.bits": 1}
    seen = simulated(study(FREE, REFERENCE, keys, {"schemes.qam.target_bler": 0.003}), 0, 64)
    assert seen["bits_per_feature"][0, 0] < 0.8
    whole = (seen["lost"] + seen["undetected"])[:, 0] == 0
    assert whole.any()
    np.testing.assert_array_equal(*seen["mse"][whole].T)
    assert (seen["lost"] > seen["bler"]).any()
