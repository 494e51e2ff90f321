"""Stage 4 for vectors: the sparse fits, the unshrunk effects and the table."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve

from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import Caution, listed
from manyarms.estimation.estimators.contract import Effects, Forecast
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.vectors.least_squares import least_squares, needs_debiasing
from manyarms.estimation.estimators.vectors.scores import Correction, VectorScores
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.sampling import Errors
from manyarms.estimation.inference.joint import reliability
from manyarms.estimation.inference.ratios import ratio_errors
from manyarms.estimation.inference.table import assemble, confine, inference_columns, join_notes
from manyarms.estimation.inference.vectors import VectorErrors, VectorInfluence, clustered_errors
from manyarms.estimation.numerics.arrays import Floats, Ints, divide
from manyarms.estimation.numerics.matrices import pivoted_cholesky
from manyarms.estimation.numerics.threads import in_threads
from manyarms.estimation.sparse.risk import SINGULAR, Risk, Risks
from manyarms.estimation.sparse.subset import is_exact
from manyarms.estimation.sparse.tuning import Fit, choose, fit_lasso, fit_sparse, fit_subset

ALL_ABSORBED = "The covariates determine every component, so none can be estimated."
PLUGIN_WARNING = "The plug-in score for a vector is a model's prediction and has no intervals."
FEW_ROWS = 10  # on, or off, under which a component gets a note
FEW_EFFECTIVE = 0.1  # share of the rows, under which ratio weights get a warning


def fit(part: Part, scores: VectorScores) -> Effects:
    """Run stage 4 for a vector: the sparse fits, the unshrunk effects, and the table."""
    sample, options, lost = part.sample, part.options, scores.absorbed
    free = np.setdiff1d(np.arange(scores.design.shape[1]), list(lost))
    if not len(free):
        table = component_table(sample, free, {}, lost)
        return Effects(table, warnings=[Caution("not estimable", ALL_ABSORBED)])
    scores = scores.only(free) if lost else scores
    n, k = scores.design.shape

    risks = vector_risks(scores, part.folds)
    selected = fit_subset(risks).effects if needs_debiasing(n, k) else np.ones(k)
    influence = least_squares(sample, scores, risks.whole, np.flatnonzero(selected))
    correction = scores.corrected(part, free, influence)
    found = clustered_errors(correction.influence, [way.cluster for way in sample.ways])
    if len(correction.moved):
        risks = _corrected_risks(part, risks, influence, correction, found)
    fits = fit_sparse(risks, options.method, options.sparsity)
    errors: Errors = found.own
    if pilot := sample.linearised:
        most = part.family.bounds(pilot.outcome)[1]
        errors = ratio_errors(sample, free, found.own, found.typical, most)
    fits["none"] = Fit(errors.effect, np.nan)
    method = choose(fits, options.method)

    # Entangled components stay in the fit, since together they are a confounder of the others.
    tangled = {} if needs_debiasing(n, k) else _entangled(risks.whole, sample, free)
    lost = lost | tangled | sample.unfollowed
    shown = ~np.isin(free, list(lost))
    figures = {name: fits[name].effects for name in ("lasso", "subset")}
    figures |= {"effect": fits[method].effects, "effective_n": found.effective_n}
    if options.score == "plugin":
        figures["unshrunk"] = errors.effect
    else:
        figures |= inference_columns(errors, options, tested=shown)
    if not sample.linearised:
        figures = confine(figures, *_possible_effects(part, free, errors.effect))
    figures = {name: values[shown] for name, values in figures.items()}
    statistic = divide(found.own.effect, found.own.std_error)
    diagnostics = {
        **scores.diagnostics,
        **found.diagnostics,
        **selection_diagnostics(risks.whole, fits[method].effects),
        "reliability": reliability(statistic, np.ones(k), np.ones(k)),
        "debiased": needs_debiasing(n, k),
    }
    labels = [sample.components.labels[j] for j in sample.components.kept]
    differing = [labels[j] for j in scores.differing if j not in lost]
    return Effects(
        table=component_table(sample, free[shown], figures, lost, scores.notes),
        baseline=_baseline(part, scores, free, fits[method].effects),
        fits=fits,
        method=method,
        diagnostics=diagnostics,
        warnings=_warnings(part, scores),
        forecast=_forecast(part, scores, risks),
        facts={"differing": listed(differing)} if differing else {},
        tables=scores.tables,
        untreated=sample.outcome - scores.piloted,
        residual_df=n - influence.effects_df - influence.covariates_df,
    )


def vector_risks(scores: VectorScores, folds: Folds) -> Risks:
    """Give the risk's b = D'target / n and G = D'D / n for the design D, from each fold's sums."""
    design, target, k = scores.design, scores.target, scores.design.shape[1]
    linear, gram = np.zeros((folds.count, k)), np.zeros((folds.count, k, k))

    def add_up(fold: int) -> None:
        linear[fold], gram[fold] = design.normal_equations(target, folds.rows(fold))

    in_threads(add_up, range(folds.count), design.cells)
    return Risks.from_fold_sums(linear, gram, np.bincount(folds.fold).astype(float))


def _corrected_risks(
    part: Part, risks: Risks, least: VectorInfluence, correction: Correction, found: VectorErrors
) -> Risks:
    """Give the risk of the corrected estimates, from that of `least` squares.

    Each correction adds noise of its own, which is what its estimate has beyond least squares'.
    """
    n, at = len(least.residual), correction.moved
    steps, noise = correction.steps[np.unique(part.folds.fold)], np.zeros(len(least.size))
    if needs_debiasing(n, len(noise)):
        return risks.moved(at, steps)
    variance = found.typical[at] / found.diagnostics["residual_variance"]
    noise[at] = n * np.maximum(variance - n * least.size[at] ** 2, 0)
    return risks.with_noisy_steps(least.estimate, at, steps, noise)


def _baseline(part: Part, scores: VectorScores, free: Ints, effects: Floats) -> float:
    """Estimate the mean outcome if nobody had been treated."""
    sample, every = part.sample, np.zeros(len(part.sample.components.kept))
    every[free] = effects
    if isinstance(part.options.baseline, float):
        return part.options.baseline
    treated = sample.components.values @ every
    if pilot := sample.linearised:
        return float(np.average(pilot.outcome / LOG.mean(treated), weights=pilot.weight))
    return scores.mean_outcome - float(sample.mean(treated))


def component_table(
    sample: Sample,
    estimated: Ints,
    figures: Mapping[str, np.ndarray],
    lost: Mapping[int, str],
    remarks: Iterable[tuple[int, str]] = (),
) -> pd.DataFrame:
    """Make a table with a row for each component.

    `estimated` and `lost` hold positions among the kept components.
    """
    components = sample.components
    everything, notes = np.arange(len(components.labels)), list(components.notes)
    for position, remark in remarks:
        at = components.kept[position]
        notes[at] = f"{notes[at]}; {remark}" if notes[at] else remark
    for position, cause in lost.items():
        notes[components.kept[position]] = cause
    on_off = np.isin(everything, components.kept[components.binary])
    fewest = np.minimum(components.size, len(sample.outcome) - components.size)
    notes = join_notes([(on_off & (fewest < FEW_ROWS), "fewer than ten rows on, or off")], notes)
    named = {"treatment": components.labels, "n": components.size, "note": notes}
    table = assemble(named, sort=False, partial=(components.kept[estimated], figures))
    return table.assign(effective_n=table["effective_n"].clip(upper=table["n"]))


def _entangled(risk: Risk, sample: Sample, free: Ints) -> dict[int, str]:
    """Note the components that the others determine, once the covariates are taken out."""
    scale, components = np.sqrt(risk.diagonal), sample.components
    root, kept, dropped = pivoted_cholesky(risk.gram / np.outer(scale, scale), SINGULAR)
    links = risk.gram[np.ix_(kept, dropped)] / np.outer(scale[kept], scale[dropped])
    recipes = cho_solve((root, False), links)
    notes = {}
    for column, recipe in zip(dropped, recipes.T, strict=True):
        members = np.sort(free[np.append(kept[np.abs(recipe) > 1e-5], column)])
        for member in members:
            named = components.kept[members[members != member][:3]]
            others = ", ".join(components.labels[j] for j in named)
            notes[int(member)] = f"absorbed by the covariates, together with {others}"
    return notes


def _possible_effects(part: Part, which: Ints, effect: Floats) -> tuple[Floats, Floats]:
    """Give the least and greatest effects that would keep the mean outcome in its range."""
    sample, (least, most) = part.sample, part.family.bounds(part.sample.outcome)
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
    """Say whether best subset was exact, and how far from singular the selected components are."""
    diagnostics = {"subset_exact": float(is_exact(risk))}
    if effects.any():
        part = risk.take(np.flatnonzero(effects))
        scale = np.sqrt(part.diagonal)
        values = np.linalg.eigvalsh(part.gram / np.outer(scale, scale))
        diagnostics["smallest_eigenvalue"] = values[0]
    return diagnostics


def _forecast(part: Part, scores: VectorScores, risks: Risks) -> Forecast | None:
    """Set the lasso's predictions from the even folds beside the odd folds' pseudo-outcomes."""
    even = [split.test for split in risks.splits[::2]]
    if len(even) < 2:
        return None
    linear, gram = np.array([risk.linear for risk in even]), np.array([risk.gram for risk in even])
    lasso = fit_lasso(Risks.from_fold_sums(linear, gram, np.ones(len(even)))).effects
    odd, cluster = np.flatnonzero(part.folds.fold % 2), part.sample.cluster
    unit = odd if cluster is None else cluster[odd]
    return Forecast(scores.design.times(lasso)[odd], scores.target[odd], np.ones(len(odd)), unit)


def _warnings(part: Part, scores: VectorScores) -> list[Caution]:
    if part.options.score == "plugin":
        return [Caution("no intervals", PLUGIN_WARNING)]
    warnings = list(scores.warnings)
    if (share := scores.diagnostics.get("effective_share", 1.0)) < FEW_EFFECTIVE:
        text = (
            f"The ratio weights leave {share:.1%} of the rows effective, so the estimates lean on "
            'the outcome model and the intervals are unreliable. Prefer weighting "balancing".'
        )
        warnings.append(Caution("few effective rows", text))
    return warnings
