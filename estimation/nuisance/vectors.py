"""A vector's nuisances: E[A|X], and the outcome model mu(x, a) = g(x) + a'pilot."""

from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.nuisance.basis import Ridge, plain_basis, spline_basis
from manyarms.estimation.nuisance.density import TreatmentDensity, fit_density
from manyarms.estimation.nuisance.linear import WithinLoss
from manyarms.estimation.nuisance.outcome import Nuisances, Prediction, fit_copy, predict_outcome
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.stepwise import stepwise
from manyarms.estimation.numerics.arrays import Floats, Ints, row_blocks
from manyarms.estimation.options import Options

PILOT_CELLS, PILOT_ROWS = 5_000_000, 5_000  # it need find only the effects that would swamp g
LARGEST_PILOT = 200  # components, for the same reason


@dataclass(frozen=True)
class VectorNuisances(Nuisances):
    """One fold's predictions of the treatment and the outcome, its pilot effects and any ratios."""

    # (m, k) E[A|X] less the mean of A, which keeps single precision enough. None if the
    # projection on all rows is left to model it.
    expected: Floats | None
    outcome: Prediction  # g(X)
    pilot: Floats  # (k,)
    ratio: Floats | None  # (m,) p(A) / pi(A|X)


def train_vector(
    sample: Sample, weight: Floats, rows: Ints, options: Options
) -> tuple[VectorNuisances, TreatmentDensity | None]:
    """Train on the rows with `weight` and predict for `rows`."""
    components, covariates = sample.components, sample.covariates
    treatment = components.values
    ratios, own = options.chosen_weighting == "ratio", not isinstance(options.propensity_model, str)
    plain = plain_basis(covariates) if ratios else covariates.dense
    basis = spline_basis(covariates, sample.outcome, plain)
    # The pilot and the density need only some of the training rows, whose order is random.
    seen = np.flatnonzero(weight)[: max(PILOT_CELLS // treatment.shape[1], PILOT_ROWS)]
    ridge, expected = Ridge(basis, weight), None
    if own:
        expected, expected_seen = _own_model(sample, weight, rows, seen, options)
    elif ratios:
        smooth = ridge.fit(treatment)
        expected, expected_seen = ridge.predict(smooth, rows), ridge.predict(smooth, seen)
    else:
        few = Ridge(basis[seen], weight[seen])
        expected_seen = few.predict(few.fit(treatment[seen]), slice(None))

    density = ratio = None
    if expected is not None:
        if ratios:
            density = fit_density(components.rows(seen), expected_seen, components.binary)
            ratio = density.ratio(components.rows(rows), expected)
        expected = (expected - sample.mean(treatment)).astype(np.float32)

    # With the pilot's part taken out of Y, g holds the covariates' effects and not the
    # treatments', which adjusting for it would then remove.
    rest = sample.outcome[seen, None] - ridge.predict(ridge.fit(sample.outcome[:, None]), seen)
    given = expected_seen  # whose memory is taken over
    for block in row_blocks(*given.shape):
        np.subtract(components.rows(seen[block]), given[block], out=given[block])
    for each in (given, rest):
        if covariates.categories:
            Projection(covariates.take(seen), weight[seen]).residualise(each)
        each *= np.sqrt(weight[seen])[:, None]
    cluster = None if sample.cluster is None else sample.cluster[seen]
    pilot = stepwise(given, rest[:, 0], LARGEST_PILOT, cluster)
    target = sample.outcome - treatment @ pilot
    outcome = _prognosis(sample, target, ridge, weight, rows, options)
    return VectorNuisances(expected, outcome, pilot, ratio), density


def _prognosis(
    sample: Sample, target: Floats, ridge: Ridge, weight: Floats, rows: Ints, options: Options
) -> Prediction:
    """Predict g at `rows`. Boosting starts from the smooth fit, which trees imitate badly."""
    start: Floats = np.zeros(len(target))
    if options.outcome_model == "boosting":
        start = ridge.predict(ridge.fit(target[:, None]), slice(None))[:, 0]
    seen = weight if options.protocol == "paper" else sample.weight  # by the linear part
    loss = WithinLoss(target - start, seen, np.zeros(len(target), int), 1)
    rest = predict_outcome(sample, loss, weight > 0, rows, options)
    return replace(rest, curve=start[rows] + rest.curve)


def _own_model(
    sample: Sample, weight: Floats, rows: Ints, seen: Ints, options: Options
) -> tuple[Floats, Floats]:
    """Predict P(A_j = 1 | X), with one copy of the user's classifier for each component."""
    components, training = sample.components, np.flatnonzero(weight)
    if not components.binary.all():
        dose = components.labels[components.kept[np.argmin(components.binary)]]
        raise InputError(
            'propensity_model is a classifier, so it cannot model the dose "{}".', public(dose)
        )
    features, wanted = plain_basis(sample.covariates), np.concatenate([rows, seen])
    known, expected = features[training], np.empty((len(wanted), len(components.kept)))
    for j, on in enumerate(components.rows(training).T):
        expected[:, j] = np.average(on, weights=weight[training])
        if np.ptp(on) and features.shape[1]:
            model = fit_copy(options.propensity_model, known, on, weight[training], options.seed)
            expected[:, j] = model.predict_proba(features[wanted])[:, 1]
    return expected[: len(rows)], expected[len(rows) :]
