import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airpool.mac.digital import ofdma
from airpool.mac.digital.packets import MAX_BLOCK_BYTES, EntropyPacker, FixedPacker
from airpool.mac.digital.quantiser import Quantiser
from airpool.pooling.functions import Pooling
from tests.support import AWGN, DIGITAL, PERFECT, row, study, table

REFERENCE = {"schemes.formula.kind": "digital-paper"}


@pytest.mark.parametrize(("snr_db", "formula_ms"), [(6, 23.00), (10, 18.64), (16, 14.48)])
def test_the_payload_is_within_35_percent_of_the_papers_formula(snr_db, formula_ms):
    keys = {"source.size": 17911, "ofdm.cyclic_prefix": 0, "link.snr_db": snr_db, "rounds": 3}
    real, formula = table(AWGN, DIGITAL, REFERENCE, keys).itertuples()
    assert formula.latency_ms == pytest.approx(formula_ms, abs=0.006)
    assert 1.0 < real.payload_ms / formula.latency_ms < 1.35
    assert real.mse == formula.mse


@pytest.mark.slow_after_first
@pytest.mark.parametrize("modes", [PERFECT, {}])
@pytest.mark.parametrize("sensors", [1, 5, 12, 13, 31, 200])
def test_any_number_of_sensors_delivers_every_bit(sensors, modes):
    real, formula = table(modes, DIGITAL, REFERENCE, {"sensors": sensors, "rounds": 2}).itertuples()
    assert real.mse == formula.mse
    assert 1 < real.payload_ms / formula.payload_ms < 2.2


def test_retransmissions_rescue_blocks_and_count_as_air_time():
    keys = {
        "schemes.qam.qam": 256,
        "schemes.qam.code_rate": 0.9,
        "rounds": 4,
        "sweep.schemes.qam.retransmissions": [0, 4],
    }
    once, again = table(AWGN, DIGITAL, keys).itertuples()
    assert once.bler == again.bler == once.lost == 1
    assert again.lost == 0
    assert again.payload_ms > 1.15 * once.payload_ms
    assert once.mse == pytest.approx(0.32, abs=0.05)  # the variance of the maximum: nothing came


def test_a_sensor_that_never_gets_through_is_left_out_of_the_pool():
    features = np.array([[1, 8, 3], [5, 2, 3], [9, 5, 3]], np.float32)
    known, usual = (
        np.array([[1, 1, 0], [1, 1, 0], [0, 1, 0]], bool),
        np.full((3, 3), 0.5, np.float32),
    )
    assert Pooling("max").of_those_known(features, known, usual, usual[0] + 1).tolist() == [
        5,
        8,
        1.5,
    ]
    assert Pooling("average").of_those_known(features, known, usual, usual[0] + 1).tolist() == [
        3,
        5,
        1.5,
    ]
    flat = row(
        PERFECT, DIGITAL, {"channel.delay_spread_ns": 0, "link.truncation": 0.3, "rounds": 10}
    )
    assert flat.lost == pytest.approx(flat.truncated)
    assert flat.lost > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"sync.residual_cfo_hz": 300},
        {"sync.jitter_ns": 100, "sync.jitter_per": "burst"},
        {"rf.linewidth_hz": 20},
        {"rf.adc_bits": 4},
        {"channel.speed_mps": 3},
    ],
)
def test_the_receiver_tracks_or_adapts_and_loses_nothing(keys):
    usual, impaired = (
        row(DIGITAL, {"rounds": 8, "source.size": 2048}, each) for each in ({}, keys)
    )
    assert impaired.lost == 0
    assert impaired.payload_ms < 1.5 * usual.payload_ms


@pytest.mark.slow
def test_the_tuned_link_sends_near_the_entropy_of_its_levels():
    keys = {"schemes.qam.design": "tuned", "schemes.qam.bits": 2, "source.size": 8000, "rounds": 3}
    tuned, plain = row(DIGITAL, keys), row(DIGITAL, keys, {"schemes.qam.design": "paper"})
    assert tuned.bits_per_feature < 1.5
    assert tuned.mse < plain.mse / 2
    assert tuned.payload_ms < 0.75 * plain.payload_ms


@pytest.mark.slow
@given(sensors=st.integers(1, 30), subcarriers=st.integers(30, 200), seed=st.integers(0, 99))
def test_places_are_disjoint_usable_and_enough(sensors, subcarriers, seed):
    rng = np.random.default_rng(seed)
    needs, usable = rng.integers(1, 400, sensors), rng.random((sensors, subcarriers)) > 0.1
    elements, symbols = ofdma.allocate(needs / needs.sum(), usable, needs, seed, 4096)
    assert [len(own) for own in elements] == needs.tolist()
    assert len(np.unique(np.concatenate(elements))) == needs.sum()
    assert np.concatenate(elements).max() // subcarriers == symbols - 1
    assert all(usable[k, own % subcarriers].all() for k, own in enumerate(elements))


def test_equal_shares_are_interleaved_across_the_band():
    elements, symbols = ofdma.allocate(
        np.full(12, 1 / 12), np.ones((12, 192), bool), np.full(12, 16), 0, 9
    )
    assert symbols == 1
    assert all(set(np.diff(np.sort(own))) <= {11, 12, 13, 23, 1} for own in elements)


