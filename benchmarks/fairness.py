"""Latency at equal accuracy, in closed loop with all overhead: paper against paper, and tuned
against tuned.

The paper's analog link sets the standard, as it has no faster setting. Each other design takes
the first setting of its ladder that is as faithful to error-free pooling on held-out calibration
objects. Only those settings are then run on the test objects.
"""

from pathlib import Path
from typing import Any

from common import (
    PERFECT,
    held_out_disagreement,
    model_argument,
    percent,
    print_table,
    source,
    table,
)

TUNED = {"design": "tuned"}
LADDERS: dict[str, list[dict[str, Any]]] = {
    "analog, paper": [{"kind": "analog", "packing": "real"}],
    "digital, paper": [{"kind": "digital", "bits": n} for n in (1, 2, 3, 4, 5, 6, 8)],
    "analog, tuned": [
        {"kind": "analog", "packing": "iq", "keep": keep, "repeats": n} | TUNED
        for keep, n in ((0.25, 1), (0.5, 1), (0.75, 1), (1, 1), (1, 2), (1, 4))
    ],
    "digital, tuned": [
        {"kind": "digital", "bits": bits, "keep": keep} | TUNED
        for bits, keep in (
            (1, 0.25),
            (1, 0.5),
            (1, 0.75),
            (1, 1),
            (2, 0.75),
            (2, 1),
            (3, 1),
            (4, 1),
        )
    ],
}


def choose(
    model: Path, keys: dict[str, Any], ladder: list[dict[str, Any]], standard: float
) -> tuple[dict[str, Any], float]:
    """A digital link that loses nothing gives the output of its equations, which are quicker."""
    for scheme in ladder:
        tried = scheme | {"kind": "digital-paper"} if scheme["kind"] == "digital" else scheme
        disagreement, _ = held_out_disagreement(model, keys | {"schemes": {"it": tried}})
        if disagreement <= standard:
            break
    return scheme, disagreement


def described(scheme: dict[str, Any]) -> str:
    return ", ".join(
        f"{key} = {value}" for key, value in scheme.items() if key not in ("kind", "design")
    )


def at_equal_accuracy(model: Path, snr_db: float) -> None:
    keys, chosen, standard = {"link.snr_db": snr_db}, {}, 1.0
    for name, ladder in LADDERS.items():
        chosen[name] = choose(model, keys, ladder, standard)
        standard = chosen["analog, paper"][1]
    results = table(
        source(model) | keys | {"schemes": {name: scheme for name, (scheme, _) in chosen.items()}}
    )
    print_table(
        [
            f"at {snr_db:g} dB",
            "setting",
            "held-out disagreement %",
            "agreement %",
            "accuracy loss, points",
            "payload ms",
            "latency ms",
            "one-off ms",
        ],
        (
            [
                row["scheme"],
                described(scheme),
                f"{100 * disagreement:.2f}",
                percent(row, "agreement"),
                percent(row, "accuracy_loss"),
                *(f"{row[part]:.3f}" for part in ("payload_ms", "latency_ms", "setup_ms")),
            ]
            for (scheme, disagreement), row in zip(
                chosen.values(), results.to_dict("records"), strict=True
            )
        ),
    )
    for column in ("latency_ms", "payload_ms"):
        paper, tuned = results[column][1::2].to_numpy() / results[column][::2].to_numpy()
        print(f"{column}, digital over analog: paper {paper:.2f}, tuned {tuned:.2f}")


def over_awgn(model: Path) -> None:
    keys = source(model) | PERFECT | {"channel.model": "awgn"}
    iq = {"kind": "analog", "packing": "iq"}
    analog = {
        "schemes": {"analog, paper": iq, "analog, tuned": iq | TUNED},
        "sweep.link.snr_db": [0, 6],
    }
    digital = {
        "digital, 6 bits": {"kind": "digital"},
        "digital, tuned, 2 bits": {"kind": "digital", "bits": 2} | TUNED,
    }
    rows = table(keys | analog).to_dict("records") + table(
        keys | {"schemes": digital, "link.snr_db": 6}
    ).to_dict("records")
    print_table(
        [
            "over AWGN",
            "SNR dB",
            "agreement %",
            "accuracy loss, points",
            "payload ms",
            "bits a feature",
        ],
        (
            [
                r["scheme"],
                f"{r['snr_db']:g}",
                percent(r, "agreement"),
                percent(r, "accuracy_loss", 2),
                f"{r['payload_ms']:.3f}",
                f"{r['bits_per_feature']:.2f}".replace("nan", ""),
            ]
            for r in rows
        ),
    )


if __name__ == "__main__":
    model = model_argument(__doc__).parse_args().model
    at_equal_accuracy(model, 6)
    over_awgn(model)
