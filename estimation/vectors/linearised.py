"""Turn ratios of means into a linear problem, so that the same second stage serves them.

Round a pilot's fit mu, the Poisson score is that of least squares on log(mu) + (Y - mu) / mu with
weights mu. The pilot leaves an error of second order only.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.arrays import Floats
from manyarms.estimation.data.sample import Pilot, Sample
from manyarms.estimation.models.basis import curved_basis
from manyarms.estimation.models.linear import fit_linear
from manyarms.estimation.models.links import LOG
from manyarms.estimation.models.within import WithinLoss
from manyarms.estimation.options import Options
from manyarms.estimation.vectors.ratios import LEAST_POISSON

EVENTS_PER_CURVE = 50
WIDEST = 7.0  # how far the pilot's log mean may stray from the overall one


def linearise(sample: Sample, options: Options) -> Sample:
    covariates, mass = sample.covariates, sample.weight * sample.units
    columns = [covariates.dense]
    if options.outcome_model != "linear":
        curves = curved_basis(covariates, sample.outcome * sample.precision)
        if mass @ sample.outcome > EVENTS_PER_CURVE * curves.shape[1]:
            columns.append(curves - curves.mean(axis=0))
    loss = WithinLoss(sample.outcome, mass, np.zeros(len(mass), int), 1, LOG)
    covariates = replace(covariates, dense=np.hstack(columns))
    pilot = fit_linear(covariates, loss, components=sample.components.standardised())
    centre = np.log(sample.mean(sample.outcome))
    score = np.clip(pilot.score + pilot.intercept[0], centre - WIDEST, centre + WIDEST)
    mean = np.exp(score)
    relative = sample.outcome / mean - 1
    in_step, rest = _variance(sample, relative, mean)
    return replace(
        sample,
        outcome=score + relative,
        weight=sample.weight * mean / sample.mean(mean),
        precision=1 / (in_step + rest),
        linearised=Pilot(sample.outcome, sample.weight, mean, in_step * mean**2),
    )


def _variance(sample: Sample, relative: Floats, mean: Floats) -> tuple[Floats, float]:
    """Of each row's relative error: a part that falls with its mean, as Poisson's, and a rest.

    Rows in which nothing happened look quiet, so the first part is held to what events imply.
    """
    expected, most = sample.precision * mean, sample.outcome_type.bounds(sample.outcome)[1]
    falling = np.maximum(1 - mean / most, LEAST_POISSON) / expected
    parts = np.column_stack([falling / falling.mean(), np.ones(len(mean))])
    variance, least = parts.sum(axis=1), np.zeros(2)
    for _ in range(3):
        scaled = parts / variance[:, None]
        surplus = (relative**2 - parts @ least) / variance
        sizes = least + nnls(scaled.T @ scaled, scaled.T @ surplus)[0] + 1e-9
        least[0] = falling.mean() * sample.outcome_type.least_linear(sample, expected, sizes[1])
        sizes = np.maximum(sizes, least)
        variance = parts @ sizes
    return sizes[0] * parts[:, 0], float(sizes[1])
