"""Stage 4 for vectors: the sparse fits, the unshrunk effects and the table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from manyarms.estimation.arrays import Floats, Ints, divide
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError
from manyarms.estimation.inference.diagnostics import finish, forecast_slope, reliability
from manyarms.estimation.inference.table import assemble, inference_columns, join_notes, spread_over
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.estimation.sparse.risk import Risk, Risks
from manyarms.estimation.sparse.subset import is_exact
from manyarms.estimation.sparse.tuning import Fit, choose, fit_lasso, fit_sparse
from manyarms.estimation.vectors.scores import VectorScores
from manyarms.estimation.vectors.unshrunk import needs_debiasing, unshrunk_effects

LEAST_FREE_SHARE = 1e-4
PLUGIN_WARNING = "The plug-in score for a vector is a model's prediction and has no intervals."


def fit(sample: Sample, folds: Folds, scores: VectorScores, options: Options) -> Result:
    free = np.flatnonzero(scores.free_share > LEAST_FREE_SHARE)
    if not len(free):
        raise InputError("The covariates determine every component, so none can be estimated.")
    design = scores.design if len(free) == len(scores.free_share) else scores.design[:, free]
    target, (n, k) = scores.target, design.shape

    linear, gram = np.empty((folds.count, k)), np.empty((folds.count, k, k))
    for fold in range(folds.count):
        rows = folds.rows(fold)
        part = design[rows]
        linear[fold], gram[fold] = target[rows] @ part, part.T @ part
    risks = Risks.from_fold_sums(linear, gram, np.bincount(folds.fold).astype(float))
    del part, gram
    fits = fit_sparse(risks, options.method, options.sparsity)
    tuned = fits["subset"]
    if options.method == "subset" and options.sparsity is not None:
        tuned = fit_sparse(risks, "auto", None)["subset"]  # the intervals must not depend on s
    selected = np.flatnonzero(tuned.effects)
    errors, effective, summary = unshrunk_effects(design, target, risks.whole, selected, sample)
    fits["none"] = Fit(errors.effect, np.nan)
    method = choose(fits, options.method)

    inference = inference_columns(errors, ranked=False)
    warnings = _warnings(scores)
    if options.score == "plugin":
        inference, warnings = {"unshrunk": errors.effect}, [PLUGIN_WARNING]
    table = component_table(sample, free, fits, method, inference | {"effective_n": effective})
    baseline = options.baseline
    if not isinstance(baseline, float):
        mean_treatment = sample.mean(sample.components.values)[free]
        baseline = scores.mean_outcome - float(mean_treatment @ fits[method].effects)
    diagnostics = {
        **scores.diagnostics,
        **summary,
        **selection_diagnostics(risks.whole, fits[method].effects),
        **_forecast(design, target, risks, folds, sample),
        **reliability(divide(errors.effect, errors.std_error), np.ones(k), np.ones(k)),
        "debiased": needs_debiasing(n, k),
    }
    return finish(sample, table, baseline, fits, method, diagnostics, warnings)


def component_table(
    sample: Sample,
    free: Ints,
    fits: dict[str, Fit],
    method: str,
    inference: Mapping[str, np.ndarray],
    why_not: str = "the covariates determine it",
) -> pd.DataFrame:
    """One row per component. `free` picks those that were estimated out of the kept ones."""
    components = sample.components
    everything, estimated = np.arange(len(components.labels)), components.kept[free]
    on_off = np.isin(everything, components.kept[components.binary])
    fewest = np.minimum(components.size, len(sample.outcome) - components.size)
    notes = [
        (np.isin(everything, np.setdiff1d(components.kept, estimated)), why_not),
        (on_off & (fewest < 10), "fewer than ten rows on, or off"),
    ]
    named = {
        "treatment": components.labels,
        "n": components.size,
        "note": join_notes(notes, components.notes),
    }
    effects = {name: fits[name].effects for name in ("lasso", "subset")}
    figures = {"effect": fits[method].effects, **effects, **inference}
    table = assemble(spread_over(everything, named) | spread_over(estimated, figures), sort=False)
    return table.assign(effective_n=table["effective_n"].clip(upper=table["n"]))


def selection_diagnostics(risk: Risk, effects: Floats) -> dict[str, float]:
    diagnostics = {"subset_exact": float(is_exact(risk))}
    if effects.any():
        part = risk.take(np.flatnonzero(effects))
        scale = np.sqrt(part.diagonal)
        values = np.linalg.eigvalsh(part.gram / np.outer(scale, scale))
        diagnostics["smallest_eigenvalue"] = values[0]
    return diagnostics


def _forecast(
    design: Floats, target: Floats, risks: Risks, folds: Folds, sample: Sample
) -> dict[str, float]:
    """Fit the lasso on the even folds, and regress the odd folds' scores on its forecast."""
    even = [split.test for split in risks.splits[::2]]
    if len(even) < 2:
        return {}
    linear, gram = np.array([risk.linear for risk in even]), np.array([risk.gram for risk in even])
    lasso = fit_lasso(Risks.from_fold_sums(linear, gram, np.ones(len(even)))).effects
    odd = np.flatnonzero(folds.fold % 2)
    unit = odd if sample.cluster is None else sample.cluster[odd]
    return forecast_slope((design @ lasso)[odd], target[odd], np.ones(len(odd)), unit)


def _warnings(scores: VectorScores) -> list[str]:
    share = scores.diagnostics.get("effective_share", 1.0)
    if share >= 0.1:
        return []
    return [
        f"The ratio weights leave {share:.1%} of the rows effective, so the estimates lean on "
        'the outcome model and the intervals are unreliable. Prefer weighting "residual".'
    ]
