"""What the textbook model gives, so that an analyst can start from a figure that they know.

It takes the covariates as they are, with a mean of their own for missing values. Levels get a
fixed effect each: by least squares, or by logistic, Poisson or Cox regression. Their predictions
are then standardised (Lee 1981). A vector gets a slope for each component: by least squares, or by
Poisson regression for ratios.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy.linalg import cho_solve
from scipy.optimize import brentq

from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.families.links import IDENTITY, LOG, Link
from manyarms.estimation.families.plain import Ending, Family
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.baseline import find_baseline
from manyarms.estimation.inference.shared import SharedError
from manyarms.estimation.nuisance.hazards import RiskSets
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.numerics.arrays import Floats, Mask, divide, group_sums
from manyarms.estimation.numerics.design import centred
from manyarms.estimation.numerics.matrices import pivoted_cholesky, squares
from manyarms.estimation.numerics.threads import SHARES, in_threads

MOST_STEPS, SETTLED = 40, 1e-5  # of Newton's; after so short a step, the error is its square
LONGEST_STEP = 2.0  # in any row's linear predictor, since a first step can overshoot
CERTAIN = 40.0  # a linear predictor that stands for infinity
BIN, DEGREE = 2e-4, 128  # for standardising, to nine digits, without an n-by-k array
ABSORBED = 1e-7  # share of a component's variance; less is rounding


@dataclass(frozen=True)
class FixedEffects:
    """A regression with an intercept for each level, and the function that gives its means."""

    predictor: Floats  # (n,) without the intercepts
    intercept: Floats  # (k,) infinite for a level with no events, or nothing else
    mean: Callable[[Floats], Floats]  # of a row, from its whole predictor


def regression_effects(sample: Sample, family: Family, ending: Ending | None) -> pd.Series:
    """Give the textbook regression's effects by label, or none where there is no such model."""
    if ending and not (ending.censored.any() or ending.entry.any()):
        ending = None  # it is a plain 0/1 outcome
    if isinstance(levels := sample.treatment, Levels):
        if ending and ending.competing.any():
            return pd.Series(dtype=float)
        return pd.Series(_of_levels(sample, family, ending), levels.labels)
    if ending or 2 * len(levels.kept) > len(sample.outcome):
        return pd.Series(dtype=float)
    link = LOG if family.options.scale == "log" else IDENTITY
    return pd.Series(_slopes(sample, link), [levels.labels[j] for j in levels.kept])


def _of_levels(sample: Sample, family: Family, ending: Ending | None) -> Floats:
    """Give each level's fixed effect, on the study's own scale and from its kind of baseline."""
    levels, options, k = sample.levels, family.options, len(sample.levels.labels)
    link = LOG if ending else family.textbook_link
    fit = _fixed_effects(sample, link, ending)
    if link.curved:
        standardised = _standardiser(fit, sample.weight)
        means, known = standardised(fit.intercept), ~np.isnan(fit.intercept)
    else:
        means, known = sample.mean(fit.predictor) + fit.intercept, np.ones(k, bool)
    expected: Floats = np.zeros(k)
    if options.estimand == "indirect":
        own = fit.predictor + np.clip(fit.intercept, -CERTAIN, CERTAIN)[levels.code]
        observed = sample.level_means(fit.mean(own) if ending else sample.outcome)
        overall = sample.shares @ np.nan_to_num(observed)
        average = float(overall - sample.mean(fit.predictor))  # the intercept of an average level
        if link.curved:
            average = _root(lambda x: standardised(np.array([x]))[0] - overall)
        expected = sample.level_means(fit.mean(fit.predictor + average))
        means = observed - expected
    if not known.any() or np.isnan(means[known]).any():
        return np.full(k, np.nan)
    filled = np.where(known, means, np.median(means[known]))
    # Only the baseline's value is wanted here, so its errors are stand-ins.
    plain = StudentErrors(filled, np.ones(k), np.ones(k), np.zeros(k))
    unshared = SharedError(np.empty((k, 0)))
    baseline = find_baseline(
        options, levels.labels, sample.shares, plain, unshared, sample.level_covariates
    ).value
    if options.scale == "difference":
        return means - baseline
    ratio = divide(means + expected, baseline + expected, np.nan)
    return np.log(np.where(ratio > 1e-12, ratio, np.nan))


def _root(rising: Callable[[float], float]) -> float:
    ends = -2 * CERTAIN, 2 * CERTAIN
    return brentq(rising, *ends) if rising(ends[0]) < 0 < rising(ends[1]) else np.nan


