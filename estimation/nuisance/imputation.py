"""Regression imputation of a covariate where it is missing, from the rows that have it.

A pupil with no prior score is likely to be like her schoolmates. Given only a mean of their own,
such pupils would carry their school's case mix into its effect. So each gets the value that her
treatment and other covariates predict, in a new column. That has its own slope, since those who
lack a value may be unlike the rest.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, is_missing
from manyarms.estimation.data.covariates import Covariates, with_columns
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, Mask, divide, group_sums
from manyarms.estimation.numerics.matrices import cross

FEWEST_ROWS = 10  # with a value and without, to learn a slope from
MOST_COVARIATES = 12  # each costs two linear fits, so only those that matter most are taken
RARE = 20  # rows of a category's value, at which its mean outcome is shrunk by half
FARTHEST = 4  # standard deviations, beyond which a curve is not followed


def with_imputations(sample: Sample, frame: pd.DataFrame) -> Sample:
    """Add columns that predict each covariate where it is missing.

    `frame` holds the covariates as they were given.
    """
    incomplete = _incomplete(sample, frame)
    if not incomplete:
        return sample
    complete, model = sample.covariates, slice(sample.model_rows)
    for name in incomplete:
        complete = complete.without(name)
    filled: dict[str, Floats] = {}
    added: Floats | float = 0.0
    # The first round knows only the earlier covariates, and the second all of them.
    for name in [*incomplete, *list(incomplete)[:-1]]:
        values, missing = incomplete[name]
        known = {key: its for key, its in filled.items() if key != name}
        others = with_columns(complete, known, sample.model_rows)
        predicted, variance = _predict(sample, others, values, missing)
        if name not in filled:
            added = added + variance
        filled[name] = np.where(missing, predicted, values)
    columns = {}
    for name, (_, missing) in incomplete.items():
        if (guesses := filled[name][model][missing[model]]).std() > 1e-6 * filled[name].std():
            columns[name] = missing * (filled[name] - guesses.mean())
    covariates = with_columns(sample.covariates, columns, sample.model_rows)
    return replace(sample, covariates=covariates, imputation_variance=added)


def _incomplete(sample: Sample, frame: pd.DataFrame) -> dict[str, tuple[Floats, Mask]]:
    """Give each incomplete covariate as numbers and where it is missing, the most telling first."""
    found, stake, model = {}, {}, slice(sample.model_rows)
    outcome = sample.outcome - sample.mean(sample.outcome)
    for name in filter(frame.__contains__, dict.fromkeys(sample.covariates.names)):
        if holds_lists(frame[name]):  # where there is no list, there is no item
            continue
        missing = is_missing(frame[name])
        if min(missing[model].sum(), (~missing[model]).sum()) < FEWEST_ROWS:
            continue
        values = _as_numbers(sample, frame[name], outcome)
        if np.ptp(known := values[model][~missing[model]]) > 0:
            values = np.where(missing, 0, values - known.mean())
            found[name] = values, missing
            strength = abs(values[model] @ outcome[model]) / np.linalg.norm(values[model])
            stake[name] = missing[model].sum() * strength
    most_at_stake = sorted(stake, key=stake.__getitem__)[::-1][:MOST_COVARIATES]
    return {name: found[name] for name in most_at_stake}


def _as_numbers(sample: Sample, column: pd.Series, outcome: Floats) -> Floats:
    """Give a quantity as it is encoded, and a category as the mean outcome of each value."""
    covariates = sample.covariates
    j = covariates.names.index(str(column.name))
    if j < len(covariates.continuous) and covariates.continuous[j]:
        return covariates.dense[:, j]
    code = encode_labels(column)[0] + 1
    means = group_sums(code, sample.weight * outcome) / (group_sums(code, sample.weight) + RARE)
    return means[code]


def _curvature(alone: Floats, added: Floats, left: Floats, weight: Floats) -> Floats:
    """Fit a cubic in the covariates' own prediction, and in what the components add to it.

    A drug says more of someone who was unlikely to get it. A line is right only on least squares'
    average, and the effect on everyone leans on just those people.
    """
    first, second = (
        np.clip(divide(x - x.mean(), x.std()), -FARTHEST, FARTHEST) for x in (alone, added)
    )
    terms = np.column_stack([first**j * second**k for j in range(4) for k in range(4 - j)])
    gram, pull = cross(terms, terms, weight), (weight * left) @ terms
    return terms @ np.linalg.lstsq(gram + RARE * np.eye(len(gram)), pull)[0]


def _predict(
    sample: Sample, others: Covariates, values: Floats, missing: Mask
) -> tuple[Floats, Floats | float]:
    """Predict a covariate, and give the variance that the error of that adds to each level."""
    weight, n, levels = sample.weight * ~missing, len(values), sample.treatment
    code, k = (
        (levels.code, len(levels.labels)) if isinstance(levels, Levels) else (np.zeros(n, int), 1)
    )
    loss = WithinLoss(values, weight, code, k)
    predictor = np.zeros(n) if others.empty else fit_linear(others, loss).predictor
    if not isinstance(levels, Levels):
        fit = fit_linear(others, loss, components=levels.standardised())
        left = values - (linear := fit.predictor + fit.intercept[0])
        return linear + _curvature(predictor, fit.predictor - predictor, left, weight), 0.0

    mass, left = levels.sums(weight), values - predictor
    rows, mean = divide(mass**2, levels.sums(weight**2)), divide(levels.sums(weight * left), mass)
    within = left - mean[levels.code]
    counted = rows[: sample.revision.model_levels]  # of the levels that the model is learnt from
    squares, seen = float(weight @ within**2), np.count_nonzero(counted)
    noise = squares / weight.sum() * counted.sum() / max(counted.sum() - seen, 1)
    # Normal shrinkage, so that a level with few values or none is taken to be like the others.
    centre = np.average(mean[: len(counted)], weights=counted)
    between = counted @ (mean[: len(counted)] - centre) ** 2
    spread = max((between - (seen - 1) * noise) / counted.sum(), 0)
    reliability = divide(rows * spread, rows * spread + noise)
    slope = divide(weight @ (within * sample.outcome), squares * (noise > 1e-12))
    unknown = sample.level_means(1.0 * missing)
    case_mix = centre + reliability * (mean - centre)
    return predictor + case_mix[levels.code], (slope * unknown) ** 2 * (1 - reliability) * spread
