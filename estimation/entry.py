"""`estimate`: the stages on a table in memory, for each group in turn."""

import inspect
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from manyarms.estimation.data.groups import Group, groups_of, has_group
from manyarms.estimation.data.lists import is_list_type
from manyarms.estimation.data.screening import screened
from manyarms.estimation.errors import Caution, InputError, StudyWarning, said_once
from manyarms.estimation.inference.audit import Audit
from manyarms.estimation.inference.table import check_group_names
from manyarms.estimation.numerics.arrays import Ints
from manyarms.estimation.options import Options, validated
from manyarms.estimation.refusals import group_problems
from manyarms.estimation.result import ADDED_OVER_GROUPS, Result, warned
from manyarms.estimation.stages import choose_families, run_stages


def estimate(
    frame: Any,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    covariates: Sequence[str] = (),
    by: str | Sequence[str] | None = (),
    **options: Any,
) -> Result:
    """Estimate the effect of each level or component of `treatment` on `outcome`.

    `frame` is a pandas, Polars or Arrow table. Raises InputError if it or the options cannot be
    used. What may change a decision is also issued as a StudyWarning.

    Options:
        by: Fit each group of these columns separately.
    """
    named = {"outcome": outcome, "treatment": treatment, "covariates": covariates}
    checked, by = (
        validated(Options, named | options),
        [by] if isinstance(by, str) else [*(by or ())],
    )
    for problem in group_problems(checked, by):
        raise InputError(problem)
    check_group_names(checked, by)
    frame = _as_pandas(frame, [*checked.columns, *by])
    frame, cautions = screened(frame, checked, by)
    families = choose_families(frame[has_group(frame, by)] if by else frame, checked)
    results, failures = {}, {}
    for group, rows in groups_of(frame, by).items():
        try:
            result = run_stages(frame.iloc[rows], checked, families)
        except InputError as error:
            failures[group] = error
            continue
        audit = result.audit and result.audit.within(
            group.labels, partial(_place, frame.index, rows)
        )
        results[group] = replace(result, audit=audit)
    if not results:
        raise next(iter(failures.values()), InputError("No row has a group."))
    result = _over_groups(frame, by, results, failures) if by else results[Group()]
    result = warned(result, [*cautions, *result.cautions])
    for caution in result.cautions:
        if not caution.is_bookkeeping:
            warnings.warn(str(caution), StudyWarning, stacklevel=2)
    return result


def _name_the_options() -> None:
    """For `help` and for completion, from the options' one definition."""
    signature = inspect.signature(estimate)
    given, fields = list(signature.parameters.values())[:-1], Options.model_fields
    more = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=x.default, annotation=x.annotation
        )
        for name, x in fields.items()
        if name not in signature.parameters
    ]
    vars(estimate)["__signature__"] = signature.replace(parameters=[*given, *more])
    lines = (f"    {name}: {field.description}" for name, field in fields.items())
    estimate.__doc__ = "\n".join([inspect.getdoc(estimate) or "", *lines])


_name_the_options()


def _as_pandas(frame: Any, wanted: Sequence[str]) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    if not hasattr(frame, "__arrow_c_stream__") or isinstance(frame, pd.Series):
        raise InputError(
            "The data must be a pandas DataFrame, or a Polars or Arrow table, not "
            f"{type(frame).__name__}."
        )
    table = pa.table(frame)
    if set(wanted) <= set(table.column_names):  # or the error can suggest a name
        table = table.select([j for j, name in enumerate(table.column_names) if name in wanted])
    table = table.cast(pa.schema([field.with_type(_stored(field.type)) for field in table.schema]))
    return table.to_pandas(
        ignore_metadata=True, types_mapper=lambda x: pd.ArrowDtype(x) if is_list_type(x) else None
    )


def _stored(kind: pa.DataType) -> pa.DataType:
    """Polars keeps text as views, on which Arrow cannot yet compute."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _stored(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_stored(field.type)) for field in kind])
    return pa.large_list(_stored(kind.value_type)) if is_list_type(kind) else kind


def _place(index: pd.Index, group: Ints | slice, rows: pd.Index) -> pd.Series:
    """The positions in the whole frame of some of a group's `rows`, under the frame's index."""
    positions = np.arange(len(index))[group][rows]
    return pd.Series(positions, index[positions])


def _over_groups(
    frame: pd.DataFrame,
    by: Sequence[str],
    results: Mapping[Group, Result],
    failures: Mapping[Group, InputError],
) -> Result:
    def stacked(name: str) -> pd.DataFrame:
        parts = {group.labels: getattr(result, name) for group, result in results.items()}
        return pd.concat(parts, names=[*by, None]).reset_index(list(by)).reset_index(drop=True)

    each, first = list(results.values()), next(iter(results.values()))
    figures = {
        x: sum(one.diagnostics.get(x, 0) for one in each)
        for x in ADDED_OVER_GROUPS
        if x in first.diagnostics
    }
    set_aside = sum((Counter(one.set_aside) for one in each), Counter())
    set_aside["no group"] = int(np.sum(~has_group(frame, by)))
    set_aside["a group that failed"] = len(frame) - int(figures["rows"]) - set_aside.total()
    audits = [one.audit for one in each if one.audit]
    traces = {key: trace for audit in audits for key, trace in audit.traces.items()}
    indices = {key: index for audit in audits for key, index in audit.indices.items()}
    result = replace(
        first,
        table=stacked("table"),
        baseline=first.baseline if len(each) == 1 else np.nan,
        diagnostics=figures | {"rows_set_aside": len(frame) - figures["rows"]},
        tuning=stacked("tuning"),
        set_aside=dict(+set_aside),
        audit=Audit(traces, indices) if audits else None,
    )
    failed = [
        Caution("group failed", f"Group {group} failed. {why}") for group, why in failures.items()
    ]
    return warned(
        result, [*failed, *said_once({str(g): x.cautions for g, x in results.items()}, "Group")]
    )
