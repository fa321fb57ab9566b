"""Time airpool and Sionna on the same work and the same cores, and check that they agree.

Sionna runs under XLA at the best of several batch sizes. The two sides alternate, and each time
is the least of its repeats, since other load on the machine only ever adds. A repeat of the analog
round lasts a few seconds on either side.
"""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import (
    CORES,
    PERFECT,
    hardware,
    print_table,
    seconds,
    seconds_per_round,
    table,
    timed_rounds,
)

import airpool
from airpool import phy

SENSORS, SIZE, TAPS, REPEATS = 12, 17911, 8, 3
SIONNA_ROUNDS = 256  # in a repeat
MOVING = "closed-loop analog, TDL-C at 3 m/s, 8 dB of back-off"
SATURATION, OVERSAMPLING = 0.75 * 10**0.8, 4
ROUND = {"source.kind": "gaussian", "channel.delay_spread_ns": 80}  # which has eight taps
OFDM, RNG = phy.Ofdm(), np.random.default_rng(1)
USED = 128 + np.rint(OFDM.frequencies_hz * 256 / OFDM.sample_rate_hz).astype(int)  # Sionna's bins

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
import sionna.phy as sionna  # noqa: E402
import tensorflow as tf  # noqa: E402


def noise(*shape: int) -> Any:
    return RNG.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(
        0.5**0.5
    )


def compiled(function: Callable[..., Any], *inputs: Any) -> Callable[[], Any]:
    graph, tensors = tf.function(function, jit_compile=True), [tf.constant(each) for each in inputs]
    graph(*tensors)
    return lambda: graph(*tensors).numpy()


def sionna_air(symbols: int, antennas: int = 1) -> Callable[..., Any]:
    """[batch, sensors, 1, symbols, 256] and taps [batch, antennas, sensors, 8] to the server's
    grids [batch, antennas, symbols, 256]."""
    length = symbols * (OFDM.fft_size + OFDM.cyclic_prefix)
    modulate, demodulate = sionna.ofdm.OFDMModulator(32), sionna.ofdm.OFDMDemodulator(256, 0, 32)
    channel = sionna.channel.ApplyTimeChannel(length, TAPS)

    def air(grid: Any, taps: Any, variance: Any) -> Any:
        shape = (grid.shape[0], 1, antennas, SENSORS, 1, length + TAPS - 1, TAPS)
        held = tf.broadcast_to(taps[:, None, :, :, None, None], shape)
        return demodulate(channel(modulate(grid), held, variance))[:, 0]

    return air


