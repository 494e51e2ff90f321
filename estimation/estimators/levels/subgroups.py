"""Each level's effect on each kind of people, and the gaps within it, from the one outcome model.

The rows of one kind are rated as a study of their own would be, but under the model of everyone:

    estimate_av = mean of f over kind v + the mean of Y - f over level a's rows of that kind

`unshrunk` is that less the baseline among the kind. A gap is the estimate less those of the level's
other kinds, once the other covariates are allowed for, so it holds the gap that all levels share.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from manyarms.estimation.data.clusters import Cells
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.people import Kinds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.baselines import baseline_of
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.estimators.levels.scales import SCALES
from manyarms.estimation.estimators.levels.tracing import level_summands
from manyarms.estimation.inference.levels import LevelInfluence, level_errors
from manyarms.estimation.inference.model_error import ModelError
from manyarms.estimation.inference.sandwich import Leverage
from manyarms.estimation.inference.sums import Baselines, Summands, unit_totals
from manyarms.estimation.inference.table import ALPHA, confine, flagged
from manyarms.estimation.nuisance.projection import Coefficients
from manyarms.estimation.nuisance.refit import MOST_STRAY
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.numerics.matrices import summing_matrix
from manyarms.estimation.numerics.threads import in_threads

FEWEST_LEVELS, FEWEST_SPARE_ROWS = 2, 5  # of one kind; with fewer it has no baseline, or no noise


@dataclass(frozen=True)
class RatedKind:
    """One kind of people, at each level that has any."""

    table: pd.DataFrame  # with `level`, and the `adjusted` mean of which gaps are taken
    summands: Summands


def subgroup_table(part: Part, scores: LevelScores, unshrunk: Floats) -> pd.DataFrame:
    """Rate every kind. `effect` is left as its distance from the level's own, which comes later."""
    sample, model = part.sample, scores.influence.model
    assert sample.people is not None
    linear = model.projection.fit(model.prognosis[:, None], plain=True)

    def rate(name: str) -> pd.DataFrame:
        assert sample.people is not None
        others = model.prognosis - _own_part(scores, linear, name)
        table = _of_column(part, scores, sample.people.kinds[name], others)
        return table.assign(column=name, effect=_shrunken_distance(table, unshrunk))

    table = pd.concat(in_threads(rate, sample.people.kinds, 10 * len(sample.outcome)))
    level = table.pop("level").to_numpy()
    table.insert(0, "treatment", np.array(sample.levels.labels)[level])
    table = table[sample.revision.is_current[level] & ~np.isin(level, list(scores.absorbed))]
    return flagged(table.reset_index(drop=True), part.options)


def _of_column(part: Part, scores: LevelScores, kinds: Kinds, others: Floats) -> pd.DataFrame:
    """Rate the kinds of one column. `others` is the prognosis from the other covariates."""
    sample, model, count = part.sample, scores.influence.model, len(kinds.labels)
    cell, k = sample.levels.code * count + kinds.code, len(sample.levels.labels)
    reach = sample.weight * model.slope
    modes = np.zeros((k * count, model.projection.error_modes.slopes.shape[1]))
    modes[: cell.max() + 1] = model.projection.predicted_sums(
        model.projection.error_modes, cell, reach
    )
    rated, unrated = [], []
    for value, label in enumerate(kinds.labels):
        rows = np.flatnonzero(kinds.code == value)
        case_mix = np.average(others[rows], weights=sample.weight[rows]) - sample.mean(others)
        try:
            found = _rate_kind(part, scores, rows, modes[value::count], float(case_mix))
            rated.append(replace(found, table=found.table.assign(value=label)))
        except InputError:  # it has no baseline
            level, size = np.unique(sample.levels.code[rows], return_counts=True)
            unrated.append(pd.DataFrame({"level": level, "value": label, "n": size}))
    tables = [_with_gaps(part, scores, kinds, rated)] if rated else []
    table = pd.concat([*tables, *unrated], ignore_index=True)
    return table.reindex(columns=list(dict.fromkeys([*table, "unshrunk", "std_error", "p_value"])))


