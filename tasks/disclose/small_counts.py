"""Withhold levels with few events, and enough others that no total gives a count away.

These levels stay in the fit. Taking them out would choose the levels by their outcomes, which would
bias the baseline and the flags.
"""

from collections.abc import Mapping

import pandas as pd

from manyarms.estimation.errors import InputError
from manyarms.estimation.options import Options
from manyarms.estimation.result import Result
from manyarms.tasks.disclose.demographics import Demographics

FEW_EVENTS = "a small count of events, its own or another's"


def with_few_events(
    result: Result,
    demographics_by_period: Mapping[tuple[str, ...], Demographics],
    options: Options,
    fewest: int,
) -> set[str]:
    """Give the labels to withhold for their few events.

    They are withheld in every period, since each period's figures borrow from the others'.

    `demographics_by_period` are by period, if there are any.
    """
    blocks = [
        block
        for key, demographics in demographics_by_period.items()
        for block in _blocks(result, key, demographics)
    ]
    hidden = {label for block in blocks for label in block.index[has_few_events(block, fewest)]}
    while extra := {
        label for block in blocks for label in _complement(block, hidden, options, fewest)
    }:
        hidden |= extra
    if options.baseline_level(sorted(hidden)) is not None:
        raise InputError(
            'The baseline "{}" is suppressed. Choose another baseline.', options.baseline
        )
    return hidden


def _blocks(result: Result, key: tuple[str, ...], demographics: Demographics) -> list[pd.DataFrame]:
    """List the sets of levels whose total can be worked out: all, and those that share a parent."""
    if result.audit is None or (trace := result.audit.traces.get(key)) is None:
        return [demographics.counts]
    if trace.parent is None:
        return [demographics.counts]
    return [demographics.counts, *(each for _, each in demographics.counts.groupby(trace.parent))]


def has_few_events(counts: pd.DataFrame, fewest: int) -> pd.Series:
    """Find the small counts. If everyone had the event, that too tells of each of them."""
    return counts["events"].between(0, fewest, inclusive="neither") | (counts["others"] < fewest)


def _complement(block: pd.DataFrame, hidden: set[str], options: Options, fewest: int) -> list[str]:
    """Name the level with the next fewest events, if the hidden ones' total would be small."""
    is_hidden = block.index.isin(list(hidden))
    small = has_few_events(block[is_hidden], fewest)
    if not small.any() or (
        is_hidden.sum() > 1
        and not has_few_events(block[is_hidden].sum().to_frame().T, fewest).item()
    ):
        return []
    rest = (
        block[~is_hidden & (block["events"] > 0)].sort_index().sort_values("events", kind="stable")
    )
    return [x for x in rest.index if options.baseline_level([x]) is None][:1]
