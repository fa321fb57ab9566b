"""The figures of docs/control.md: how often control bursts are lost, and what they cost."""

import sys
import tempfile
from pathlib import Path

from common import hardware, percent, print_table, seconds_per_round, timed_rounds

import airpool

WAVEFORM = {"csi.signalling": "waveform"}
ROUND = {"source": {"kind": "gaussian", "size": 768}, "link.snr_db": 6, "rounds": 1000}
ROUND |= {"schemes.air.kind": "analog", "schemes.air.alpha": 2.5}
CASES = {
    "defaults": {},
    "flat Rayleigh": {"channel.model": "rayleigh", "channel.delay_spread_ns": 0},
    "TDL-C, 300 ns": {"channel.model": "tdl-c", "channel.delay_spread_ns": 300},
    "30 m/s": {"channel.speed_mps": 30},
    "4 antennas": {"server.antennas": 4},
    **{f"`feedback_mbps = {mbps}`": {"csi.feedback_mbps": mbps} for mbps in (5, 10, 20)},
}


def losses() -> None:
    def row(name: str) -> list[str]:
        ideal, sent = (
            airpool.run(airpool.load_scenario(ROUND | CASES[name] | own), workers=1).table.iloc[0]
            for own in ({}, WAVEFORM)
        )
        times = f"{ideal.feedback_ms:.3f} → {sent.feedback_ms:.3f}"
        return [name, percent(sent, "control_lost", 2), times, f"{ideal.mse:.4f} → {sent.mse:.4f}"]

    print_table(["case", "`control_lost` in %", "`feedback_ms`", "`mse`"], map(row, CASES))


def speed() -> None:
    cases = {
        "plain": {},
        "waveform control": WAVEFORM,
        "and one interferer": WAVEFORM | {"interference.other": {"kind": "noise", "inr_db": 0}},
        "a stream with ideal control": {"stream.period_ms": 10},
    }
    with tempfile.TemporaryDirectory() as folder:
        keys = timed_rounds(Path(folder))["closed-loop analog"] | {"rounds": 1170}
        runs = [[seconds_per_round(keys | own, 1) for own in cases.values()] for _ in range(4)]
    best = [min(each) for each in zip(*runs, strict=True)]
    print(hardware())
    print_table(
        ["closed-loop analog round", "ms", "over plain"],
        (
            [name, f"{1e3 * s:.2f}", f"{s / best[0]:.2f}"]
            for name, s in zip(cases, best, strict=True)
        ),
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("losses", "speed"):
        {"losses": losses, "speed": speed}[part]()