def _rate_kind(
    part: Part, scores: LevelScores, rows: Ints, modes: Floats, case_mix: float
) -> RatedKind:
    """Rate some `rows`, whose other covariates predict `case_mix` more than everyone's do."""
    whole, options, link = part.sample, part.options, part.family.link
    sample, present, cells = _subsample(whole, rows)
    levels, weight, mean = sample.levels, sample.within, float(sample.mean(sample.outcome))
    is_flat = sample.outcome.min() == sample.outcome.max()
    if is_flat or len(present) < FEWEST_LEVELS or len(rows) < len(present) + FEWEST_SPARE_ROWS:
        raise InputError("Too few.")
    model, direct = scores.influence.model, scores.influence.direct
    prognosis, slope = model.prognosis[rows], model.slope[rows]
    prognosis = prognosis + slope * (mean - sample.mean(prognosis)) / sample.mean(slope)
    inside = link.inside(prognosis, model.inside[rows], MOST_STRAY)
    residual, expected = sample.outcome - prognosis, sample.level_means(inside)
    excess = sample.level_means(residual)
    influence = LevelInfluence(
        estimate=excess + mean if direct else excess,
        weight=weight,
        residual=residual,
        model=replace(model, prognosis=prognosis, inside=inside, slope=slope),
        expected=expected,
        fitted=prognosis + excess[levels.code],
        direct=direct,
        imbalance=(scores.influence.unweighted * np.ones(len(modes)))[present],
    )
    mass = levels.sums(whole.weight[rows])
    own_slope, modes = sample.level_means(slope), modes[present]
    gap = modes / mass[:, None] - np.outer(own_slope, modes.sum(axis=0) / (mass @ own_slope))
    model_errors = [
        ModelError(
            gap,
            x.noise,
            x.clumping,
            Leverage(x.leverage.rows[rows], x.leverage.cells[own]),
            x.of_trees[present],
        )
        for x, own in zip(scores.errors.model_errors, cells, strict=True)
    ]
    errors = level_errors(sample, part.family, influence, model_errors)

    observed = sample.level_means(sample.outcome)
    columns = {"observed": observed} | ({} if direct else {"expected": expected})
    own_scores = replace(scores, influence=influence, errors=errors, columns=columns)
    if direct and isinstance(options.baseline, float):  # a standard for everyone
        standard = options.baseline + mean - whole.mean(whole.outcome)
        standard = link.inside(standard, options.baseline, MOST_STRAY)
        options = options.model_copy(update={"baseline": float(standard)})
    baseline = baseline_of(replace(part, sample=sample, options=options), own_scores)
    scale = SCALES[options.scale](baseline, own_scores, options.baseline_level(levels.labels))
    found, overall = scale.errors, float(whole.mean(whole.outcome))
    low, high = found.interval(ALPHA)
    figures = {"unshrunk": found.effect, "ci_low": low, "ci_high": high}
    figures = confine(figures, *scale.limits(*part.family.bounds(whole.outcome)))
    figures |= {"std_error": found.std_error, "p_value": found.p_values()}
    origin = scale.centre if direct else baseline.value + mean
    table = pd.DataFrame({"level": present, "n": levels.size} | figures)
    table = table.assign(mass=mass, adjusted=scale.adjusted(origin, case_mix, overall))
    summands = level_summands(sample, own_scores, scale)
    return RatedKind(table, replace(summands, baselines=Baselines.none(len(present))))


