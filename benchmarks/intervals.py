"""Coverage, false discoveries and error on the hard cases, beside the value-added model.

Usage: python benchmarks/intervals.py [RUNS [WORD]]    WORD picks cases by name.
"""

import sys

import numpy as np
import pandas as pd
from hard_cases import CASES
from joblib import Parallel, delayed
from scipy.stats import false_discovery_control, norm
from standard import print_header, print_row, value_added

from manyarms.estimation import estimate


def measure(name: str, seed: int) -> dict[str, float]:
    case = CASES[name](seed)
    data, is_indirect = case.scenario, "estimand" in case.options
    roles = {"outcome": data.outcome, "treatment": data.treatment, "covariates": data.covariates}
    result = estimate(data.frame, **roles, **case.options)
    table = result.table.set_index("treatment").loc[data.truth.index]
    has_levels, ordinary = isinstance(data.treatment, str), data.effect == 0
    # Judging against the true median, not the estimated one, makes the baseline's error count.
    centre = 0.0
    if has_levels and not is_indirect:
        centre = float(np.quantile(data.truth, 0.5, weights=table["n"], method="inverted_cdf"))
    figures = judge(
        data.truth - centre, table["ci_low"], table["ci_high"], table["q_value"], ordinary
    )
    if isinstance(data.treatment, str) and not is_indirect:
        standard = value_added(data.frame, data.outcome, data.treatment, data.covariates)
        standard = standard.loc[data.truth.index]
        effect, error = standard["adjusted"] - centre, standard["std_error"]
        q = pd.Series(false_discovery_control(2 * norm.sf(effect.abs() / error)), effect.index)
        theirs = judge(
            data.truth - centre, effect - 1.96 * error, effect + 1.96 * error, q, ordinary
        )
        figures |= {f"standard_{name}": value for name, value in theirs.items()}
        figures["error"] = table["n"] @ (table["mean_outcome"] - data.truth) ** 2
        figures["standard_error"] = table["n"] @ (standard["shrunk"] - data.truth) ** 2
    return figures


def judge(
    truth: pd.Series, low: pd.Series, high: pd.Series, q: pd.Series, ordinary: pd.Series
) -> dict[str, float]:
    found = q < 0.05
    return {
        "coverage": truth.between(low, high).mean(),
        "false": (found & ordinary).sum() / max(found.sum(), 1),
        "power": found[~ordinary].mean(),
    }


def main(runs: str = "100", word: str = "") -> None:
    print_header(
        *("Case", "Coverage", "False discoveries", "Effects found"),
        *("Value-added: coverage", "false discoveries", "Squared error, ours over theirs"),
    )
    for name in CASES:
        if word in name:
            each = pd.DataFrame(Parallel(-1)(delayed(measure)(name, s) for s in range(int(runs))))
            mean, theirs = each.mean(), ["", "", ""]
            if "error" in mean:
                theirs = [f"{mean[f'standard_{figure}']:.1%}" for figure in ("coverage", "false")]
                theirs.append(f"{mean['error'] / mean['standard_error']:.2f}")
            false = f"{mean['false']:.1%} ± {100 * np.nan_to_num(each['false'].sem()):.1f}"
            print_row(name, f"{mean['coverage']:.1%}", false, f"{mean['power']:.0%}", *theirs)


if __name__ == "__main__":
    main(*sys.argv[1:])
