"""Who has an outcome, so that "everyone" means everyone and not only those who answered.

The chance of an outcome is a logistic regression on the covariates and the treatment. If they
clearly predict it, each row that has one is weighted by the inverse of its chance (Horvitz and
Thompson 1952), which is right if outcomes are missing at random given those.

That may be just what a level's own conduct breaks. So each level's missing share is set beside what
its case mix predicts, and one that stands out among the levels has its excess counted.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.preparation import prepare
from manyarms.estimation.data.sample import Sample
from manyarms.estimation.errors import ROUTINE, Caution, InputError, counted
from manyarms.estimation.families.binary import Binary
from manyarms.estimation.families.links import LOGIT
from manyarms.estimation.nuisance.flexibility import Trial, chosen_smooth_terms
from manyarms.estimation.nuisance.linear import WithinLoss, fit_linear
from manyarms.estimation.numerics.arrays import Floats, divide
from manyarms.estimation.options import Options

FEWEST_MISSING = 10  # rows; fewer can show no pattern
CLEAR = 0.01  # a p-value: for the model as a whole, and for the most extreme of the levels
MOST_WEIGHT = 10  # times the usual one, so that no one row decides an estimate
# Ordinary levels' log odds of a missing outcome are taken to spread by at least this, since a few
# levels cannot show how far they do. A level then stands out from about twice the others' odds.
LEAST_SPREAD = 0.25
LEAST_EXCESS = 0.05  # of a level's people; the loss of fewer is not "far more" than expected
MAD_TO_SPREAD = 1.4826  # for a normal distribution
FEWEST_FOR_SPREAD = 5  # levels; with fewer, one that stands out would itself set the spread
FEW_LEVELS = 15  # levels, beyond which leaving one out hardly moves their median


@dataclass(frozen=True)
class Response:
    """What follows from the rows that have no outcome."""

    weight: pd.Series | None = None  # by row, for those that have one
    # By label: of those who would have an outcome in an ordinary level, the share who have none.
    excess: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    warnings: tuple[Caution, ...] = ()


def fit_response(frame: pd.DataFrame, options: Options) -> Response:
    """Learn from the rows with and without an outcome."""
    answered = frame[options.outcome].notna()
    if min(answered.sum(), (~answered).sum()) < FEWEST_MISSING or options.protocol == "paper":
        return Response()
    kept = {"outcome", "treatment", "covariates", "kind", "reference", "sample_weight"}
    plain = Options(**{name: getattr(options, name) for name in kept})
    try:
        sample, _ = prepare(frame.assign(**{options.outcome: 1.0 * answered}), Binary(plain))
    except InputError:  # as for a table of totals, with one row for each level
        return Response()
    if not sample.is_comparable:
        return Response()

    if isinstance(levels := sample.treatment, Levels):
        loss = WithinLoss(sample.outcome, sample.weight, levels.code, len(levels.labels), LOGIT)
        columns = None if sample.covariates.empty else chosen_smooth_terms(Trial.of(sample, loss))
        fit = fit_linear(sample.covariates, loss, components=columns)
        predictor = fit.predictor + fit.intercept[sample.revision.earlier][levels.code]
        excess, width = _excess(sample, fit.predictor), sample.revision.model_levels
    else:
        loss = WithinLoss(sample.outcome, sample.weight, np.zeros(len(frame), int), 1, LOGIT)
        fit = fit_linear(sample.covariates, loss, components=levels.standardised())
        predictor, excess, width = (
            fit.predictor + fit.intercept[0],
            Response().excess,
            len(levels.kept),
        )
    warnings = [_hidden_warning(len(excess))] if len(excess) else []

    if not _is_predicted(sample, loss, fit.predictor, width):
        return Response(None, excess, tuple(warnings))
    weight = np.minimum(1 / LOGIT.mean(predictor), MOST_WEIGHT / sample.mean(sample.outcome))
    text = (
        "Who has no outcome depends on the covariates or the treatment. Those who have one are "
        "weighted by the inverse of their chance of it, so that the effects are for everyone."
    )
    return Response(
        pd.Series(weight, sample.rows), excess, (*warnings, Caution(ROUTINE, text, "response"))
    )


def _is_predicted(sample: Sample, loss: WithinLoss, predictor: Floats, width: int) -> bool:
    """Test by the likelihood ratio whether `predictor` tells who has an outcome.

    A level's own share cannot bias its mean, so only the covariates are tested there. For a vector
    the `width` components are too.
    """
    rate = (loss.sums(sample.weight * sample.outcome) + 0.5) / (loss.sums(sample.weight) + 1)
    means = LOGIT.shifted(
        LOGIT.mean(predictor),
        loss.level,
        divide(sample.weight, loss.sums(sample.weight)[loss.level]),
        rate,
    )
    gain = loss.total(LOGIT.predictor(rate)[loss.level]) - loss.total(LOGIT.predictor(means))
    df = sample.covariates.dense.shape[1] + sum(int(x.max()) for x in sample.covariates.categories)
    df += 0 if isinstance(sample.treatment, Levels) else width
    design_effect = sample.mean(sample.weight)
    return bool(df and chdtrc(df, 2 * max(gain, 0) / design_effect) < CLEAR)


def _excess(sample: Sample, predictor: Floats) -> pd.Series:
    """Find the levels that lose far more than their case mix explains, and by how much."""
    levels, model = sample.levels, slice(sample.revision.model_levels)
    rows = 1 / levels.sums(sample.within**2)
    rate = (rows * sample.level_means(sample.outcome) + 0.5) / (rows + 1)
    own = LOGIT.predictor(LOGIT.shifted(LOGIT.mean(predictor), levels.code, sample.within, rate))
    shift = sample.level_means(own - predictor)  # each level's log odds, given its case mix
    usual = np.full(len(shift), np.median(shift[model]))
    spread = max(MAD_TO_SPREAD * np.median(np.abs(shift - usual)[model]), LEAST_SPREAD)
    if model.stop <= FEW_LEVELS:
        others = [np.delete(shift[model], j) for j in range(model.stop)]
        usual[model] = np.median(others, axis=1)
        spread = LEAST_SPREAD if model.stop < FEWEST_FOR_SPREAD else spread
    expected = sample.level_means(LOGIT.mean(predictor + usual[levels.code]))
    noise = 1 / (rows * rate * (1 - rate))
    stands_out = (usual - shift) / np.sqrt(spread**2 + noise) > -ndtri(CLEAR / model.stop)
    excess = 1 - sample.level_means(sample.outcome) / expected
    return pd.Series(excess, levels.labels)[stands_out & (excess > LEAST_EXCESS)]


def _hidden_warning(count: int) -> Caution:
    text = (
        f"{counted(count, 'levels have')} far more missing outcomes than the case mix explains. "
        "The intervals and flags there hold whatever those outcomes were."
    )
    return Caution("many outcomes missing", text)
