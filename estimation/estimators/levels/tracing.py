"""What is kept of a fit of levels, so that each figure can be defended."""

from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.estimators.levels.scales import Differences
from manyarms.estimation.inference.audit import Trace
from manyarms.estimation.inference.contributions import Contributions
from manyarms.estimation.inference.shared import Reference
from manyarms.estimation.inference.sums import Baselines, Summands
from manyarms.estimation.numerics.arrays import Floats, divide

REST = "(the rest)"  # of an adjustment: interactions, and what the weights do


def trace(
    part: Part, scores: LevelScores, scale: Differences, unshrunk: Floats, parts: pd.DataFrame
) -> Trace:
    """Keep what is needed to explain each level's figure, and to compare two levels.

    `unshrunk` is as published, and `parts` are the covariates' parts in the prognosis.
    """
    unshrunk = np.where(np.isin(np.arange(len(unshrunk)), list(scores.absorbed)), np.nan, unshrunk)
    lost = part.sample.uncompared
    labels = np.repeat([each.label for each in lost], [each.rows for each in lost])
    where = np.concatenate([np.empty(0, int), *(each.where for each in lost)])
    return Trace(
        adjustments=_adjustments(part, scores, scale, unshrunk, parts),
        summands=level_summands(part.sample, scores, scale),
        parent=known.parent_labels if (known := part.sample.level_covariates) else None,
        means=part.sample.people.means if part.sample.people else pd.DataFrame(),
        contributions=_contributions(part, scores, scale, unshrunk),
        uncompared=pd.Series(labels, where, "str"),
    )


def _contributions(
    part: Part, scores: LevelScores, scale: Differences, unshrunk: Floats
) -> Contributions:
    sample, link, influence = part.sample, part.family.link, scores.influence
    slope, expected = scores.errors.transport * np.ones(len(unshrunk)), scale.centre
    if influence.direct:
        lift = link.predictor(scale.centre) - link.predictor(sample.mean(influence.model.prognosis))
        expected = link.mean(link.predictor(influence.expected) + lift / slope)
    return Contributions(
        labels=np.array(sample.levels.labels),
        unshrunk=unshrunk,
        expected=expected,
        centre=scale.centre,
        slope=slope,
        half_event=scale.half_event,
        link=link.name,
        direct=influence.direct,
        is_ratio=part.options.scale == "log",
        row=sample.rows.to_numpy(),
        level=sample.levels.code,
        outcome=sample.outcome,
        prognosis=influence.model.inside,
        weight=influence.weight,
    )


def _adjustments(
    part: Part, scores: LevelScores, scale: Differences, unshrunk: Floats, parts: pd.DataFrame
) -> pd.DataFrame:
    sample, link, observed = part.sample, part.family.link, scores.columns["observed"]
    gaps = parts.reindex(columns=part.options.covariates, fill_value=0.0).to_numpy()
    if scores.influence.direct and link.curved:  # a level's own rate magnifies them
        usual = sample.level_means(scores.influence.model.inside)
        lift = link.predictor(sample.shares @ usual) - link.predictor(usual)
        lift = np.where(np.abs(lift) > 1e-6, lift, 1e-6)
        own, others = (
            link.mean(x + lift) - link.mean(x) for x in map(link.predictor, (observed, usual))
        )
        gaps = gaps * divide(np.abs(own), np.abs(others))[:, None]
    rest = sample.shares @ scale.baseline.value + scale.back(unshrunk) - observed - gaps.sum(axis=1)
    whole = np.where(np.isnan(rest[:, None]), np.nan, np.column_stack([gaps, rest]))
    return pd.DataFrame(whole, parts.index, [*part.options.covariates, REST])


def level_summands(sample: Sample, scores: LevelScores, scale: Differences) -> Summands:
    """Give the levels' errors before the baseline, on the scale of the effects."""
    errors, k, baselines = scores.errors, len(scale.centre), scale.baseline.matrices
    # Excesses pull against each other, by no more than a level's people could go elsewhere.
    alone = divide(1, 1 - sample.level_means(np.asarray(scores.influence.propensity)), 1.0)
    own = replace(scale.baseline, scale=alone, added=np.zeros(k), loadings=np.empty((k, 0)))
    loadings = errors.shared.loadings
    if baselines is None and not scores.influence.direct:
        baselines = Baselines(*Reference.of(sample.shares).as_matrices())
    elif baselines is None:
        baselines = Baselines.none(k)
        loadings = np.column_stack([loadings, np.full(k, np.sqrt(errors.population_variance))])
    found, loadings = type(scale)(own, scores, None).errors, loadings * scale.tangent[:, None]
    return Summands.of(found, errors.own.df, loadings, baselines, *errors.shared.by_way())
