"""`estimate`: screen a table in memory, and fit its parts in turn."""

import inspect
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from manyarms.estimation.driver import Joined, fit_in_turn, join_parts
from manyarms.estimation.errors import Caution, StudyWarning, said_once
from manyarms.estimation.inference.audit import Audit
from manyarms.estimation.inference.table import TABLES
from manyarms.estimation.options import Analysis, validated
from manyarms.estimation.result import Result, added_over_groups, stacked, warned
from manyarms.estimation.screening.cleaning import TOTAL, clean
from manyarms.estimation.screening.examination import examine
from manyarms.estimation.screening.frames import as_pandas, frame_records
from manyarms.sql.database import Database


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
    """
    named = {"outcome": outcome, "treatment": treatment, "covariates": covariates, "by": by}
    analysis, frame = validated(Analysis, named | options), as_pandas(frame)
    with Database() as database:
        cleaned = clean(frame_records(database, frame, analysis), analysis)
        records, examined = examine(cleaned.records, analysis, cleaned.findings)
        fits = fit_in_turn(
            examined.plan.parts, lambda part: part.fetch(records, analysis), analysis
        )
    result = _as_one_result(join_parts(examined.plan, fits, analysis), frame.index, analysis.by)

    set_aside = Counter(examined.set_aside) + Counter({TOTAL: cleaned.total_rows})
    unused = len(frame) - int(result.diagnostics["rows"])
    set_aside["a group that failed"] = unused - set_aside.total()
    diagnostics = result.diagnostics | {"rows_set_aside": unused}
    result = replace(result, set_aside=dict(+set_aside), diagnostics=diagnostics)
    failed = [Caution("check failed", str(each)) for each in examined.checks if not each.passed]
    result = warned(result, [*failed, *examined.findings, *result.cautions])
    for caution in result.cautions:
        if not caution.is_bookkeeping:
            warnings.warn(str(caution), StudyWarning, stacklevel=2)
    return result


def _name_the_options() -> None:
    """Put the options into `estimate`'s signature and docstring, for `help` and for completion."""
    signature = inspect.signature(estimate)
    given, fields = list(signature.parameters.values())[:-1], Analysis.model_fields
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


def _as_one_result(joined: Joined, index: pd.Index, by: Sequence[str]) -> Result:
    """Stack the groups' results, whose rows are named by their positions in `index`."""

    def place(positions: pd.Index) -> pd.Series:
        return pd.Series(positions, index[positions])

    results, each = joined.results, list(joined.results.values())
    traces = {
        (*group.labels, *key): trace
        for group, result in results.items()
        for key, trace in (result.audit.traces.items() if result.audit else ())
    }
    result = replace(each[0], audit=Audit(traces, place) if traces else None)
    if not by:
        return result

    tables = {
        name: stacked({group.labels: getattr(x, name) for group, x in results.items()}, by)
        for name in ("table", "tuning", *TABLES)
    }
    result = replace(
        result,
        baseline=result.baseline if len(each) == 1 else np.nan,
        diagnostics=added_over_groups(each),
        **tables | {"composite": joined.composite},
    )
    failed = [
        Caution("group failed", f"Group {group} failed. {why}")
        for group, why in joined.errors.items()
    ]
    return warned(
        result, [*failed, *said_once({str(g): x.cautions for g, x in results.items()}, "Group")]
    )
