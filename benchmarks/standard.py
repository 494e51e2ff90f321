"""The standard value-added model, and tables in Markdown, for the benchmarks."""

import numpy as np
import pandas as pd


def value_added(
    frame: pd.DataFrame, outcome: str, level: str, covariates: list[str]
) -> pd.DataFrame:
    """Fixed effects with one noise variance, then normal shrinkage toward the mean."""
    values, groups = frame[[outcome, *covariates]], frame[level]
    means, size = values.groupby(groups).mean(), groups.value_counts().sort_index()
    within = values.to_numpy() - means.loc[groups].to_numpy()
    slopes, squares, *_ = np.linalg.lstsq(within[:, 1:], within[:, 0])
    adjusted = means[outcome] - (means[covariates] - values[covariates].mean()) @ slopes
    variance = squares[0] / (len(frame) - len(size) - len(covariates)) / size
    centre = np.average(adjusted, weights=size)
    signal = max(np.average((adjusted - centre) ** 2 - variance, weights=size), 0)
    shrunk = centre + (adjusted - centre) * signal / (signal + variance)
    return pd.DataFrame({"adjusted": adjusted, "std_error": np.sqrt(variance), "shrunk": shrunk})


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_ratio(name: str, ratio: float) -> None:
    print_row("", f"*{name}*", f"*{ratio:.3g}*", "", "")


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")