def sionna_round(antennas: int) -> Callable[[], float]:
    """Seconds a round over a few seconds, at the best batch size."""
    symbols = -(-SIZE // OFDM.subcarriers)
    grid, taps = np.zeros((8, SENSORS, 1, symbols, 256), "F"), noise(8, antennas, SENSORS, TAPS)
    grid[..., USED] = noise(8, SENSORS, 1, symbols, 192)
    air = sionna_air(symbols, antennas)
    for theirs, own in zip(air(grid[:1], taps[:1], 0.0).numpy()[0], taps[0], strict=True):
        heard = phy.apply_channel(OFDM.modulate(grid[0, :, 0][..., USED]), own)
        np.testing.assert_allclose(OFDM.demodulate(heard), theirs[:, USED], atol=1e-3)
    batches = {n: compiled(air, grid[:n], taps[:n], np.float32(0.1)) for n in (1, 2, 4, 8)}
    rounds = SIONNA_ROUNDS // antennas
    return lambda: min(
        sum(seconds(run) for _ in range(rounds // n)) / rounds for n, run in batches.items()
    )


def analog() -> list[list[str]]:
    """Sionna's round is the ideal one in every row."""
    theirs = {antennas: sionna_round(antennas) for antennas in (1, 8)}
    with tempfile.TemporaryDirectory() as folder:
        runs = {name: keys for name, keys in timed_rounds(Path(folder)).items() if "analog" in name}
        del runs[MOVING]
        runs["ideal analog, 8 antennas"] = runs["ideal analog"] | {"server.antennas": 8}
        runs["ideal analog, 8 antennas"]["rounds"] //= 4
        measures = theirs | {name: partial(seconds_per_round, keys) for name, keys in runs.items()}
        times = np.min([[each() for each in measures.values()] for _ in range(REPEATS)], axis=0)
    best = dict(zip(measures, times, strict=True))
    return [
        compared(name, best[keys.get("server.antennas", 1)], best[name])
        for name, keys in runs.items()
    ]


def rapp(samples: Any) -> Any:
    """The amplifier in TensorFlow: interpolate by FFT, compress, and cut back to the band."""
    size, half = samples.shape[-1], samples.shape[-1] // 2
    spectrum = tf.signal.fft(samples)
    gap = tf.zeros((*samples.shape[:-1], (OVERSAMPLING - 1) * size), tf.complex64)
    fine = tf.signal.ifft(tf.concat([spectrum[..., :half], gap, spectrum[..., half:]], -1))
    drive = (tf.math.real(fine) ** 2 + tf.math.imag(fine) ** 2) * (OVERSAMPLING**2 / SATURATION)
    gain = tf.math.rsqrt(tf.sqrt(1 + drive**2))
    wide = tf.signal.fft(tf.complex(tf.math.real(fine) * gain, tf.math.imag(fine) * gain))
    return tf.signal.ifft(tf.concat([wide[..., :half], wide[..., -half:]], -1))


def sionna_moving_round() -> Callable[[], float]:
    """Seconds for a payload through Rapp's amplifier and TDL-C at 3 m/s, at the best batch size.

    Sionna draws its taps once a symbol and holds them, which is far faster than its usual draw for
    every sample. It is spared beacons, pilots and all work on the features.
    """
    symbols, length, rate = -(-SIZE // OFDM.subcarriers), 288, OFDM.sample_rate_hz
    model = sionna.channel.tr38901.TDL("C", 80e-9, 3.5e9, min_speed=3.0, max_speed=3.0)
    first, last = sionna.channel.time_lag_discrete_time_channel(rate, float(model.delays[-1]))
    first, last = int(first), int(last)
    modulate = sionna.ofdm.OFDMModulator(32)
    demodulate = sionna.ofdm.OFDMDemodulator(256, first, 32)
    channel = sionna.channel.ApplyTimeChannel(symbols * length, last - first + 1)

    def air(grid: Any, variance: Any) -> Any:
        rounds, steps = grid.shape[0], symbols + 1
        gains, delays = model(rounds * SENSORS, steps, rate / length)
        taps = sionna.channel.cir_to_time_channel(rate, gains, delays, first, last)
        taps = tf.reshape(taps, (rounds, 1, 1, SENSORS, 1, steps, -1))
        held = tf.repeat(taps, length, axis=5)[..., : symbols * length + last - first, :]
        return demodulate(channel(rapp(modulate(grid)), held, variance))

    grid = np.zeros((2, SENSORS, 1, symbols, 256), "F")
    grid[..., USED] = noise(2, SENSORS, 1, symbols, 192)
    burst = OFDM.modulate(grid[0, :, 0][..., USED]).ravel()[None]
    amplified = rapp(burst).numpy()
    wanted = burst * np.vdot(burst, amplified) / np.vdot(burst, burst)
    evm_db = 20 * np.log10(np.linalg.norm(amplified - wanted) / np.linalg.norm(wanted))
    gaussian = {"source.kind": "gaussian", "channel.model": "awgn", "pooling": "average"}
    keys = gaussian | PERFECT | {"schemes.air.kind": "analog", "rf.backoff_db": 8, "rounds": 4}
    assert abs(table(keys | {"source.size": SIZE}).tx_evm_db[0] - evm_db) < 0.5
    sionna.config.seed = 1
    batches = {n: compiled(air, grid[:n], np.float32(0.1)) for n in (1, 2)}
    return lambda: min(sum(seconds(run) for _ in range(8 // n)) / 8 for n, run in batches.items())


def moving() -> list[list[str]]:
    theirs = sionna_moving_round()
    with tempfile.TemporaryDirectory() as folder:
        keys = timed_rounds(Path(folder))[MOVING] | {"rounds": 780}
        times = np.min([[theirs(), seconds_per_round(keys)] for _ in range(REPEATS)], axis=0)
    return [compared(MOVING, *times)]


def emissions() -> None:
    """What measuring the emissions adds to a whole run of the default length, in CPU time."""

    def cpu_s(keys: dict[str, Any]) -> float:
        scenario, before = airpool.load_scenario(keys), sum(os.times()[:4])
        airpool.run(scenario, workers=1)
        return sum(os.times()[:4]) - before

    def rows(folder: Path) -> Iterator[list[str]]:
        for work, keys in timed_rounds(folder).items():
            keys = keys | {"rounds": 200, "output.figures": False}
            repeats = 15 if "analog" in work and work != MOVING else 4
            both = keys | {"output.emission_rounds": 0}, keys
            off, on = np.min([[cpu_s(each) for each in both] for _ in range(repeats)], axis=0)
            yield [work, str(keys["rounds"]), f"{off:.2f} s", f"{100 * (on / off - 1):+.1f} %"]

    with tempfile.TemporaryDirectory() as folder:
        print_table(["work", "rounds", "without emissions", "with them"], rows(Path(folder)))


def compared(work: str, theirs_s: float, ours_s: float) -> list[str]:
    return [work, f"{1e3 * theirs_s:.1f} ms", f"{1e3 * ours_s:.2f} ms", f"{theirs_s / ours_s:.1f}×"]


def received(k: int, n: int, order: int, snr_db: float, blocks: int) -> tuple[Any, Any]:
    bits = RNG.integers(0, 2, (blocks, k), np.uint8)
    qam, variance = phy.Qam(2**order), 10 ** (-snr_db / 10)
    points = qam.modulate(phy.Ldpc(k, n).encode(bits))
    return bits, qam.demodulate(points + noise(*points.shape) * variance**0.5, variance)


def decoding() -> list[list[str]]:
    """Sionna's fastest rule and schedule whose error rate is not clearly worse than its default's.
    A layered schedule needs half the iterations, but XLA cannot compile it."""
    bits, llrs = received(1024, 2048, 2, 2.0, 4096)
    encoder, code = sionna.fec.ldpc.LDPC5GEncoder(1024, 2048), phy.Ldpc(1024, 2048)
    found = []
    flooding = [
        (rule, "flooding", 20) for rule in ("boxplus-phi", "boxplus", "offset-minsum", "minsum")
    ]
    for rule, schedule, iterations in (*flooding, ("offset-minsum", "layered", 10)):
        decoder = sionna.fec.ldpc.LDPC5GDecoder(
            encoder, cn_update=rule, cn_schedule=schedule, num_iter=iterations
        )
        for size in (16, 64):
            graph, batches = (
                tf.function(decoder, jit_compile=schedule == "flooding"),
                -llrs[:512].reshape(-1, size, 2048),
            )
            errors = (
                (np.vstack([graph(batch) for batch in batches]) != bits[:512]).any(axis=1).sum()
            )
            spent = min(seconds(partial(graph, batch)) for batch in batches[:3])
            found.append((int(errors), spent / size, f"{rule}, {schedule}"))
    allowed = found[0][0] + 3 * np.sqrt(found[0][0] + 1)
    errors, theirs_s, rule = min(
        (each for each in found if each[0] <= allowed), key=lambda each: each[1]
    )
    with ThreadPoolExecutor(CORES) as pool:
        ours_s = min(
            seconds(lambda: list(pool.map(code.decode, np.array_split(llrs, CORES))))
            for _ in range(10)
        ) / len(bits)
    assert (code.decode(llrs[:512]) != bits[:512]).any(axis=1).sum() <= errors
    rates = [f"{1024e-6 / time:.3g} Mbit/s" for time in (theirs_s, ours_s)]
    return [[f"LDPC decoding (Sionna: {rule})", *rates, f"{theirs_s / ours_s:.0f}×"]]


def digital() -> list[list[str]]:
    """Sionna encodes, maps, modulates, filters, demodulates, demaps and decodes as many blocks as
    we send, at our usual setting for this SNR. It is spared inversion, CRC and retransmission."""
    blocks, k, order, per_block = 13, 8304, 8, 1360
    symbols = blocks * per_block // 16
    encoder = sionna.fec.ldpc.LDPC5GEncoder(k, order * per_block, order)
    mapper, demapper = (
        sionna.mapping.Mapper("qam", order),
        sionna.mapping.Demapper("maxlog", "qam", order),
    )
    decoder = sionna.fec.ldpc.LDPC5GDecoder(encoder, cn_update="offset-minsum")
    air, variance = sionna_air(symbols), np.float32(10**-2.15)

    def send(bits: Any, taps: Any) -> Any:
        points = tf.reshape(mapper(encoder(bits)), (SENSORS, symbols, 16, 1))
        combs = tf.reshape(
            points * tf.eye(SENSORS, dtype=tf.complex64)[:, None, None], (SENSORS, symbols, 192)
        )
        heard = air(tf.pad(combs, ((0, 0), (0, 0), (32, 32)))[None, :, None], taps, variance)[
            0, 0, :, 32:224
        ]
        return tf.reshape(
            tf.transpose(tf.reshape(heard, (symbols, 16, SENSORS)), (2, 0, 1)), (-1, per_block)
        )

    bits = RNG.integers(0, 2, (SENSORS * blocks, k)).astype(np.float32)
    transmit = compiled(
        send, bits, np.tile(np.eye(1, TAPS, dtype=np.complex64), (1, 1, SENSORS, 1))
    )
    receivers = [
        compiled(lambda y: decoder(demapper(y, variance)), transmit()[:size])
        for size in (4, blocks)
    ]
    assert (receivers[1]() != bits[:blocks]).any(axis=1).mean() < 0.5
    keys = ROUND | PERFECT | {"schemes.qam.kind": "digital", "rounds": 78}
    assert table(keys | {"rounds": 2}).lost[0] == 0
    theirs, ours = [], []
    for _ in range(2):
        each_block = min(
            seconds(run) / size for size, run in zip((4, blocks), receivers, strict=True)
        )
        theirs.append(seconds(transmit) + len(bits) * each_block)
        ours.append(seconds_per_round(keys))
    return [compared("ideal digital, 6 bits", min(theirs), min(ours))]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (analog, moving, decoding, digital)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*parts, "emissions"], action="append")
    chosen = parser.parse_args().only or [*parts, "emissions"]
    print(hardware())
    if beside_sionna := [parts[name] for name in chosen if name in parts]:
        headings = ["work", "Sionna", "airpool", "ratio"]
        print_table(headings, (row for part in beside_sionna for row in part()))
    if "emissions" in chosen:
        emissions()
