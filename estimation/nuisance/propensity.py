"""The propensity pi_a(x): one multinomial model, scored in blocks to avoid an n-by-k array."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.nuisance.multinomial import fit_logit
from manyarms.estimation.nuisance.outcome import fit_copy
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, row_blocks
from manyarms.estimation.options import Options

LARGEST_RATIO = 1e6  # for a propensity of zero, which a user's model may give


@dataclass(frozen=True)
class Propensity:
    """The levels' shares, and a function that gives each row's odds of going to each level."""

    share: Floats  # (k,) of the training rows
    odds: Callable[[Floats], Floats]  # (m, p) -> (m, k), proportional to pi_a(x) in each row

    def blocks(self, features: Floats, rows: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Yield each block of `rows`, with its (m, k) odds and their (m,) row sums."""
        ones = np.ones(len(self.share), np.float32)
        for block in row_blocks(len(rows), len(self.share), 400_000):
            odds = self.odds(features[rows[block]])
            yield rows[block], odds, odds @ ones


def fit_propensity(
    sample: Sample, features: Floats, weight: Floats, options: Options
) -> Propensity:
    """Train on the rows that have `weight`."""
    levels = sample.levels
    share = levels.sums(weight) / weight.sum()
    if not features.shape[1]:
        return Propensity(share, partial(_shares, share))
    if isinstance(options.propensity_model, str):
        odds: Callable[[Floats], Floats] = fit_logit(features, levels.code, weight, len(share)).odds
    else:
        rows = np.flatnonzero(weight)
        model = fit_copy(
            options.propensity_model, features[rows], levels.code[rows], weight[rows], options.seed
        )
        odds = partial(_probabilities, model, len(share))
    if sample.revision.model_levels < len(share):
        return Propensity(share, partial(_as_earlier, odds, sample.revision.earlier, share))
    return Propensity(share, odds)


def _as_earlier(
    odds: Callable[[Floats], Floats], earlier: Ints, share: Floats, features: Floats
) -> Floats:
    """Give each revised level the odds of its earlier records, which the model was fitted on."""
    found = odds(features)
    return found[:, earlier] * divide(share, share[earlier]).astype(found.dtype)


def propensity_ratio(sample: Sample, weight: Floats, rows: Ints, options: Options) -> Floats:
    """Train the propensity model on the rows that have `weight`, and give the ratios of `rows`.

    A row's ratio is share_a / pi_a(x) at its own level a, and at most LARGEST_RATIO. It is 1 if
    that level was not seen in training.
    """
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
