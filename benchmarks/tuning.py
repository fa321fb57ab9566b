"""What parts of the tuned analog design are worth, in closed loop at 0 dB with `iq` packing,
on held-out calibration objects."""

from common import held_out_disagreement, model_argument, print_table

VARIANTS = {
    "tuned": {},
    "without feature channels": {"source.channels": 1},
    "with the paper's truncation": {
        "schemes.air.power_control": "truncated",
        "schemes.air.threshold": 0.05,
    },
    "the paper's design": {"schemes.air.design": "paper"},
}
SCHEME = {
    "schemes.air.kind": "analog",
    "schemes.air.design": "tuned",
    "schemes.air.packing": "iq",
    "link.snr_db": 0,
}

if __name__ == "__main__":
    model = model_argument(__doc__).parse_args().model
    found = {name: held_out_disagreement(model, SCHEME | keys) for name, keys in VARIANTS.items()}
    rows = ([name, f"{100 * share:.2f}", f"{mse:.4f}"] for name, (share, mse) in found.items())
    print_table(["design", "disagreement %", "MSE"], rows)
