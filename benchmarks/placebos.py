"""Coverage and false flags on crossed placebos, in all and by ingredient.

Usage: python benchmarks/placebos.py [RUNS [FIRST_SEED]]
"""

import sys

import pandas as pd
from joblib import Parallel, delayed
from placebo_designs import INGREDIENTS, crossed_placebo
from standard import print_header, print_row

from manyarms.estimation import estimate


def measure(seed: int) -> dict[str, object]:
    placebo = crossed_placebo(seed)
    result = estimate(placebo.frame, **placebo.options)
    table = result.table.dropna(subset=["ci_low"])
    joint = result.diagnostics.get("joint_p_value")
    return placebo.ingredients | {
        "coverage": ((table["ci_low"] <= 0) & (table["ci_high"] >= 0)).mean(),
        "flagged": (table["q_value"] < 0.05).any(),
        "joint": float("nan") if joint is None else float(joint < 0.05),
    }


def summarise(name: str, runs: pd.DataFrame) -> None:
    shares = runs[["coverage", "flagged", "joint"]].astype(float).mean()
    print_row(name, len(runs), *("" if pd.isna(share) else f"{share:.1%}" for share in shares))


def main(runs: str = "600", first: str = "1000") -> None:
    seeds = range(int(first), int(first) + int(runs))
    each = pd.DataFrame(Parallel(-1)(delayed(measure)(seed) for seed in seeds))
    print_header("Placebos", "Runs", "Coverage", "Runs with a flag", "Joint test under 5%")
    summarise("All", each)
    for ingredient in INGREDIENTS:
        for value, part in each.groupby(ingredient):
            summarise(f"{ingredient}: {value}", part)


if __name__ == "__main__":
    main(*sys.argv[1:])
