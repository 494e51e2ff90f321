"""The propensity pi_a(x): one multinomial model, scored in blocks to avoid an n-by-k array.

Ours is a multinomial logit in closed form, from linear discriminants (Fisher 1936) whose means are
shrunken.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.nuisance.outcome import fit_copy
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums, row_blocks
from manyarms.estimation.numerics.matrices import summing_matrix
from manyarms.estimation.options import Options

LARGEST_RATIO = 1e6  # for a propensity of zero, which a user's model may give
RIDGE = 1e-3  # on the variance within classes, or a covariate that separates them would be endless


@dataclass(frozen=True)
class Propensity:
    share: Floats  # (k,) of the training rows
    odds: Callable[[Floats], Floats]  # (m, p) -> (m, k), proportional to pi_a(x) in each row

    def blocks(self, features: Floats, rows: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For each block of `rows`: its rows, the (m, k) odds and their (m,) row sums."""
        ones = np.ones(len(self.share), np.float32)
        for block in row_blocks(len(rows), len(self.share), 400_000):
            odds = self.odds(features[rows[block]])
            yield rows[block], odds, odds @ ones


@dataclass(frozen=True)
class Discriminants:
    """Along the axes that `project` gives, each class is a standard normal round its mean."""

    centre: Floats  # (p,)
    project: Floats  # (p, d)
    means: Floats  # (k, d)
    share: Floats  # (k,)

    def odds(self, features: Floats, precision: type = np.float32) -> Floats:
        """(m, k), proportional in each row to the classes' probabilities."""
        intercept = np.log(np.maximum(self.share, 1e-300)) - (self.means**2).sum(axis=1) / 2
        position = (features - self.centre) @ self.project
        logits: Floats = position.astype(precision) @ self.means.T.astype(precision)
        logits += intercept.astype(precision)
        logits -= logits.max(axis=1, keepdims=True)
        np.maximum(logits, -60, out=logits)  # subnormal numbers are slow
        return np.exp(logits, out=logits)

    def merged(self, count: int) -> "Discriminants":
        """At most `count` classes, each of those nearest to one that lies far from the rest."""
        distance, group = np.full(len(self.share), np.inf), np.zeros(len(self.share), int)
        leader = int((self.share * (self.means**2).sum(axis=1)).argmax())
        for number in range(count):
            new = ((self.means - self.means[leader]) ** 2).sum(axis=1)
            group[new < distance], distance = number, np.minimum(distance, new)
            leader = int((self.share * distance).argmax())
        share = group_sums(group, self.share)
        means = summing_matrix(group, self.share, len(share)) @ self.means / share[:, None]
        return Discriminants(self.centre, self.project, means, share)


def fit_discriminants(features: Floats, level: Ints, weight: Floats, count: int) -> Discriminants:
    mass, total = group_sums(level, weight, count), weight.sum()
    share, seen = mass / total, np.count_nonzero(mass)
    means = divide(summing_matrix(level, weight, count) @ features, mass[:, None])
    centre = share @ means
    within = -(means.T * mass) @ means
    for rows in row_blocks(*features.shape):
        within += (features[rows].T * weight[rows]) @ features[rows]
    values, vectors = np.linalg.eigh(within / max(total - seen, 1))
    whiten = vectors / np.sqrt(np.maximum(values, 0) + RIDGE)

    # Along these axes the noise is white and the levels' means are uncorrelated.
    means = (means - centre) @ whiten
    spread, axes = np.linalg.eigh((means.T * share) @ means)
    signal = np.maximum(spread - (seen - 1) / total, 0)
    means = means @ axes * np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    return Discriminants(centre, whiten @ axes, means, share)


def fit_propensity(
    sample: Sample, features: Floats, weight: Floats, options: Options
) -> Propensity:
    """Train on the rows that have `weight`."""
    levels = sample.levels
    share = levels.sums(weight) / weight.sum()
    if not features.shape[1]:
        return Propensity(share, partial(_shares, share))
    if isinstance(options.propensity_model, str):
        return Propensity(share, fit_discriminants(features, levels.code, weight, len(share)).odds)
    rows = np.flatnonzero(weight)
    model = fit_copy(
        options.propensity_model, features[rows], levels.code[rows], weight[rows], options.seed
    )
    return Propensity(share, partial(_probabilities, model, len(share)))


def propensity_ratio(sample: Sample, weight: Floats, rows: Ints, options: Options) -> Floats:
    """share_a / pi_a(x) at each row's own level; 1 for a level not seen in training."""
    level, features = sample.levels.code, sample.covariates.dense
    if sample.covariates.categories:
        # A large category matters as a confounder only through its effect on the outcome.
        loss = WithinLoss(sample.outcome, weight, level, len(sample.levels.labels))
        effects = np.column_stack(fit_linear(sample.covariates, loss).category_effects)
        effects = divide(effects - effects.mean(axis=0), effects.std(axis=0))
        features = np.column_stack([features, effects])
    propensity = fit_propensity(sample, features, weight, options)
    blocks = propensity.blocks(features, rows)
    own = np.concatenate(
        [odds[np.arange(len(at)), level[at]] / total for at, odds, total in blocks]
    )
    share = propensity.share[level[rows]]
    return np.where(share > 0, share / np.maximum(own, share / LARGEST_RATIO + 1e-300), 1.0)


def _shares(share: Floats, features: Floats) -> Floats:
    return np.tile(share, (len(features), 1))


def _probabilities(model: Any, count: int, features: Floats) -> Floats:
    probabilities = np.zeros((len(features), count))
    probabilities[:, model.classes_] = model.predict_proba(features)
    return probabilities
