"""Latency and block errors of grant-free and scheduled access, for 12 short packets at 6 dB."""

import itertools

from common import percent, print_table

import airpool

ROUNDS, SCHEDULED_ROUNDS = 2000, 100


def measure(antennas: int, bits: int) -> list[str]:
    keys = {"source": {"kind": "gaussian", "size": bits // 4}, "link.snr_db": 6}
    keys |= {"server.antennas": antennas}
    free, scheduled = (
        airpool.run(airpool.load_scenario(keys, own), workers=1).table.iloc[0]
        for access, rounds in (("grant-free", ROUNDS), ("scheduled", SCHEDULED_ROUNDS))
        for scheme in [{"kind": "digital", "bits": 4, "access": access}]
        for own in [{"schemes.qam": scheme, "rounds": rounds}]
    )
    times = [f"{each:.3f}" for each in (free.payload_ms, free.latency_ms, scheduled.latency_ms)]
    return [str(antennas), str(bits), *times[:2], percent(free, "bler", 2), times[2]]


if __name__ == "__main__":
    headings = ["antennas", "bits", "burst ms", "latency ms", "bler %", "scheduled latency ms"]
    print_table(headings, itertools.starmap(measure, itertools.product((1, 8), (48, 64, 96, 128))))
