"""Split the rows into folds, for cross-fitting and for tuning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, group_order
from manyarms.estimation.options import Options

RARE = 30  # rows; with more, taking off their mean hardly ties one's noise to another's
PAPER_FOLDS = 3  # to train, to fit and to tune (the paper's appendix on cross-validation)


@dataclass(frozen=True)
class Folds:
    """Each row's fold for cross-fitting, and its half for the forecast check."""

    fold: Ints  # (n,)
    half: Mask  # (n,) a second split, in two, for the forecast check
    count: int

    @classmethod
    def none(cls) -> "Folds":
        """Stand for the folds until the models are chosen, on which their seed depends."""
        return cls(np.empty(0, int), np.empty(0, bool), 0)

    def rows(self, fold: int) -> Ints:
        """Give the positions of one fold's rows."""
        return np.flatnonzero(self.fold == fold)

    def gather(self, parts: Sequence[Floats]) -> Floats:
        """Put each fold's values back in the rows' order."""
        values = np.empty(len(self.fold))
        for fold, part in enumerate(parts):
            values[self.rows(fold)] = part
        return values


def assign_folds(sample: Sample, options: Options) -> Folds:
    """Deal each level's rows round the folds, keeping clusters whole.

    The paper's protocol is one split in three that ignores the levels. Only that, trees and a
    user's own models follow the seed. Otherwise the deal depends on the records alone.
    """
    paper = options.protocol == "paper"
    stratum = np.zeros(len(sample.outcome), int) if paper else sample.strata
    is_named = isinstance(options.outcome_model, str) and isinstance(options.propensity_model, str)
    is_seeded = paper or sample.trees is not None or not is_named
    rng, together = np.random.default_rng(options.seed if is_seeded else 0), sample.cluster
    is_projected = options.is_vector and options.chosen_weighting != "ratio"
    if together is None and is_projected and sample.covariates.categories:
        together = _small_groups(max(sample.covariates.categories, key=np.max))
    count, model = PAPER_FOLDS if paper else options.folds, slice(sample.model_rows)
    dealt = deal(stratum[model], None if together is None else together[model], count, rng)
    # An amendment's revised rows go where their clusters are, or else round the folds.
    turn = np.arange(len(stratum)) if together is None else together
    fold, half = np.arange(turn.max() + 1) % count, np.arange(turn.max() + 1) % 2 == 0
    fold[turn[model]], half[turn[model]] = dealt.fold, dealt.half
    return Folds(fold[turn].astype(np.int8), half[turn], count)


def _small_groups(category: Ints) -> Ints:
    """Give codes that keep each rare value's rows together, and leave the other rows apart.

    With their mean taken off, a few rows mirror each other's noise. In different folds they
    would confirm it.
    """
    rare = np.bincount(category)[category] < RARE
    return pd.factorize(np.where(rare, category, -1 - np.arange(len(category))))[0]


def deal(stratum: Ints, cluster: Ints | None, count: int, rng: np.random.Generator) -> Folds:
    """Shuffle each stratum's rows, or its whole clusters, and deal them round `count` folds."""
    if cluster is not None:
        home = np.empty(cluster.max() + 1, int)  # a cluster that spans strata is dealt in one
        home[cluster] = stratum
        dealt = deal(home, None, count, rng)
        return Folds(dealt.fold[cluster], dealt.half[cluster], count)
    shuffled = rng.permutation(len(stratum))
    turn = np.empty(len(stratum), np.int32)
    turn[shuffled[group_order(stratum[shuffled])]] = np.arange(len(stratum), dtype=np.int32)
    return Folds((turn % count).astype(np.int8), turn % 2 == 0, count)
