"""The figures of docs/streams.md: each family in a stream, against independent rounds."""

from common import model_argument, percent, print_table, source

import airpool

PCA = {"kind": "pca", "size": 96}
SCHEMES = {
    "analog": {"kind": "analog", "design": "tuned", "packing": "iq", "transform": PCA},
    "energy": {"kind": "energy", "transform": PCA, "repeats": 2},
    "digital": {"kind": "digital", "design": "tuned", "bits": 2, "transform": PCA},
}
STREAM = {"stream": {"period_ms": 10, "rounds": 30}}


def main() -> None:
    parser = model_argument(__doc__)
    parser.add_argument("--speed-mps", type=float, nargs="+", default=[0, 30])
    arguments, rows = parser.parse_args(), []
    keys = source(arguments.model) | {"link.snr_db": 6, "rounds": 900, "schemes": SCHEMES}
    for speed in arguments.speed_mps:
        scenarios = (keys | {"channel.speed_mps": speed} | own for own in ({}, STREAM))
        tables = (airpool.run(airpool.load_scenario(each), workers=1).table for each in scenarios)
        for alone, stream in zip(*(each.to_dict("records") for each in tables), strict=True):
            overheads = (each["pilots_ms"] + each["feedback_ms"] for each in (alone, stream))
            rows.append(
                [
                    f"{speed:g}",
                    alone["scheme"],
                    " → ".join(percent(each, "agreement") for each in (alone, stream)),
                    " → ".join(f"{each:.3f}" for each in overheads),
                    " → ".join(f"{each['latency_ms']:.3f}" for each in (alone, stream)),
                    f"{stream['latency_p99_ms']:.3f}",
                    f"{stream['air_ms']:.3f}",
                ]
            )
    headings = ["m/s", "scheme", "agreement in %", "pilots and feedback, ms", "`latency_ms`"]
    print_table([*headings, "`latency_p99_ms`", "`air_ms`"], rows)


if __name__ == "__main__":
    main()
