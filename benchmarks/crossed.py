"""Coverage, error and false findings where the types of outcome meet the other options.

Usage: python benchmarks/crossed.py [RUNS [FIRST_SEED [INGREDIENT=VALUE ...]]]
"""

import sys

import numpy as np
import pandas as pd
from crossed_designs import INGREDIENTS, Design, crossed_design
from joblib import Parallel, delayed
from standard import print_header, print_row

from manyarms.estimation import Result, estimate

# Here a ward does serve several clinics, and a count of 97 is not a code for missing.
SOUND = ["reused_labels", "missing_codes"]
SHARES = {
    "coverage": "Coverage",
    "working": "Of drugs that work",
    "own": "Of the effect's own interval",
    "subgroups": "Of subgroups",
    "gaps": "Of gaps",
    "parents": "Of parents",
    "composite": "Of composites",
    "flagged": "Placebos with a flag",
    "false term": "With a false pair or curve",
}


def level_truth(design: Design, rows: pd.DataFrame, estimated_baseline: float) -> pd.Series:
    """Give each level's true effect on some rows.

    The median is itself estimated, so beside it only the differences between levels are judged.
    """
    means, baseline = design.truth(rows), design.options.get("baseline")
    if design.ingredients["effects"] == "none":
        return 0 * means
    base = means["0"] if baseline else estimated_baseline
    if baseline == "mean":
        mass = rows.groupby("level")["mass"].sum()
        base = np.average(means[mass.index], weights=mass)
    return np.log(means / base) if design.options["scale"] == "log" else means - base


def covered(table: pd.DataFrame, truth: pd.Series | float, ends: str = "ci") -> float:
    """Give the share of intervals that hold the truth. A named baseline's has no width."""
    low, high = table[f"{ends}_low"], table[f"{ends}_high"]
    return ((low <= truth) & (truth <= high))[high - low > 1e-9].mean()


def judge_levels(design: Design, result: Result) -> dict[str, float]:
    frame, figures = design.frame, {}
    if "by" in design.options:
        truths = [level_truth(design, rows, np.nan) for _, rows in frame.groupby("subject")]
        truth, table = truths[0], result.table.query("subject == 'first'")
        whole = result.composite
        figures["composite"] = covered(whole, whole["treatment"].map(sum(truths) / 2))
    else:
        truth, table = level_truth(design, frame, result.baseline), result.table
    if "subgroups" in design.options:
        kinds, parents = result.subgroups, result.parents
        of_kinds = {
            name: level_truth(design, rows, np.nan) for name, rows in frame.groupby("older")
        }
        wanted = [of_kinds[x.value][x.treatment] for x in kinds.itertuples()]
        figures["subgroups"] = covered(kinds, pd.Series(wanted, kinds.index))
        if design.ingredients["effects"] == "none" and design.ingredients["score"] == "exact":
            figures["gaps"] = covered(kinds, 0.0, "gap")
        weighted = frame["level"].map(truth) * frame["mass"]
        district = frame["district"].astype(str)
        means = weighted.groupby(district).sum() / frame["mass"].groupby(district).sum()
        if len(parents) > 1:
            figures["parents"] = covered(parents, parents["parent"].map(means))
    truth = table["treatment"].map(truth)
    if design.ingredients["effects"] != "none":
        figures["own"] = covered(table, truth, "effect")
    return figures | judge_table(design, table, truth)


def judge_vector(design: Design, result: Result) -> dict[str, float]:
    table, effects = result.table, design.ingredients["effects"]
    truth = table["treatment"].map(design.truth(design.frame))
    figures = {"working": covered(table[truth != 0], truth[truth != 0])}
    if effects in ("none", "real"):
        figures["false term"] = float(len(result.interactions) + len(result.dose_response) > 0)
    return figures | judge_table(design, table, truth)


def judge_table(design: Design, table: pd.DataFrame, truth: pd.Series) -> dict[str, float]:
    figures = {"coverage": covered(table, truth)}
    if design.ingredients["effects"] == "none":
        return figures | {"flagged": float((table["q_value"] < 0.05).any())}
    shrunk, unshrunk = (((table[name] - truth) ** 2).sum() for name in ("effect", "unshrunk"))
    return figures | {"error": shrunk / unshrunk}


def measure(seed: int, **fixed: str) -> dict[str, object]:
    design = crossed_design(seed, **fixed)
    result = estimate(design.frame.reset_index(drop=True), **design.options, accept=SOUND)
    judge = judge_levels if design.options["treatment"] == "level" else judge_vector
    return design.ingredients | judge(design, result)


def main(runs: str = "600", first: str = "3000", *settings: str) -> None:
    seeds, fixed = range(int(first), int(first) + int(runs)), dict(x.split("=") for x in settings)
    each = pd.DataFrame(Parallel(-1)(delayed(measure)(seed, **fixed) for seed in seeds))
    each = each.reindex(columns=[*INGREDIENTS, *SHARES, "error"])
    print_header("Designs", "Runs", *SHARES.values(), "Error of effect over unshrunk")
    groups = [
        (f"{name}: {value}", rows) for name in INGREDIENTS for value, rows in each.groupby(name)
    ]
    for title, rows in [("All", each), *groups]:
        shares = ("" if np.isnan(x) else f"{x:.1%}" for x in rows[list(SHARES)].mean())
        error = rows["error"].dropna()
        print_row(title, len(rows), *shares, f"{error.median():.2f}" if len(error) else "")


if __name__ == "__main__":
    main(*sys.argv[1:])
