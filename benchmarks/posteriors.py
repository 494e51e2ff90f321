"""How often the effect's own interval, and the likely ranks, hold the truth.

Usage: python benchmarks/posteriors.py [RUNS [FIRST_SEED]]
"""

import sys

import numpy as np
import pandas as pd
from effect_shapes import TRUTHS, records
from joblib import Parallel, delayed
from standard import print_header, print_row

from manyarms.estimation import estimate

LEVELS = {20: 10, 200: 2, 2000: 0.5}  # and each one's multiple of the runs


def measure(truth: str, k: int, binary: bool, seed: int) -> tuple[float, float]:
    frame, mean = records(truth, k, binary, seed)
    result = estimate(frame, outcome="y", treatment="level", covariates=["x"])
    table, effect = result.table, pd.Series(mean - result.baseline)
    rank = pd.Series(mean).sample(frac=1, random_state=seed).rank(method="first", ascending=False)
    return (
        effect.between(table["effect_low"], table["effect_high"]).mean(),
        rank.sort_index().between(table["likely_rank_low"], table["likely_rank_high"]).mean(),
    )


def main(runs: str = "20", first: str = "0") -> None:
    print_header("True effects", "Outcome", *(f"{k:,} levels" for k in LEVELS))
    for truth in TRUTHS:
        for binary in (False, True):
            cells = []
            for k, multiple in LEVELS.items():
                seeds = range(int(first), int(first) + int(int(runs) * multiple))
                each = Parallel(-1)(delayed(measure)(truth, k, binary, seed) for seed in seeds)
                cells.append("{:.1%}, {:.1%}".format(*np.mean(each, axis=0)))
            print_row(truth, "0/1" if binary else "number", *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
