"""The paper's numerical claims: by its equations, our waveform with perfect knowledge, and the
closed loop. Fading is the paper's, independent in each sub-channel."""

from pathlib import Path
from typing import Any

from common import PERFECT, model_argument, percent, print_table, source, table

COLUMNS = {"equations": ("-paper", {}), "perfect": ("", PERFECT), "closed loop": ("", {})}
FADING = {"channel.selectivity": "subchannel"}


def across(keys: dict[str, Any], **schemes: dict[str, Any]) -> list[Any]:
    """A table for each column, indexed by SNR and scheme."""
    tables = []
    for suffix, modes in COLUMNS.values():
        kinds = {
            name: scheme | {"kind": scheme["kind"] + suffix} for name, scheme in schemes.items()
        }
        tables.append(
            table(FADING | keys | modes | {"schemes": kinds}).set_index(["snr_db", "scheme"])
        )
    return tables


def latency() -> list[list[str]]:
    keys = {"source.kind": "gaussian", "rounds": 20, "sweep.link.snr_db": [6, 10, 16]}
    tables = across(keys, air={"kind": "analog", "alpha": 2}, qam={"kind": "digital"})
    rows = [["analog latency at 10 dB, ms", *(f"{t.latency_ms[10, 'air']:.2f}" for t in tables)]]
    for db in (6, 10, 16):
        rows.append(
            [f"digital latency at {db} dB, ms", *(f"{t.latency_ms[db, 'qam']:.2f}" for t in tables)]
        )
        rows.append(
            [
                f"ratio at {db} dB",
                *(f"{t.latency_ms[db, 'qam'] / t.latency_ms[db, 'air']:.1f}" for t in tables),
            ]
        )
    return rows


def accuracy(model: Path, pooling: str, snrs_db: list[int]) -> list[list[str]]:
    keys = source(model) | {"pooling": pooling}
    tables = across(
        keys | {"sweep.link.snr_db": snrs_db}, air={"kind": "analog", "alpha": "calibrated"}
    )
    rows = [
        [
            f"{pooling}: error-free accuracy, %",
            *(f"{100 * t.ideal_accuracy.iloc[0]:.2f}" for t in tables),
        ]
    ]
    for db in snrs_db:
        rows.append(
            [
                f"{pooling}: analog loss at {db} dB, points",
                *(percent(t.loc[db, "air"], "accuracy_loss") for t in tables),
            ]
        )
    if pooling == "max":
        tables = across(keys | {"link.snr_db": 10}, qam={"kind": "digital"})
        rows.append(
            [
                "max: 6-bit digital loss at 10 dB, points",
                *(percent(t.iloc[0], "accuracy_loss") for t in tables),
            ]
        )
    return rows


if __name__ == "__main__":
    parser = model_argument(__doc__)
    parser.add_argument("--average", type=Path, help="the same, trained for average pooling")
    arguments = parser.parse_args()
    rows = latency() + accuracy(arguments.model, "max", [6, 20])
    if arguments.average:
        rows += accuracy(arguments.average, "average", [6])
    print_table(["claim", *COLUMNS], rows)
