"""One multinomial model of a row's level, scored in blocks so that no n-by-k array exists."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, divide, row_blocks, summing_matrix
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.models.linear import fit_linear
from manyarms.estimation.models.outcome import fit_copy
from manyarms.estimation.models.within import WithinLoss
from manyarms.estimation.options import Options


@dataclass(frozen=True)
class Propensity:
    share: Floats  # (k,) of the training rows
    features: Floats  # (n, p)
    odds: Callable[[Floats], Floats]  # (m, p) -> (m, k), proportional to pi_a(x) in each row

    def blocks(self, rows: Ints) -> Iterator[tuple[slice, Floats, Floats]]:
        """For each block of `rows`: its place, the (m, k) odds and their (m,) row sums."""
        ones = np.ones(len(self.share), np.float32)
        for block in row_blocks(len(rows), len(self.share), 200_000):
            odds = self.odds(self.features[rows[block]])
            yield block, odds, odds @ ones

    def ratio(self, rows: Ints, level: Ints) -> Floats:
        """share_a / pi_a(x) at each row's own level; 1 for a level not seen in training."""
        own = np.empty(len(rows))
        for block, odds, total in self.blocks(rows):
            own[block] = odds[np.arange(len(odds)), level[rows[block]]] / total
        share = self.share[level[rows]]
        return np.where(share > 0, share / np.maximum(own, 1e-6 * share + 1e-300), 1.0)


def fit_propensity(sample: Sample, weight: Floats, options: Options) -> Propensity:
    """Train on the rows that have `weight`."""
    levels, features = sample.levels, sample.covariates.dense
    share = levels.sums(weight) / weight.sum()
    if sample.covariates.categories:
        # A large category matters as a confounder only through its effect on the outcome.
        loss = WithinLoss(sample.outcome, weight, levels.code, len(share), logistic=False)
        effects = np.column_stack(fit_linear(sample.covariates, loss).category_effects)
        effects = divide(effects - effects.mean(axis=0), effects.std(axis=0))
        features = np.column_stack([features, effects])
    if not features.shape[1]:
        return Propensity(share, features, lambda x: np.tile(share, (len(x), 1)))
    if isinstance(options.propensity_model, str):
        return Propensity(share, features, _discriminants(features, levels.code, weight, share))

    rows = np.flatnonzero(weight)
    model = fit_copy(
        options.propensity_model, features[rows], levels.code[rows], weight[rows], options.seed
    )

    def odds(x: Floats) -> Floats:
        probabilities = np.zeros((len(x), len(share)))
        probabilities[:, model.classes_] = model.predict_proba(x)
        return probabilities

    return Propensity(share, features, odds)


def _discriminants(
    features: Floats, level: Ints, weight: Floats, share: Floats
) -> Callable[[Floats], Floats]:
    """Multinomial logit coefficients in closed form, from shrunken level means."""
    total, seen = weight.sum(), np.count_nonzero(share)
    mass = share * total
    means = divide(summing_matrix(level, weight, len(share)) @ features, mass[:, None])
    centre = share @ means
    within = -(means.T * mass) @ means
    for rows in row_blocks(*features.shape):
        within += (features[rows].T * weight[rows]) @ features[rows]
    values, vectors = np.linalg.eigh(within / max(total - seen, 1))
    whiten = vectors / np.sqrt(np.maximum(values, 0) + 1e-3)

    # Along these axes the noise is white and the levels' means are uncorrelated.
    means = (means - centre) @ whiten
    spread, axes = np.linalg.eigh((means.T * share) @ means)
    signal = np.maximum(spread - (seen - 1) / total, 0)
    means = means @ axes * np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    slopes = means.T.astype(np.float32)
    intercept = (np.log(np.maximum(share, 1e-300)) - (means**2).sum(axis=1) / 2).astype(np.float32)
    project = whiten @ axes

    def odds(x: Floats) -> Floats:
        logits = ((x - centre) @ project).astype(np.float32) @ slopes
        logits += intercept
        logits -= logits.max(axis=1, keepdims=True)
        np.maximum(logits, -60, out=logits)  # subnormal numbers are slow
        return np.exp(logits, out=logits)

    return odds
