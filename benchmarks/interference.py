"""Each family at 6 dB under interference that its design did not expect (docs/interference.md).

The model's features must have been extracted with --calibration 0.
"""

from common import model_argument, print_table, source, table

PCA = {"kind": "digital", "bits": 2, "transform": {"kind": "pca", "size": 64}}
SCHEMES = {
    "energy": {"kind": "energy", "keep": 0.75},
    "analog": {"kind": "analog", "design": "tuned", "packing": "iq", "csi": {"pilot_symbols": 2}},
    "scheduled": PCA | {"power_control": "equalised"},
    "grant-free": PCA | {"access": "grant-free"},
}
CASES = {
    "none": None,
    "white, 5 dB": {"kind": "noise", "inr_db": 5},
    "white, 10 dB": {"kind": "noise", "inr_db": 10},
    "a tone, 10 dB": {"kind": "tone", "inr_db": 10, "offset_hz": 1.01e6},
    "Wi-Fi, 10 dB, 30 % of the time": {"kind": "ofdm", "inr_db": 10, "duty": 0.3},
}


def rows(keys: dict[str, object]) -> object:
    for name, interferer in CASES.items():
        for receiver in ("planned", "measured") if interferer else ("planned",):
            air = {"interference.it": interferer} if interferer else {}
            found = table(keys | air | {"csi.noise": receiver})
            cells = (f"{100 * r.agreement:.1f} ({r.latency_ms:.2f})" for r in found.itertuples())
            yield [name, receiver, *cells]


if __name__ == "__main__":
    model = model_argument(__doc__).parse_args().model
    keys = source(model) | {"link.snr_db": 6, "schemes": SCHEMES}
    print_table(["interferer", "noise", *SCHEMES], rows(keys))
