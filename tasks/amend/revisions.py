"""Put back the published rows of every level whose records are unchanged, and list the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import natural_order
from manyarms.estimation.data.groups import Group
from manyarms.estimation.data.revision import without_mark
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.result import Result, with_counts
from manyarms.estimation.summaries.fairness import with_fairness_recounted
from manyarms.tasks.amend.models import AmendmentPlan, AmendmentRequest
from manyarms.tasks.findings.ratings import Amendment, Labels
from manyarms.tasks.findings.results import Findings

# The columns that describe the table or the sources as they are now, and so are never copied.
CURRENT = ("rank_low", "rank_high", "likely_rank_low", "likely_rank_high", "n_set_aside")
COMPARED = ["n", "effect", "unshrunk", "flag"]
# Standard errors by which an unchanged level may differ when its model is made again. The revised
# rows move it by a few hundredths at most, as where they bring the hazards new times.
TOLERANCE = 0.25


def with_published_rows(
    findings: Findings, request: AmendmentRequest, plan: AmendmentPlan
) -> Findings:
    """Turn the findings of an amendment's fit into what it publishes."""
    run, study = request.run, findings.study
    keys = list(findings.table.loc[:, :"treatment"])

    def is_kept(key: Labels) -> bool:
        return key[:-1] in plan.origins and key not in plan.revised

    _check_same_model(findings.table, run.table, is_kept, run.name)
    earlier = {name: run.side_table(name) for name in ("subgroups", "parents")}
    results = {
        group: _amended_group(result, group, earlier | {"table": run.table}, is_kept, plan)
        for group, result in findings.results.items()
    }
    amended = replace(findings, results=results)
    if len(findings.adjustments):
        parts = _copied(
            findings.adjustments,
            run.side_table("adjustments"),
            [*keys, "covariate"],
            lambda key: is_kept(key[:-1]),
        )
        amended = replace(amended, adjustments=parts)
    revisions = _revisions(run.table, amended.table, is_kept)
    if study.composite is not None:
        others = [name for name in keys if name != study.composite]
        moved = set(_keys(revisions, others))
        composite = _copied(
            findings.composite, run.side_table("composite"), others, lambda key: key not in moved
        )
        amended = replace(amended, composite=composite)
    return replace(amended, amendment=Amendment(run.name, request.reason, revisions))


def _amended_group(
    result: Result,
    group: Group,
    earlier: dict[str, pd.DataFrame],
    is_kept: Callable[[Labels], bool],
    plan: AmendmentPlan,
) -> Result:
    labels, keys = group.labels, list(result.table.loc[:, :"treatment"])

    def published(name: str) -> pd.DataFrame:
        table = earlier[name]
        return table[(table.iloc[:, : len(labels)] == labels).all(axis=1)] if len(table) else table

    moved = set()  # the parents of the revised levels, before and after
    for period, trace in result.audit.traces.items() if result.audit else ():
        if trace.parent is not None:
            pairs = zip(without_mark(trace.parent.index), trace.parent, strict=True)
            moved |= {(*period, x) for level, x in pairs if not is_kept((*labels, *period, level))}
    table = _copied(result.table, published("table"), keys, lambda key: is_kept((*labels, *key)))
    result = replace(
        with_counts(result, table),
        subgroups=_copied(
            result.subgroups,
            published("subgroups"),
            [*keys, "column", "value"],
            lambda key: is_kept((*labels, *key[:-2])),
        ),
        parents=_copied(
            result.parents, published("parents"), [*keys[:-1], "parent"], lambda x: x not in moved
        ),
        diagnostics=with_counts(result, table).diagnostics | {"rows": result.diagnostics["rows"]},
    )
    is_changed = any(key[: len(labels)] == labels for key in plan.revised)
    return with_fairness_recounted(result) if is_changed else result


def _copied(
    now: pd.DataFrame, earlier: pd.DataFrame, keys: list[str], is_kept: Callable[[Labels], bool]
) -> pd.DataFrame:
    """Replace each row of `now` that is kept by the `earlier` row with the same keys."""
    if now.empty or earlier.empty:
        return now
    before = now[keys].merge(earlier, how="left", on=keys, indicator=True).set_axis(now.index)
    copy = before["_merge"].eq("both") & np.array([is_kept(key) for key in _keys(now, keys)])
    columns = {}
    for name in now.columns.intersection(earlier.columns).difference(keys):
        # A withheld row has no rank or count to bring up to date.
        rows = (
            copy & (before["flag"].eq("suppressed") | now["flag"].eq("suppressed"))
            if name in CURRENT
            else copy
        )
        columns[name] = now[name].mask(rows, before[name])
        if now[name].dtype.kind == "i" and columns[name].notna().all():
            columns[name] = columns[name].astype(now[name].dtype)
    return now.assign(**columns)


def _check_same_model(
    now: pd.DataFrame, earlier: pd.DataFrame, is_kept: Callable[[Labels], bool], run: str
) -> None:
    """Make sure that the fit gave the unchanged levels their published figures."""
    keys = list(now.loc[:, :"treatment"])
    both = now.merge(earlier, on=keys, suffixes=("", "_earlier"))
    is_shown = (both[["flag", "flag_earlier"]] != "suppressed").all(axis=1)
    both = both[is_shown & np.array([is_kept(key) for key in _keys(both, keys)], bool)]
    allowed = TOLERANCE * both["std_error_earlier"].fillna(0) + 1e-9
    if not np.isclose(both["unshrunk"], both["unshrunk_earlier"], 1e-6, allowed, True).all():
        raise InputError(
            "The model of run {} cannot be made again: unchanged levels come out differently. "
            "Either this version of manyarms fits in another way, or the new records link levels "
            "that could not be compared. `manyarms run` rates everyone afresh.",
            public(run),
        )


def _revisions(
    earlier: pd.DataFrame, now: pd.DataFrame, is_kept: Callable[[Labels], bool]
) -> pd.DataFrame:
    """List the rows that are new, gone or rated afresh, with the figures of both runs."""
    keys = list(now.loc[:, :"treatment"])
    tables = (table[[*keys, *COMPARED]] for table in (now, earlier))
    both = pd.merge(*tables, how="outer", on=keys, suffixes=("", "_earlier"))
    flags = both[["flag_earlier", "flag"]].fillna("absent")
    is_revised = np.array([not is_kept(key) for key in _keys(both, keys)], bool)
    # A part that could not be fitted then or now has nothing to revise.
    is_revised &= both[["effect", "effect_earlier"]].notna().any(axis=1) | (
        flags == "suppressed"
    ).any(axis=1)
    both = both.assign(**flags)[is_revised | (flags == "absent").any(axis=1)]
    # The difference of a shown figure and a withheld one would tell of both.
    is_withheld = (both[list(flags)] == "suppressed").any(axis=1)
    both = both.assign(
        **{f"{x}_earlier": both[f"{x}_earlier"].mask(is_withheld) for x in COMPARED[:-1]}
    )
    order = natural_order([" / ".join(key) for key in _keys(both, keys)])
    columns = [f"{name}{suffix}" for name in COMPARED for suffix in ("_earlier", "")]
    return both.iloc[order][[*keys, *columns]].reset_index(drop=True)


def _keys(table: pd.DataFrame, names: Sequence[str]) -> list[Labels]:
    return list(table[list(names)].itertuples(index=False, name=None))
