"""How far a comparison's verdict moves with the seed and the calibration objects (docs/compare.md).

The model's features must have been extracted with --calibration 0, so that each seed sets other
objects aside.
"""

import itertools

import pandas as pd
from common import model_argument, source

import airpool

FAMILIES = ("analog", "energy", "digital")


def main() -> None:
    parser = model_argument(__doc__)
    parser.add_argument("--agreement", type=float, nargs="+", default=[0.95, 0.97])
    arguments = parser.parse_args()
    keys = source(arguments.model) | {"link.snr_db": 6, "sweep.seed": [1, 2, 3, 4, 5]}
    scenario = airpool.load_scenario(
        keys | {"schemes": {name: {"kind": name} for name in FAMILIES}}
    )
    for agreement in arguments.agreement:
        chosen = airpool.compare(scenario, agreement=agreement).chosen
        table = chosen.pivot_table("latency_ms_at_target", "seed", "scheme")
        for above, below in itertools.combinations(("digital", "analog", "energy"), 2):
            table[f"{above}/{below}"] = table[above] / table[below]
        spread = (table.max() / table.min()).to_frame("largest/smallest").T
        shown = pd.concat([table, spread]).round(3).to_string()
        print(f"{agreement:.0%} agreement", shown, sep="\n", flush=True)


if __name__ == "__main__":
    main()
