"""Coverage and false flags where types of outcome, noisy scores and the other options meet.

Usage: python benchmarks/crossed.py [RUNS [FIRST_SEED]]
"""

import sys

import numpy as np
import pandas as pd
from crossed_designs import INGREDIENTS, crossed_design
from joblib import Parallel, delayed
from standard import print_header, print_row

from manyarms.estimation import estimate


def measure(seed: int, **fixed: str) -> dict[str, object]:
    design = crossed_design(seed, **fixed)
    result = estimate(design.frame, **design.options)
    table = result.table.set_index("treatment").dropna(subset=["ci_low"])
    figures = {"flagged": float((table["q_value"] < 0.05).any())}
    truth = pd.Series(0.0, table.index)
    if "baseline" in design.options:
        table, truth = table.drop("0"), truth.drop("0")
    if design.truth is not None and isinstance(design.options["treatment"], list):
        truth = design.truth[table.index]
        figures = {"working": truth.between(table["ci_low"], table["ci_high"])[truth != 0].mean()}
    elif design.truth is not None:
        means, base = design.truth[table.index], design.truth["0"]
        if "baseline" not in design.options:
            # The median is itself estimated, and only the differences between levels are judged.
            base = result.baseline
        truth = np.log(means / base) if design.options["scale"] == "log" else means - base
        figures = {"own": truth.between(table["effect_low"], table["effect_high"]).mean()}
    figures["coverage"] = truth.between(table["ci_low"], table["ci_high"]).mean()
    return design.ingredients | figures


def main(runs: str = "400", first: str = "2000") -> None:
    seeds = range(int(first), int(first) + int(runs))
    each = pd.DataFrame(Parallel(-1)(delayed(measure)(seed) for seed in seeds))
    each = each.reindex(columns=[*INGREDIENTS, "coverage", "working", "own", "flagged"])
    print_header(
        "Designs",
        "Runs",
        "Coverage",
        "Of drugs that work",
        "Of the effect's own interval",
        "Placebos with a flag",
    )
    groups = [
        (f"{name}: {value}", rows) for name in INGREDIENTS for value, rows in each.groupby(name)
    ]
    for title, rows in [("All", each), *groups]:
        means = rows[["coverage", "working", "own", "flagged"]].mean()
        print_row(title, str(len(rows)), *("" if np.isnan(x) else f"{x:.1%}" for x in means))


if __name__ == "__main__":
    main(*sys.argv[1:])
