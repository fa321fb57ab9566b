"""What each transform, and a vote, gives each family at 6 dB (docs/transforms.md).

The model's features must have been extracted with --calibration 0.
"""

from common import model_argument, print_table, source, table

TUNED = {"kind": "analog", "design": "tuned", "packing": "iq"}
TUNED |= {"csi": {"pilot_symbols": 1, "feedback_bits": 4}}
FREE = {"kind": "digital", "design": "tuned", "access": "grant-free", "target_bler": 0.1}


def coded(kind: str, size: int, **keys: str) -> dict[str, object]:
    return {"transform": {"kind": kind, "size": size} | keys}


SCHEMES = {
    "energy, `keep` of 384": {"kind": "energy", "keep": 0.188},
    "energy, `predict` of 384": {"kind": "energy"} | coded("predict", 384),
    "the same, unweighted": {"kind": "energy"} | coded("predict", 384, weighting="none"),
    "energy, `pca` of 24, 8 repeats": {"kind": "energy", "repeats": 8} | coded("pca", 24),
    "analog, `keep` of 384": TUNED | {"keep": 0.188},
    "analog, `predict` of 384": TUNED | coded("predict", 384),
    "analog, `pca` of 96, 4 repeats": TUNED | {"repeats": 4} | coded("pca", 96),
    "grant-free, `predict` of 192, 1 bit": FREE | {"bits": 1} | coded("predict", 192),
    "grant-free, `pca` of 32, 2 bits": FREE | {"bits": 2} | coded("pca", 32),
    "that, unweighted": FREE | {"bits": 2} | coded("pca", 32, weighting="none"),
    "vote, majority, grant-free": {"kind": "vote"},
    "vote, scores, energy": {"kind": "vote", "link": "energy", "fusion": "scores"},
}


def main() -> None:
    parser = model_argument(__doc__)
    parser.add_argument("--pooling", default="max")
    arguments = parser.parse_args()
    schemes = {name: keys | {"lean_frame": True} for name, keys in SCHEMES.items()}
    keys = {"link.snr_db": 6, "pooling": arguments.pooling, "schemes": schemes}
    found = table(source(arguments.model) | keys)
    print(f"Error-free accuracy: {100 * found.ideal_accuracy[0]:.1f} %")
    headings = ["scheme", "agreement %", "accuracy %", "payload ms", "latency ms", "setup ms"]
    rows = (
        [
            row.scheme,
            *(f"{100 * share:.1f}" for share in (row.agreement, row.accuracy)),
            *(f"{ms:.3f}" for ms in (row.payload_ms, row.latency_ms)),
            f"{row.setup_ms:.3g}",
            f"{row.tx_power_max_db:+.2f}",
        ]
        for row in found.itertuples()
    )
    print_table([*headings, "loudest sensor dB"], rows)


if __name__ == "__main__":
    main()
