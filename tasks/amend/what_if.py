"""The figures that an amendment would publish if some of a level's rows were taken out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.levels import compound_labels
from manyarms.estimation.driver import fit_in_turn, join_parts
from manyarms.estimation.errors import InputError, quoted
from manyarms.estimation.result import stacked
from manyarms.estimation.screening.planning import PlannedPart
from manyarms.estimation.screening.records import DIGEST
from manyarms.tasks.amend.models import PublishedParts, check_can_be_amended, check_model_holds
from manyarms.tasks.findings.ratings import Labels
from manyarms.tasks.publish.stored import StoredRun


def figures_without(run: StoredRun, label: str, keys: Sequence[str]) -> pd.DataFrame:
    """Give the level's row in each group and period that loses rows, and how many are `removed`.

    Nothing is stored. A level that would be left too small to publish is flagged as suppressed.
    """
    check_can_be_amended(run)
    study, published = run.study, PublishedParts(run, None)
    if not study.key:
        raise InputError(
            "The study has no key, so its rows cannot be named. Set key, and run it again."
        )
    plan, removed, found = published.plans[run.name], dict[Labels, int](), set[str]()
    suppressed = set[Labels]()

    def remaining(part: PlannedPart) -> pd.DataFrame:
        with run.snapshot().records(None) as records:
            rows = part.fetch(records, study, [*study.key, DIGEST])
        is_own = _texts(rows[study.treatment_columns]) == label
        own = rows[is_own]
        names = _texts(own[study.key].map(as_text))
        leaving = own.index[np.isin(names, keys)]
        if len(leaving) and part.key.outcome == study.outcome:
            removed[part.labels] = len(leaving)
            found.update(names[np.isin(names, keys)])
        left = own.drop(leaving).dropna(subset=part.key.outcome)
        people = len(left) if study.people_column is None else left[study.people_column].sum()
        if len(leaving) and people < max(study.suppress_below, 1):
            suppressed.add(part.labels)
        return rows.drop(leaving)

    def rows_of(part: PlannedPart) -> pd.DataFrame:
        rows, model = remaining(part), published.rows(part, published.origin(part))
        assert model is not None
        check_model_holds(model.fetch(study, None), rows, part, study)
        return model.with_revised(rows, study, None)

    for part in plan.parts:
        remaining(part)
    if unknown := [key for key in keys if key not in found]:
        raise InputError("None of its rows that were used has the key {}.", quoted(unknown))
    groups = {part.group for part in plan.parts if part.labels in removed}
    fits = fit_in_turn([part for part in plan.parts if part.group in groups], rows_of, study)
    results = join_parts(replace(plan, errors={}), fits, study).results
    table = stacked({group.labels: x.table for group, x in results.items()}, study.by)
    names = list(table.loc[:, :"treatment"])
    wanted = pd.DataFrame([(*key, label) for key in removed], columns=names, dtype="str")
    table = wanted.merge(table, how="left").assign(removed=list(removed.values()))
    return table.assign(
        flag=table["flag"].mask([key in suppressed for key in removed], "suppressed")
    )


def _texts(columns: pd.DataFrame) -> np.ndarray:
    """Write each row's values as one label."""
    code, labels = compound_labels(columns)
    return np.array(labels, object)[code]