def _fixed_effects(sample: Sample, link: Link, ending: Ending | None) -> FixedEffects:
    """Fit an intercept for each level, by iteratively reweighted least squares.

    For Cox's model, Breslow's hazard is the exposure.
    """
    levels, outcome, k = sample.levels, sample.outcome, len(sample.levels.labels)
    if not link.curved:
        projection = Projection(sample.covariates, sample.weight, level=levels.code)
        fit = projection.fit(outcome[:, None])
        return FixedEffects(projection.predict(fit)[:, 0], fit.effects[:k, 0], link.mean)
    of_level, of_row, telling = _certain(sample, link)
    weight = sample.weight * telling
    hazard: Floats = np.ones(1)
    predictor, intercept = (
        np.zeros(len(outcome)),
        link.predictor(sample.level_means(outcome)),
    )
    risk_sets = RiskSets.of(ending) if ending else None
    for _ in range(MOST_STEPS * telling.any()):
        mean = link.mean(predictor + intercept[levels.code])
        if risk_sets is not None:
            hazard = risk_sets.cumulative_hazard(weight * mean, weight * outcome)
            mean = mean * risk_sets.exposure(hazard)
        slope = link.slope(mean)
        projection = Projection(sample.covariates, weight * slope, level=levels.code)
        fit = projection.fit(divide(outcome - mean, slope)[:, None])
        step, shift = projection.predict(fit)[:, 0], fit.effects[:k, 0]
        whole = (step + shift[levels.code]) * telling
        damping = 1 / max(np.abs(whole).max() / LONGEST_STEP, 1)
        predictor, intercept = predictor + damping * step, intercept + damping * shift
        sizes = divide(levels.sums(weight * slope * whole**2), levels.sums(weight * slope))
        if sizes.max() < SETTLED**2:
            break
    intercept = np.where(levels.sums(weight) > 0, intercept, of_level)
    predictor = np.where(of_row != 0, of_row, np.clip(predictor, -CERTAIN, CERTAIN))
    if risk_sets is None:
        return FixedEffects(predictor, intercept, link.mean)
    return FixedEffects(predictor, intercept, lambda x: -np.expm1(-hazard[-1] * LOG.mean(x)))


def _certain(sample: Sample, link: Link) -> tuple[Floats, Floats, Mask]:
    """Find the levels and categories with no events or only events, whose effects are infinite.

    Return the levels' and the rows' such effects, and the rows that are left to fit on.
    """
    outcome, code = sample.outcome, sample.levels.code
    telling, of_row = np.ones(len(outcome), bool), np.zeros(len(outcome))
    of_level, count = np.full(len(sample.levels.labels), np.nan), -1
    while count != (count := int(telling.sum())):
        for codes in (code, *sample.covariates.categories):
            rows = group_sums(codes, telling)
            side = 1.0 * (
                group_sums(codes, telling & (link.slope(outcome) <= 0) & (outcome > 0)) == rows
            )
            side -= group_sums(codes, telling & (outcome <= 0)) == rows
            if codes is code:
                of_level[side != 0] = np.inf * side[side != 0]
            else:
                of_row = np.where(side[codes] != 0, CERTAIN * side[codes], of_row)
            telling &= side[codes] == 0
    return of_level, of_row, telling


def _standardiser(fit: FixedEffects, weight: Floats) -> Callable[[Floats], Floats]:
    """Make a function that gives everyone's mean outcome under any level's intercept."""
    code = ((fit.predictor - fit.predictor.min()) / BIN).astype(int)
    mass, total = group_sums(code, weight), group_sums(code, weight * fit.predictor)
    points, mass = total[mass > 0] / mass[mass > 0], mass[mass > 0] / mass.sum()

    def exact(intercepts: Floats) -> Floats:
        return np.array([mass @ fit.mean(points + each) for each in intercepts])

    def standardised(intercept: Floats) -> Floats:
        finite, means = np.isfinite(intercept), np.where(np.isnan(intercept), np.nan, intercept > 0)
        some = intercept[finite]
        if len(some) <= DEGREE or not np.ptp(some):
            means[finite] = exact(some)
        else:
            curve = Chebyshev.interpolate(
                lambda x: np.log(exact(x)), DEGREE, [some.min(), some.max()]
            )
            means[finite] = np.exp(curve(some))
        return means

    return standardised


def _slopes(sample: Sample, link: Link) -> Floats:
    components, outcome = sample.components, sample.outcome
    treatment = centred(components.values, components.mean, components.spread)
    slopes, shares = np.zeros(len(components.kept)), np.array_split(np.arange(len(outcome)), SHARES)
    predictor = np.full(len(outcome), link.predictor(sample.mean(outcome)))
    # The ratio of a component whose takers have no events is zero, and has no logarithm.
    events = (sample.weight * outcome) @ components.values
    barren = components.binary & link.curved & (events <= 0)
    weight = sample.weight * (components.values @ (1.0 * barren) == 0)
    for _ in range(MOST_STEPS):
        mean = link.mean(predictor)
        mass, working = weight * link.slope(mean), (outcome - mean) / link.slope(mean)
        projection, rest = Projection(sample.covariates, mass), working.copy()
        total = squares(components.values, mass, components.mean)
        design, left = projection.residual(treatment, total)
        projection.residualise(rest[:, None])
        root, unit = np.sqrt(mass), divide(1, np.sqrt(total)) * (left > ABSORBED * total)
        equations = partial(design.scaled(root).normal_equations, rest * root)
        linear, gram = map(sum, zip(*in_threads(equations, shares, design.cells), strict=True))
        factor, kept, _ = pivoted_cholesky(gram * np.outer(unit, unit), ABSORBED)
        step = np.zeros(len(slopes))
        step[kept] = unit[kept] * cho_solve((factor, False), (unit * linear)[kept])
        whole = (working - rest + design.times(step)) * (weight > 0)
        damping = 1 / max(np.abs(whole).max() / LONGEST_STEP * link.curved, 1)
        predictor, slopes = predictor + damping * whole, slopes + damping * step
        if not link.curved or mass @ whole**2 < SETTLED**2 * mass.sum() / len(slopes):
            break
    return np.where(np.isin(np.arange(len(slopes)), kept), slopes, np.nan)
