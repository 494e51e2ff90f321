"""Stage 2 for vectors: E[A|X], and the outcome model mu(x, a) = g(x) + a'pilot."""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, divide
from manyarms.estimation.data.folds import Folds
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import InputError
from manyarms.estimation.models.basis import Ridge, plain_basis, smooth_basis
from manyarms.estimation.models.outcome import fit_copy, predict_outcome
from manyarms.estimation.models.within import WithinLoss
from manyarms.estimation.options import Options
from manyarms.estimation.vectors.density import TreatmentDensity, fit_density

PILOT_CELLS = 5_000_000


@dataclass(frozen=True)
class Nuisances:
    """Predictions for some rows, from models trained on others."""

    expected: Floats  # (m, k) E[A|X] less the mean of A, which keeps single precision enough
    prognosis: Floats  # (m,) g(X)
    pilot: Floats  # (k,)
    ratio: Floats | None  # (m,) p(A) / pi(A|X)


def train(sample: Sample, folds: Folds, fold: int, options: Options) -> Nuisances:
    return train_on(sample, sample.weight * (folds.fold != fold), folds.rows(fold), options)[0]


def train_on(
    sample: Sample, weight: Floats, rows: Ints, options: Options
) -> tuple[Nuisances, TreatmentDensity | None]:
    """Train on the rows with `weight` and predict for `rows`."""
    treatment = sample.components.values
    ridge = Ridge(smooth_basis(sample.covariates, sample.outcome), weight)
    smooth = ridge.fit(treatment)
    # The pilot and the density need only a sample of the training rows.
    seen = np.random.default_rng(options.seed).permutation(np.flatnonzero(weight))
    seen = seen[: max(PILOT_CELLS // treatment.shape[1], 5_000)]
    expected, expected_seen = ridge.predict(smooth, rows), ridge.predict(smooth, seen)
    if not isinstance(options.propensity_model, str):
        expected, expected_seen = _own_model(sample, weight, rows, seen, options)

    # Taking the pilot's part out of Y leaves g with less noise, and keeps E[Y|X] consistent
    # with E[A|X], so that an error in the second does not shrink the effects.
    rest = sample.outcome[seen] - ridge.predict(ridge.fit(sample.outcome[:, None]), seen)[:, 0]
    root = np.sqrt(weight[seen])
    pilot = _pilot((treatment[seen] - expected_seen) * root[:, None], rest * root)
    prognosis = _prognosis(sample, sample.outcome - treatment @ pilot, ridge, weight, rows, options)

    density = ratio = None
    if options.chosen_weighting == "ratio":
        density = fit_density(treatment[seen], expected_seen, sample.components.binary)
        ratio = density.ratio(treatment[rows], expected)
    expected -= sample.mean(treatment)
    return Nuisances(expected.astype(np.float32), prognosis, pilot, ratio), density


def _pilot(design: Floats, target: Floats) -> Floats:
    """Least squares on the columns that forward selection finds clearly above the noise."""
    n, k = design.shape
    spare = total = np.einsum("ij,ij->j", design, design)
    chosen: list[int] = []
    most = min(k, n // 5, 200)
    basis, links = np.empty((most, n)), np.empty((most, k))
    pull, rest = target @ design, target @ target
    for size in range(most):
        gain = divide(pull**2, np.where(spare > 1e-8 * total, spare, 0))
        best = int(gain.argmax())
        if gain[best] <= max(2 * np.log(k), 2) * rest / (n - size) or rest <= 1e-20 * (
            target @ target
        ):
            break
        basis[size] = (design[:, best] - links[:size, best] @ basis[:size]) / np.sqrt(spare[best])
        links[size] = basis[size] @ design
        pull = pull - links[size] * (basis[size] @ target)
        spare, rest = spare - links[size] ** 2, rest - gain[best]
        chosen.append(best)
    pilot = np.zeros(k)
    scale = np.sqrt(total[chosen])
    pilot[chosen] = np.linalg.lstsq(design[:, chosen] / scale, target)[0] / scale
    return pilot


def _prognosis(
    sample: Sample, target: Floats, ridge: Ridge, weight: Floats, rows: Ints, options: Options
) -> Floats:
    """g at `rows`. Boosting starts from the smooth fit, which trees imitate badly."""
    start = np.zeros(len(target))
    if options.outcome_model == "boosting":
        start = ridge.predict(ridge.fit(target[:, None]), slice(None))[:, 0]
    loss = WithinLoss(target - start, weight, np.zeros(len(target), int), 1, logistic=False)
    return start[rows] + predict_outcome(sample.covariates, loss, rows, options)


def _own_model(
    sample: Sample, weight: Floats, rows: Ints, seen: Ints, options: Options
) -> tuple[Floats, Floats]:
    """P(A_j = 1 | X) from one copy of the user's classifier for each component."""
    components, training = sample.components, np.flatnonzero(weight)
    if not components.binary.all():
        dose = components.labels[components.kept[np.argmin(components.binary)]]
        raise InputError(f'propensity_model is a classifier, so it cannot model the dose "{dose}".')
    features, wanted = plain_basis(sample.covariates), np.concatenate([rows, seen])
    expected = np.empty((len(wanted), len(components.kept)))
    for j, on in enumerate(components.values[training].T):
        expected[:, j] = np.average(on, weights=weight[training])
        if np.ptp(on) and features.shape[1]:
            model = fit_copy(
                options.propensity_model, features[training], on, weight[training], options.seed
            )
            expected[:, j] = model.predict_proba(features[wanted])[:, 1]
    return expected[: len(rows)], expected[len(rows) :]
