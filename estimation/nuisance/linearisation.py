"""Turn a vector's ratios of means into a linear problem, so that the same second stage serves.

Round a pilot's fit mu, the Poisson score is that of least squares on log(mu) + (Y - mu) / mu with
weights mu: one step of Nelder and Wedderburn's (1972) iteration. The pilot leaves an error of
second order only.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.data.sample import Pilot, Sample
from manyarms.estimation.families.links import LOG
from manyarms.estimation.families.plain import Family
from manyarms.estimation.nuisance.basis import spline_basis
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats

EVENTS_PER_CURVE = 50  # with fewer, the pilot's splines would add more noise than they remove
LEAST_POISSON = 0.05  # of Poisson's variance, where events are all but certain
REWEIGHTINGS = 3  # of the regression for the variance, whose weights depend on its result
WIDEST = 7.0  # how far the pilot's log mean may stray from the overall one


def linearise(sample: Sample, family: Family) -> Sample:
    """Replace the outcome by its relative error about a pilot, in which log ratios are linear."""
    covariates, mass = sample.covariates, sample.weight * sample.units
    columns = [covariates.dense]
    if family.options.outcome_model != "linear":
        curves = spline_basis(covariates, sample.outcome * sample.precision)
        if mass @ sample.outcome > EVENTS_PER_CURVE * curves.shape[1]:
            columns.append(curves - curves.mean(axis=0))
    loss = WithinLoss(sample.outcome, mass, np.zeros(len(mass), int), 1, LOG)
    covariates = replace(covariates, dense=np.hstack(columns))
    pilot = fit_linear(covariates, loss, components=sample.components.standardised())
    centre = np.log(sample.mean(sample.outcome))
    predictor = np.clip(pilot.predictor + pilot.intercept[0], centre - WIDEST, centre + WIDEST)
    mean = np.exp(predictor)
    relative = sample.outcome / mean - 1
    in_step, rest = _variance(sample, family, relative, mean)
    return replace(
        sample,
        outcome=predictor + relative,
        weight=sample.weight * mean / sample.mean(mean),
        precision=1 / (in_step + rest),
        calibration_error=sample.calibration_error / sample.mean(sample.outcome),
        linearised=Pilot(sample.outcome, sample.weight, mean, in_step * mean**2),
    )


def _variance(
    sample: Sample, family: Family, relative: Floats, mean: Floats
) -> tuple[Floats, float]:
    """Split the variance of each row's relative error into a part like Poisson's and a constant.

    Rows in which nothing happened look quiet, so the first part is held to what events imply.
    """
    expected, most = sample.precision * mean, family.bounds(sample.outcome)[1]
    falling = np.maximum(1 - mean / most, LEAST_POISSON) / expected
    parts = np.column_stack([falling / falling.mean(), np.ones(len(mean))])
    variance, least = parts.sum(axis=1), np.zeros(2)
    for _ in range(REWEIGHTINGS):
        scaled = parts / variance[:, None]
        surplus = (relative**2 - parts @ least) / variance
        sizes = least + nnls(scaled, surplus)[0] + 1e-9
        least[0] = falling.mean() * family.event_size(sample, expected, sizes[1])
        sizes = np.maximum(sizes, least)
        variance = parts @ sizes
    return sizes[0] * parts[:, 0], float(sizes[1])