@given(bits=st.integers(1, 32), high=st.floats(1e-3, 1e3), signed=st.booleans())
def test_the_quantiser_is_within_half_a_step_and_clips(bits, high, signed):
    low = -high * signed
    quantiser, values = (
        Quantiser.spanning(bits, low, high),
        np.linspace(low, high, 500, dtype=np.float32),
    )
    error = abs(quantiser.values(quantiser.levels(values)) - values)
    assert error.max() <= (high - low) / (2**bits - 1) / 2 + 1e-6 * high
    assert quantiser.levels(np.float32([low - high, 3 * high])).tolist() == [0, 2**bits - 1]


def assert_blocks_stand_alone(packer, levels, rng):
    blocks = packer.pack(levels)
    assert blocks.shape[1] <= MAX_BLOCK_BYTES
    back, known = packer.unpack(blocks, np.ones(len(blocks), bool))
    assert known.all()
    assert (back == levels).all()
    intact = np.arange(len(blocks)) != rng.integers(len(blocks))
    blocks[~intact] ^= 0x5A
    back, known = packer.unpack(blocks, intact)
    assert (back[known] == levels[known]).all()
    assert known.mean() == pytest.approx(intact.mean(), abs=0.2)


@given(size=st.integers(1, 9000), bits=st.integers(1, 32))
def test_fixed_blocks_round_trip_and_stand_alone(size, bits):
    rng = np.random.default_rng(size)
    assert_blocks_stand_alone(
        FixedPacker(size, bits), rng.integers(2**bits, size=size, dtype=np.uint32), rng
    )


@given(size=st.integers(1, 3000), widest=st.integers(0, 32))
def test_each_dimension_may_have_its_own_width(size, widest):
    rng = np.random.default_rng(size)
    widths = rng.integers(widest + 1, size=size)
    levels, packer = rng.integers(2**widths, size=(2, 3, size)), FixedPacker(size, widths)
    blocks = packer.pack(levels.astype(np.uint32))
    assert blocks.shape[-1] <= MAX_BLOCK_BYTES
    assert packer.block_bits <= widths.sum() / packer.blocks + max(widest, 1)
    intact = rng.random((2, 3, packer.blocks)) < 0.7
    blocks[~intact] ^= 0x5A
    back, known = packer.unpack(blocks, intact)
    assert (back[known] == levels[known]).all()
    assert (known.all(axis=-1) == intact.all(axis=-1)).all()
    assert (known.any(axis=-1) == intact.any(axis=-1)).all()


def test_levels_are_packed_lowest_bit_first_with_no_gaps():
    packer = FixedPacker(4, np.array([3, 0, 7, 1]))
    assert packer.block_bits == 11
    assert packer.pack(np.uint32([0b101, 0, 0b1100110, 1])).tolist() == [[0b00110101, 0b111]]


@pytest.mark.parametrize("bits", [33, -1, 2.0, np.array([1, 2]), np.array([1, 2, 40])])
def test_impossible_widths_are_refused(bits):
    with pytest.raises(ValueError, match=r"whole number|from 0 to 32"):
        FixedPacker(3, bits)


@given(size=st.integers(1, 70000), bits=st.integers(1, 12), unlike_calibration=st.booleans())
def test_entropy_coded_blocks_round_trip_and_stand_alone(size, bits, unlike_calibration):
    rng = np.random.default_rng(size)
    levels = np.minimum(rng.geometric(0.6, (9, size)) - 1, 2**bits - 1).astype(np.uint32)
    sent = rng.integers(2**bits, size=size, dtype=np.uint32) if unlike_calibration else levels[0]
    assert_blocks_stand_alone(EntropyPacker(levels[1:], bits), sent, rng)


def test_entropy_coding_comes_close_to_the_entropy():
    shares = np.array([0.8, 0.12, 0.06, 0.02])
    levels = np.random.default_rng(1).choice(4, (20, 50000), p=shares).astype(np.uint32)
    bits = 8 * EntropyPacker(levels[1:], 2).pack(levels[0]).size / 50000
    assert bits == pytest.approx(-shares @ np.log2(shares), rel=0.04)


def test_block_errors_count_only_what_was_sent():
    keys = {
        "channel.delay_spread_ns": 0,
        "link.truncation": 0.3,
        "rounds": 10,
        "schemes.qam.code_rate": 0.2,
    }
    result = row(PERFECT, DIGITAL, keys)
    assert result.bler == 0 < result.lost


@pytest.mark.slow
def test_a_slowly_moving_channel_is_sounded_often_enough():
    keys = {"source.size": 17911, "rounds": 4, "sweep.channel.speed_mps": [0, 0.25]}
    still, slow = table(DIGITAL, keys).itertuples()
    assert slow.latency_ms < 1.15 * still.latency_ms


@pytest.mark.slow
def test_burst_jitter_beyond_the_prefix_gives_finite_results():
    result = row(
        DIGITAL,
        {"sync.jitter_ns": 2500, "sync.jitter_per": "burst", "source.size": 96, "rounds": 30},
    )
    assert 0 < result.lost < 1
    assert np.isfinite([result.mse, result.latency_ms]).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "tracked"),
    [
        ({}, False),
        ({"server.antennas": 2}, False),
        ({"sync.residual_cfo_hz": 300}, True),
        ({"sync.jitter_ns": 5, "sync.jitter_per": "burst"}, True),
        ({"source.size": 4096, "schemes.qam.bits": 6}, True),  # longer than its rehearsals
    ],
)
def test_a_closed_loop_sends_tracking_pilots_only_where_it_needs_them(keys, tracked):
    short = {"schemes.qam.bits": 1, "source.size": 512, "link.snr_db": 6, "rounds": 2}
    plans = study(DIGITAL, short, keys).fitted(0, "qam").scheme._access.plans
    assert [plan.tracking.spacing > 0 for plan in plans] == [tracked] * 2
