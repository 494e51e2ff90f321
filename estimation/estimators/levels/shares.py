"""What a fit of levels hands to the tables that are made once all the fits have met."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.inference.sums import unit_totals
from manyarms.estimation.numerics.arrays import Ints, divide, group_sums, thinned

DECILES, FEWEST_IN_A_DECILE = 10, 20  # rows; the mean of fewer says little, and tells of each
ROWS_FOR_DECILES = 50_000  # which place the cuts closely enough


@dataclass(frozen=True)
class LevelShares:
    """The levels' weights, the model's calibration, and each person's part in each level's error.

    Those `totals` are individual records, so this never becomes part of a Result.
    """

    mass: pd.Series  # by level: its rows, each by its weight and its trials or exposure
    calibration: pd.DataFrame  # by decile of the prognosis
    variance_explained: float  # of the outcome within levels, by the covariates
    totals: csr_array | None  # (k, people) each person's influence on each level
    identities: Ints | None  # (people,)


def level_shares(part: Part, scores: LevelScores) -> LevelShares:
    """Sum what the composite, the parents and the evidence of fairness need of the rows."""
    sample, influence, totals, identities = part.sample, scores.influence, None, None
    levels, people = sample.levels, sample.people
    assert people is not None
    if people.identity is not None:
        unit, identities = pd.factorize(people.identity)
        totals = unit_totals(
            levels.code, influence.weight, influence.residual, unit, len(identities)
        )
    mass = levels.sums(sample.weight) / sample.revision.say * sample.units
    within = sample.outcome - sample.level_means(sample.outcome)[levels.code]
    left = divide(sample.mean((sample.outcome - scores.fitted) ** 2), sample.mean(within**2), 1.0)
    explained = np.nan if sample.covariates.empty else 1 - float(left)
    return LevelShares(
        pd.Series(mass, levels.labels),
        _calibration(part, scores),
        explained,
        totals,
        identities,
    )


def _calibration(part: Part, scores: LevelScores) -> pd.DataFrame:
    """Set the outcome beside the model, in each tenth of the rows by their prognosis."""
    sample, prognosis = part.sample, scores.influence.model.inside
    if sample.covariates.empty:
        return pd.DataFrame()
    # Rounded, so that rows of one prognosis are not parted by their last digits.
    score = np.round(divide(prognosis - prognosis.mean(), prognosis.std()), 6)
    cuts = np.quantile(
        score[thinned(len(score), ROWS_FOR_DECILES)], np.arange(1, DECILES) / DECILES
    )
    decile = np.searchsorted(cuts, score)
    rows = np.bincount(decile[: sample.model_rows], minlength=DECILES)
    mass = group_sums(decile, sample.weight, DECILES)
    observed, expected = (
        divide(group_sums(decile, sample.weight * each, DECILES), mass)
        for each in (sample.outcome, scores.fitted)
    )
    table = pd.DataFrame({"decile": np.arange(1, DECILES + 1), "n": rows, "expected": expected})
    table = table.assign(observed=observed, residual=observed - expected)
    return table[rows >= FEWEST_IN_A_DECILE].reset_index(drop=True)
