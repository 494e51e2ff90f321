"""Stage 4 for vectors: the sparse fits, the unshrunk effects and the table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve

from manyarms.estimation.arrays import Floats, Ints, divide, pivoted_cholesky
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.hidden.sensitivity import robustness_values, strongest_for_vector
from manyarms.estimation.inference.bounds import confine
from manyarms.estimation.inference.diagnostics import (
    finish,
    forecast_slope,
    nothing_estimable,
    reliability,
)
from manyarms.estimation.inference.table import (
    Errors,
    assemble,
    inference_columns,
    join_notes,
    spread_over,
)
from manyarms.estimation.models.design import Design
from manyarms.estimation.models.links import LOG
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.estimation.sparse.risk import SINGULAR, Risk, Risks
from manyarms.estimation.sparse.subset import is_exact
from manyarms.estimation.sparse.tuning import Fit, choose, fit_lasso, fit_sparse
from manyarms.estimation.threads import in_threads
from manyarms.estimation.vectors.adjustment import Spent
from manyarms.estimation.vectors.ratios import ratio_errors
from manyarms.estimation.vectors.scores import VectorScores
from manyarms.estimation.vectors.unshrunk import needs_debiasing, unshrunk_effects

ALL_ABSORBED = "The covariates determine every component, so none can be estimated."
PLUGIN_WARNING = "The plug-in score for a vector is a model's prediction and has no intervals."


def fit(sample: Sample, folds: Folds, scores: VectorScores, options: Options) -> Result:
    lost = dict(scores.absorbed)
    free = np.setdiff1d(np.arange(scores.design.shape[1]), list(lost))
    if not len(free):
        return nothing_estimable(sample, component_table(sample, free, {}, lost), [ALL_ABSORBED])
    design = scores.design.only(free) if lost else scores.design
    target, (n, k) = scores.target, design.shape

    risks = _risks(design, target, folds)
    fits = fit_sparse(risks, options.method, options.sparsity)
    tuned = fits["subset"]
    if options.method == "subset" and options.sparsity is not None:
        tuned = fit_sparse(risks, "auto", None)["subset"]  # the intervals must not depend on s
    selected = np.flatnonzero(tuned.effects)
    spent = Spent(scores.spent.rows, scores.spent.of_components[free])
    unshrunk = unshrunk_effects(design, target, risks.whole, selected, spent, sample)
    errors, effective = unshrunk.errors, unshrunk.effective_n

    # Entangled components stay in the fit, since together they are a confounder of the others.
    tangled = _entangled(risks.whole, sample, free) if not needs_debiasing(n, k) else {}
    shown = np.flatnonzero(~np.isin(free, list(tangled)))
    plain = errors.take(shown)
    judged: Errors = plain
    if sample.linearised:
        judged = ratio_errors(sample, free[shown], plain, unshrunk.modelled[shown])
    fits["none"] = Fit(errors.effect.copy(), np.nan)
    fits["none"].effects[shown] = judged.effect
    method, inference = choose(fits, options.method), inference_columns(judged, ranked=False)
    warnings = _warnings(scores)
    if options.score == "plugin":
        inference, warnings = {"unshrunk": judged.effect}, [PLUGIN_WARNING]
    figures = {name: effects[shown] for name, effects in fitted_columns(fits, method).items()}
    figures |= inference | {"effective_n": effective[shown]}
    if "std_error" in figures:
        statistic = divide(figures["unshrunk"], figures["std_error"])
        used = len(selected) if needs_debiasing(n, k) else k
        figures["robustness_value"] = robustness_values(statistic, n - used - spent.rows)
    if shown.size and not sample.linearised:
        figures = confine(figures, *_possible(sample, free[shown], errors.effect[shown]))
    table = component_table(sample, free[shown], figures, lost | tangled)
    baseline = options.baseline
    if sample.linearised:  # the mean outcome, had nobody been treated
        outcome, weight = sample.linearised.outcome, sample.linearised.weight
        effects = np.zeros(scores.design.shape[1])
        effects[free] = fits[method].effects
        baseline = float(
            np.average(outcome / LOG.mean(sample.components.values @ effects), weights=weight)
        )
    elif not isinstance(baseline, float):
        mean_treatment = sample.mean(sample.components.values)[free]
        baseline = scores.mean_outcome - float(mean_treatment @ fits[method].effects)
    diagnostics = {
        **scores.diagnostics,
        **unshrunk.diagnostics,
        **selection_diagnostics(risks.whole, fits[method].effects),
        **_forecast(design, target, risks, folds, sample),
        **reliability(divide(errors.effect, errors.std_error), np.ones(k), np.ones(k)),
        "debiased": needs_debiasing(n, k),
    }
    facts, clearest = {}, free[np.argsort(errors.p_values())]
    if strongest := strongest_for_vector(sample, sample.outcome - scores.piloted, clearest):
        names = ("strongest_outcome_share", "strongest_treatment_share")
        facts["strongest"] = strongest[0]
        diagnostics |= dict(zip(names, strongest[1:], strict=True))
    return finish(sample, table, baseline, fits, method, diagnostics, warnings, facts)


def _risks(design: Design, target: Floats, folds: Folds) -> Risks:
    k = design.shape[1]
    linear, gram = np.zeros((folds.count, k)), np.zeros((folds.count, k, k))

    def add_up(fold: int) -> None:
        linear[fold], gram[fold] = design.normal_equations(target, folds.rows(fold))

    in_threads(add_up, range(folds.count), design.cells)
    return Risks.from_fold_sums(linear, gram, np.bincount(folds.fold).astype(float))


def fitted_columns(fits: dict[str, Fit], method: str) -> dict[str, Floats]:
    return {"effect": fits[method].effects} | {
        name: fits[name].effects for name in ("lasso", "subset")
    }


def component_table(
    sample: Sample, estimated: Ints, figures: Mapping[str, np.ndarray], lost: Mapping[int, str]
) -> pd.DataFrame:
    """One row per component. `estimated` and `lost` hold positions among the kept ones."""
    components = sample.components
    everything, notes = np.arange(len(components.labels)), list(components.notes)
    for position, cause in lost.items():
        notes[components.kept[position]] = cause
    on_off = np.isin(everything, components.kept[components.binary])
    fewest = np.minimum(components.size, len(sample.outcome) - components.size)
    named = {
        "treatment": components.labels,
        "n": components.size,
        "note": join_notes([(on_off & (fewest < 10), "fewer than ten rows on, or off")], notes),
    }
    columns = spread_over(everything, named) | spread_over(components.kept[estimated], figures)
    table = assemble(columns, sort=False)
    return table.assign(effective_n=table["effective_n"].clip(upper=table["n"]))


def _entangled(risk: Risk, sample: Sample, free: Ints) -> dict[int, str]:
    """The components that, once the covariates are taken out, the others determine."""
    scale, components = np.sqrt(risk.diagonal), sample.components
    root, kept, dropped = pivoted_cholesky(risk.gram / np.outer(scale, scale), SINGULAR)
    recipes = cho_solve(
        (root, False), (risk.gram[np.ix_(kept, dropped)].T / scale[kept]).T / scale[dropped]
    )
    notes = {}
    for column, recipe in zip(dropped, recipes.T, strict=True):
        members = np.sort(free[np.append(kept[np.abs(recipe) > 1e-5], column)])
        for member in members:
            others = ", ".join(
                components.labels[components.kept[j]] for j in members[members != member][:3]
            )
            notes[int(member)] = f"absorbed by the covariates, together with {others}"
    return notes


def _possible(sample: Sample, which: Ints, effect: Floats) -> tuple[Floats, Floats]:
    """The least and greatest effects that would keep the mean outcome in its range."""
    least, most = sample.outcome_type.bounds(sample.outcome)
    components, weight = sample.components, sample.weight
    on = weight @ components.values
    seen = divide((weight * sample.outcome) @ components.values, on)[which]
    # Without an on/off component, its people would have fared as they did less its effect.
    without = np.clip(seen - effect, least, most)
    low, high = least - without, most - without
    for j in np.flatnonzero(~components.binary[which]):
        low[j], high[j] = -np.inf, np.inf
        if np.isfinite(most - least):  # the slope if the outcome jumped from one end to the other
            dose = components.columns(which[[j]])[:, 0] - on[which[j]] / len(weight)
            high[j] = (most - least) * (weight @ np.abs(dose)) / (2 * weight @ dose**2)
            low[j] = -high[j]
    return low, high


def selection_diagnostics(risk: Risk, effects: Floats) -> dict[str, float]:
    diagnostics = {"subset_exact": float(is_exact(risk))}
    if effects.any():
        part = risk.take(np.flatnonzero(effects))
        scale = np.sqrt(part.diagonal)
        values = np.linalg.eigvalsh(part.gram / np.outer(scale, scale))
        diagnostics["smallest_eigenvalue"] = values[0]
    return diagnostics


def _forecast(
    design: Design, target: Floats, risks: Risks, folds: Folds, sample: Sample
) -> dict[str, float]:
    """Fit the lasso on the even folds, and regress the odd folds' scores on its forecast."""
    even = [split.test for split in risks.splits[::2]]
    if len(even) < 2:
        return {}
    linear, gram = np.array([risk.linear for risk in even]), np.array([risk.gram for risk in even])
    lasso = fit_lasso(Risks.from_fold_sums(linear, gram, np.ones(len(even)))).effects
    odd = np.flatnonzero(folds.fold % 2)
    unit = odd if sample.cluster is None else sample.cluster[odd]
    return forecast_slope(design.times(lasso)[odd], target[odd], np.ones(len(odd)), unit)


def _warnings(scores: VectorScores) -> list[str]:
    share = scores.diagnostics.get("effective_share", 1.0)
    if share >= 0.1:
        return []
    return [
        f"The ratio weights leave {share:.1%} of the rows effective, so the estimates lean on "
        'the outcome model and the intervals are unreliable. Prefer weighting "residual".'
    ]
