"""`manyarms estimate`: the road of a tracked run, with nothing stored or tracked."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from manyarms.estimation.data.groups import Group
from manyarms.estimation.driver import fit_in_turn, join_parts
from manyarms.estimation.screening.planning import PlannedPart
from manyarms.estimation.screening.rules import Checker, check_directly
from manyarms.flows.hosting.environment import set_defaults
from manyarms.tasks.disclose.demographics import (
    DemographicsByPeriod,
    demographics_key,
    describe_levels,
)
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.load.loading import load_records
from manyarms.tasks.read.columns.cells import open_database
from manyarms.tasks.study.settings import Check, Study
from manyarms.tasks.validate.validation import validate_records


def estimate_study(study: Study, described: bool = True) -> Findings:
    """Fit a study, and return what may be published of it.

    Unless `described`, the levels' intake is left out, which only their pages show.
    """
    demographics_by_period: dict[Group, DemographicsByPeriod] = defaultdict(dict)

    def counted_rows(part: PlannedPart) -> pd.DataFrame:
        rows, key = part.fetch(loaded.records, expanded), demographics_key(part, expanded)
        if key is not None and (described or study.suppress_events_below or study.subgroups):
            covariates = expanded.covariates if described else []
            demographics_by_period[part.group][key] = describe_levels(rows, expanded, covariates)
        return rows

    with (
        TemporaryDirectory(prefix="manyarms-") as scratch,
        open_database(Path(scratch)) as database,
    ):
        loaded = load_records(database, study)
        validation = validate_records(
            loaded.records, loaded.ledger, study, _checker(study.checks), False
        )
        expanded = validation.study
        fits = fit_in_turn(validation.plan.parts, counted_rows, expanded)
    joined = join_parts(validation.plan, fits, expanded, validation.ledger.where)
    return Findings.of(study, validation, joined, demographics_by_period)


def _checker(checks: Sequence[Check]) -> Checker:
    """Choose what runs the checks.

    Great Expectations takes seconds to import, so only a study's own checks call for it.
    """
    if not checks:
        return check_directly
    set_defaults()
    from manyarms.tasks.validate.suite import Suite

    return Suite(checks)
