"""Choose what the levels of one fit are measured from, and refuse a baseline that cannot serve."""

from dataclasses import replace

import numpy as np

from manyarms.estimation.errors import InputError, public
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.estimators.levels.pseudo_outcomes import LevelScores
from manyarms.estimation.inference.baseline import Baseline, find_baseline
from manyarms.estimation.inference.missing import SelectionBounds


def baseline_of(part: Part, scores: LevelScores) -> Baseline:
    """Find the baseline. A revised level stands to it as its earlier records did."""
    sample, options, errors = part.sample, part.options, scores.errors
    labels, choice = sample.levels.labels, options.chosen_baseline
    found = find_baseline(
        options, labels, sample.shares, errors.own, errors.shared, sample.level_covariates
    )
    earlier = sample.revision.earlier
    found = replace(found, scale=found.scale[earlier], added=found.added[earlier])
    if options.from_similar:
        found = replace(found, value=found.value[earlier])
    least, most = part.family.bounds(sample.outcome)
    means = errors.own.effect + scores.columns.get("expected", 0.0)
    ends = (least, most) if part.family.has_events and np.isfinite(most) else None
    selection = SelectionBounds.of(sample, sample.outcome - scores.influence.fitted, means, ends)
    found = replace(found, followed=sample.followed, selection=selection)
    named = options.baseline_level(labels)
    if selection is not None and named is not None:  # its bounds are then every effect's too
        others = np.arange(len(labels)) != named
        below, above = (
            selection.below + selection.above[named],
            selection.above + selection.below[named],
        )
        found = replace(found, selection=SelectionBounds(others * below, others * above))
    if sample.followed is not None and named is not None and sample.followed.share[named] < 1:
        raise InputError(
            'The baseline "{}" follows next to nobody to the horizon. Choose another baseline, '
            "or an earlier horizon.",
            public(labels[named]),
        )
    if isinstance(choice, str):
        return found
    if part.family.has_events and scores.influence.direct and not least <= choice <= most:
        what, needed = ("0/1", "a rate") if most == 1 else ("never negative", "at least 0")
        raise InputError(
            "The outcome is {}, so the baseline must be {}, not {}.",
            public(what),
            public(needed),
            public(choice),
        )
    return replace(found, added=found.added + errors.population_variance)
