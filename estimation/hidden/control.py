"""An outcome that the treatment cannot have caused. Effects on it are bias."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import divide
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.inference.table import join_notes
from manyarms.estimation.options import Options
from manyarms.estimation.periods.panel import Panel
from manyarms.estimation.result import Result

MARK = "flagged on the control outcome too"
MARK_ALONE = "flagged on the control outcome"
CLEAR_SLOPE = 2.58  # standard errors, which chance passes one time in a hundred


@dataclass(frozen=True)
class Paired:
    """A stage's value for the outcome, and for the control."""

    outcome: Any
    control: Any


def control_options(options: Options) -> Options:
    """The same fit, except that the control is not adjusted for itself, and has no follow-up."""
    name = options.control_outcome
    changes = {
        "outcome": name,
        "control_outcome": None,
        "covariates": [each for each in options.covariates if each != name],
        "level_covariates": [],
        "measurement_error": {k: v for k, v in options.measurement_error.items() if k != name},
        "reliability": {k: v for k, v in options.reliability.items() if k != name},
        "baseline": None if isinstance(options.baseline, float) else options.baseline,
        "duration": None,
        "horizon": None,
    }
    return options.model_copy(update=changes)


def with_control(samples: Paired, scores: Paired, results: Paired, options: Options) -> Result:
    result, name = results.outcome, options.control_outcome
    keys = list(result.table.loc[:, :"treatment"])
    own, other = result.table, result.table[keys].merge(results.control.table, how="left")
    flagged = other["flag"].isin(["above", "below"]).to_numpy()
    too = own["flag"].isin(["above", "below"]).to_numpy()
    notes = join_notes(
        [(flagged & too, MARK), (flagged & ~too, MARK_ALONE)], own["note"].fillna("")
    )
    figures = {"control_flagged": float(flagged.sum())}
    figures |= _slope(own, other, _noise_correlation(samples, scores))

    signs = [f"it flags {flagged.sum():,} of {len(own):,}"] * bool(flagged.any())
    if abs(slope := figures.get("control_slope", 0)) > CLEAR_SLOPE * figures.get(
        "control_slope_error", 0
    ):
        signs.append(f"its effects follow the outcome's, with slope {slope:.2g}")
    warning = (
        f'The control outcome "{name}" shows bias: {" and ".join(signs)}. No treatment can have '
        "caused that, so something that the covariates miss is in the effects too."
    )
    return replace(
        result,
        table=own.assign(note=notes),
        diagnostics=result.diagnostics | figures,
        warnings=(*[warning] * bool(signs), *result.warnings),
        facts=result.facts | {"control": "shows bias" if signs else "shows none"},
    )


def _slope(own: pd.DataFrame, other: pd.DataFrame, correlation: float) -> dict[str, float]:
    """Moments of the two sets of unshrunk effects, less those of their noise."""
    both = pd.concat([own[["unshrunk", "std_error"]], other[["unshrunk", "std_error"]]], axis=1)
    both = both[(both["std_error"] > 1e-9 * both["std_error"].median()).all(axis=1)]
    if len(both) < 3:
        return {}
    effect, error, control, its_error = both.to_numpy().T
    weight = 1 / (error**2 + max(np.var(effect) - np.mean(error**2), np.median(error**2)))
    weight /= weight.sum()
    effect, control = effect - weight @ effect, control - weight @ control
    together = weight * (effect * control - (1 - weight) * correlation * error * its_error)
    alone = weight * (effect**2 - (1 - weight) * error**2)
    # Where the effects have no clear spread, a slope on them would be noise over noise.
    spread = max(alone.sum(), 2 * np.linalg.norm(np.sqrt(2) * weight * error**2))
    slope = together.sum() / spread
    scatter = np.linalg.norm(together - slope * alone) * np.sqrt(len(both) / (len(both) - 2))
    chance = np.linalg.norm(weight * its_error * np.maximum(np.abs(effect), error))
    return {
        "control_slope": float(slope),
        "control_slope_error": float(max(scatter, chance) / spread),
    }


def _noise_correlation(samples: Paired, scores: Paired) -> float:
    """The two outcomes are of the same people, so a level that is lucky in one is in the other."""
    parts = [
        _residuals(samples.outcome, scores.outcome),
        _residuals(samples.control, scores.control),
    ]
    if parts[0].empty or parts[1].empty:
        return 0.0
    both = parts[0].assign(control=parts[1]["residual"]).fillna({"control": 0.0})
    totals = both.groupby(["level", "cluster"])[["residual", "control"]].sum().to_numpy()
    products = totals.T @ totals
    return float(divide(products[0, 1], np.sqrt(products[0, 0] * products[1, 1])))


def _residuals(sample: Sample | Panel | Exception, scores: Any) -> pd.DataFrame:
    if isinstance(sample, Panel):
        each = [_residuals(p.sample, own) for p, own in zip(sample.periods, scores, strict=True)]
        return pd.concat(
            part.assign(level=part["level"] * len(each) + t) for t, part in enumerate(each)
        )
    if not isinstance(sample, Sample) or scores is None:
        return pd.DataFrame({"level": [], "cluster": [], "residual": []})
    columns = {
        "level": sample.treatment.code if isinstance(sample.treatment, Levels) else 0,
        "cluster": np.arange(len(sample.outcome)) if sample.cluster is None else sample.cluster,
        "residual": sample.weight * (sample.outcome - scores.fitted),
    }
    return pd.DataFrame(columns, sample.rows)