def _subsample(sample: Sample, rows: Ints) -> tuple[Sample, Ints, list[Ints]]:
    """Take some rows. Also give the levels that they have, and their cells in each way."""
    code, present = pd.factorize(sample.levels.code[rows])
    levels = Levels([sample.levels.labels[j] for j in present], code, np.bincount(code))
    ways, kept = [], []
    for way in sample.ways:
        assert way.cells is not None
        if way.cells.code is None or way.cluster is None:
            ways.append((None, Cells(code)))
            kept.append(rows)
            continue
        cell, own = pd.factorize(way.cells.code[rows])
        first, cluster = np.unique(cell, return_index=True)[1], pd.factorize(way.cluster[rows])[0]
        shared = None if way.cells.cluster is None else cluster[first]
        ways.append((cluster, Cells(code[first], cell, shared)))
        kept.append(own)

    def of_rows(values: Floats | float) -> Floats | float:
        return values[rows] if np.ndim(values) else values  # type: ignore[index]

    known, followed, weight = sample.level_covariates, sample.followed, sample.weight[rows]
    missing = sample.unexplained_missing
    model_rows = int(np.searchsorted(rows, sample.revision.model_rows))
    unit = weight[: model_rows or None].mean()
    part = replace(
        sample,
        outcome=sample.outcome[rows],
        treatment=levels,
        weight=weight / unit,
        cluster=ways[0][0],
        cells=ways[0][1],
        crossed=tuple(ways[1:]),  # type: ignore[arg-type]
        precision=of_rows(sample.precision),
        units=sample.units * unit,
        calibration_error=of_rows(sample.calibration_error),
        imputation_variance=(sample.imputation_variance * np.ones(len(sample.shares)))[present],
        response=of_rows(sample.response),
        unexplained_missing=None if missing is None else missing[present],
        followed=followed and followed.take(present),
        level_covariates=known and known.take(present),
        model_rows=model_rows,
    )
    return part, present, kept


def _with_gaps(
    part: Part, scores: LevelScores, kinds: Kinds, rated: list[RatedKind]
) -> pd.DataFrame:
    """Set each kind beside the same level's other people, whose clusters it may share."""
    sample, table = part.sample, pd.concat([each.table for each in rated], ignore_index=True)
    level, mass, totals = table["level"].to_numpy(), table.pop("mass").to_numpy(), None
    if sample.cluster is not None:
        place = np.full((len(sample.shares), len(kinds.labels)), len(table))
        place[level, pd.Index(kinds.labels).get_indexer(table["value"])] = np.arange(len(table))
        cell = place[sample.levels.code, kinds.code]
        weight = sample.weight / group_sums(cell, sample.weight)[cell]
        residual = sample.outcome - scores.influence.model.prognosis
        totals = unit_totals(cell, weight, residual, sample.cluster, sample.cluster.max() + 1)
        totals = totals[: len(table)]
    summands = Summands.stacked([each.summands for each in rated], totals)
    summands = replace(summands, loadings=np.vstack([each.summands.loadings for each in rated]))
    member, own = summing_matrix(level, np.ones(len(level)), level.max() + 1), eye_array(len(level))
    others = csr_array((member.T @ member - own).multiply(mass))
    rest = others.sum(axis=1)
    weights = csr_array(own - others.multiply(divide(1, rest)[:, None]))
    found = summands.sums(weights, table.pop("adjusted").to_numpy())
    figures = zip(
        ("gap", "gap_low", "gap_high"), (found.effect, *found.interval(ALPHA)), strict=True
    )
    return table.assign(**{name: np.where(rest > 0, values, np.nan) for name, values in figures})


def _own_part(scores: LevelScores, linear: Coefficients, name: str) -> Floats | float:
    """Give one covariate's part in the linear fit of the prognosis; 0 if it is no covariate."""
    covariates = scores.influence.model.projection.covariates
    own = np.flatnonzero(np.array(covariates.names[: covariates.dense.shape[1]]) == name)
    return covariates.dense[:, own] @ linear.slopes[own, 0] if len(own) else 0.0


def _shrunken_distance(table: pd.DataFrame, unshrunk: Floats) -> Floats:
    """Shrink each kind towards its level, with a variance from the method of moments."""
    level, size = table["level"].to_numpy(), table["n"].to_numpy()
    distance = table["unshrunk"].to_numpy(float) - unshrunk[level]
    # The level's own figure holds the kind's, so their distance has only part of its noise.
    rest = 1 - size / group_sums(level, size)[level]
    noise = table["std_error"].to_numpy(float) ** 2 * rest
    if not (known := noise > 0).any():
        return np.where(np.isnan(distance), np.nan, 0.0)
    weight = 1 / (noise[known] + np.median(noise[known])) ** 2
    excess = weight @ (distance[known] ** 2 - noise[known]) / (weight @ rest[known])
    spread = max(float(excess), 0) * rest
    return divide(spread, spread + noise) * distance
