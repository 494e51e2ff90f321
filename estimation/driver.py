"""Take a study's planned parts through the four stages, and join their results.

`estimate` and `manyarms estimate` call `fit_in_turn`. The flow runs the same stages as tasks, and
all three end in `join_parts`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import groupby

import pandas as pd

from manyarms.estimation import stages
from manyarms.estimation.data.groups import Group
from manyarms.estimation.errors import InputError
from manyarms.estimation.estimators.inputs import Part
from manyarms.estimation.options import Analysis
from manyarms.estimation.result import Result, empty_table, stacked
from manyarms.estimation.screening.planning import Plan, PlannedPart, nothing_fitted
from manyarms.estimation.summaries.composite import Ingredient, composite_table
from manyarms.estimation.summaries.exclusions import with_exclusions

Fits = Mapping[PlannedPart, stages.Fitted | InputError]


@dataclass(frozen=True)
class Joined:
    """The result of each group, or why it has none."""

    results: dict[Group, Result] = field(default_factory=dict)
    errors: dict[Group, InputError] = field(default_factory=dict)
    # By the other columns of `by`, any period, and the level.
    composite: pd.DataFrame = field(default_factory=lambda: empty_table("composite"))


def fit_in_turn(
    parts: Sequence[PlannedPart], rows_of: Callable[[PlannedPart], pd.DataFrame], analysis: Analysis
) -> Fits:
    """Fit one part at a time in this process, so that only one part's rows are in memory."""
    fits: dict[PlannedPart, stages.Fitted | InputError] = {}
    for planned in parts:
        rows = rows_of(planned)
        try:
            with stages.thread_limit(analysis, training=False):
                part = split(rows, planned, analysis)
                del rows
                fits[planned] = _fit(part, analysis)
        except InputError as error:
            fits[planned] = error
    return fits


def split(rows: pd.DataFrame, planned: PlannedPart, analysis: Analysis) -> Part:
    """Run stage 1 on a planned part's rows, and tell it of those that were set aside."""
    part = stages.split_folds(rows, planned.family, analysis, analysis.fewest_people)
    return replace(part, sample=replace(part.sample, set_aside=planned.set_aside))


def join_parts(plan: Plan, fits: Fits, analysis: Analysis, where: str = "") -> Joined:
    """Join each group's periods and control outcome.

    Raises the first error if every group fails.
    """
    joined = Joined(errors=dict(plan.errors))
    for group, parts in groupby(fits, lambda planned: planned.group):
        own = {planned.key: fits[planned] for planned in parts}
        try:
            result = stages.combine(analysis, plan.timelines[group], own)
            if group in plan.exclusions:
                result = with_exclusions(result, plan.exclusions[group])
            joined.results[group] = result
        except InputError as error:
            joined.errors[group] = error
    if not joined.results:
        raise nothing_fitted(joined.errors, where)
    if analysis.composite is None:
        return joined
    return replace(joined, composite=_composite(joined.results, fits, analysis))


def _composite(results: Mapping[Group, Result], fits: Fits, analysis: Analysis) -> pd.DataFrame:
    """Gather the fits that differ only in the column `composite`, and rate the levels over them."""
    place = analysis.by.index(str(analysis.composite))
    ingredients = defaultdict(list)
    for planned, fit in fits.items():
        if planned.group not in results or planned.key.outcome != analysis.outcome:
            continue
        if isinstance(fit, stages.Fitted) and fit.shares and fit.result.audit:
            labels, table = list(planned.group.labels), results[planned.group].table
            value, period = labels.pop(place), planned.key.period
            table = table if period is None else table[table["period"] == period]
            own = Ingredient(value, table, fit.result.audit.traces[()].summands, fit.shares)
            ingredients[(*labels, *filter(None, [period]))].append(own)
    names = [name for name in analysis.by if name != analysis.composite]
    names += ["period"] if analysis.period else []
    tables = {key: composite_table(each, analysis) for key, each in ingredients.items()}
    return stacked(tables, names) if tables else empty_table("composite")


def _fit(part: Part, analysis: Analysis) -> stages.Fitted:
    with (
        stages.thread_limit(analysis, training=True),
        ThreadPoolExecutor(stages.folds_at_once(analysis)) as pool,
    ):
        folds = range(stages.trainings(analysis))
        nuisances = list(pool.map(lambda fold: stages.train_nuisances(part, fold), folds))
    scores = stages.build_pseudo_outcomes(part, nuisances)
    del nuisances
    return stages.sparse_regression(part, scores, analysis)
