"""Turn ratios of means into a linear problem, so that the same second stage serves them.

Round a pilot's fit mu, the Poisson score is that of least squares on log(mu) + (Y - mu) / mu with
weights mu. The pilot leaves an error of second order only.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from manyarms.estimation.arrays import Floats
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.models.basis import curved_basis
from manyarms.estimation.models.linear import fit_linear
from manyarms.estimation.models.links import LOG
from manyarms.estimation.models.within import WithinLoss
from manyarms.estimation.options import Options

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
    return replace(
        sample,
        outcome=score + relative,
        weight=sample.weight * mean / sample.mean(mean),
        precision=1 / _variance(relative, sample.precision * mean),
        linearised=(sample.outcome, sample.weight),
    )


def _variance(relative: Floats, expected: Floats) -> Floats:
    """Of each row's relative error: a part that falls with its mean, as Poisson's, and a rest."""
    parts = np.column_stack([expected.mean() / expected, np.ones(len(expected))])
    variance = parts.sum(axis=1)
    for _ in range(2):
        scaled = parts / variance[:, None]
        sizes = nnls(scaled.T @ scaled, scaled.T @ (relative**2 / variance))[0]
        variance = parts @ (sizes + 1e-9)
    return variance
