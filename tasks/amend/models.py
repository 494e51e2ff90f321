"""Decide which model rates each part of an amendment, and whether that model may still be used."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from manyarms.estimation.data.columns import holds_numbers
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.errors import InputError, public
from manyarms.estimation.screening.planning import Plan, PlannedPart
from manyarms.estimation.screening.policy import STOPS
from manyarms.estimation.screening.records import DIGEST
from manyarms.estimation.screening.rules import check_directly
from manyarms.tasks.amend.model_rows import ModelRows, row_changes
from manyarms.tasks.findings.ratings import Labels
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.publish.stored import StoredRun
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.validation import validate_records

# The share of a part's rows that may be new, gone or edited. Beyond it, the people who are rated
# are too far from those whom the model and the baseline describe.
MOST_CHANGED = 0.25
# What an amendment takes from the study file as it is now. All else is as in the amended run.
READING = ("sources", "query", "missing_values", "checks", "accept", "notify_url_env")
START_AFRESH = "Rate everyone afresh with `manyarms run`."


@dataclass(frozen=True)
class AmendmentRequest:
    """A published run that is to be amended, and why."""

    run: StoredRun
    reason: str

    def study(self, current: Study | None = None) -> Study:
        """Give the run's study, reading its sources as any `current` study file does."""
        if not self.reason.strip():
            raise InputError("An amendment needs a reason, which is published with it.")
        check_can_be_amended(self.run)
        return self.run.study.changed({x: getattr(current, x) for x in READING} if current else {})


@dataclass(repr=False)
class AmendmentPlan:
    """What has changed since the amended run, and the models that rate it."""

    models: dict[PlannedPart, ModelRows] = field(default_factory=dict)  # of parts that differ
    origins: dict[Labels, str] = field(default_factory=dict)  # the run that has each part's model
    revised: set[Labels] = field(default_factory=set)  # rows, by group, period and label

    def entry(self, request: AmendmentRequest) -> dict[str, Any]:
        """Describe the amendment for its manifest."""
        return {
            "run": request.run.name,
            "mlflow_run_id": request.run.manifest.get("mlflow_run_id"),
            "reason": request.reason,
            "models": [{"labels": list(key), "run": run} for key, run in self.origins.items()],
        }


def check_can_be_amended(run: StoredRun) -> None:
    """Refuse a run whose model cannot be made again, or has no levels to hold still."""
    study = run.standing().study
    if study.is_vector or study.protocol == "paper":
        raise InputError(
            'Only levels, under protocol "crossfit", can be rated one at a time. {}',
            public(START_AFRESH),
        )
    if run.manifest["format_version"] == 1:
        raise InputError(
            "Run {} was made by an earlier release, whose model this one cannot make again. "
            "`manyarms rerun` rates the same records anew, and that run can be amended.",
            public(run.name),
        )
    for each in model_runs(run):
        each.snapshot()


def model_runs(run: StoredRun) -> list[StoredRun]:
    """List the run, and those before it whose models it uses."""
    names = dict.fromkeys(_origins(run).values())
    return [run, *(StoredRun.find(run.workspace, name) for name in names)]


def stored_plan(run: StoredRun, scratch: Path | None) -> Plan:
    """Cut a published run's snapshot into its parts again."""
    snapshot, study = run.snapshot(), run.study.changed({"accept": list(STOPS)})
    with snapshot.records(scratch) as records:
        return validate_records(records, snapshot.ledger(), study, check_directly, False).plan


class PublishedParts:
    """The rows that a run published from, and those that its models were learnt from."""

    def __init__(self, run: StoredRun, scratch: Path | None) -> None:
        """Plan the snapshots of the run and of its models."""
        self.run, self._origins = run, _origins(run)
        self.plans = {x.name: stored_plan(x, scratch) for x in model_runs(run)}
        self._snapshots = {x.name: x.snapshot() for x in model_runs(run)}

    def origin(self, part: PlannedPart) -> str:
        """Name the run in which a part's model was learnt."""
        return self._origins.get(part.labels, self.run.name)

    def rows(self, part: PlannedPart, run: str) -> ModelRows | None:
        """Find the same group, period and outcome in one of the runs."""
        for each in self.plans[run].parts:
            if (each.group, each.key) == (part.group, part.key):
                return ModelRows(self._snapshots[run], each)
        return None


def plan_amendment(
    run: StoredRun, plan: Plan, snapshot: Snapshot, study: Study, scratch: Path | None
) -> AmendmentPlan:
    """Compare each part of the new snapshot with the run's. A part that it did not rate is new."""
    published, found = PublishedParts(run, scratch), AmendmentPlan()
    rated = run.table.dropna(subset="unshrunk").loc[:, :"treatment"]
    fitted = {key[:-1] for key in rated.itertuples(index=False, name=None)}
    for part in plan.parts:
        before, model = published.rows(part, run.name), published.rows(part, published.origin(part))
        if before is None or model is None or part.labels not in fitted:
            continue
        found.origins[part.labels] = published.origin(part)
        if part.digest == before.part.digest == model.part.digest:
            continue
        with snapshot.records(scratch) as records:
            now = part.fetch(records, study, [DIGEST])
        changed = row_changes(before.fetch(study, scratch), now, study).index
        found.revised |= {(*part.labels, label) for label in changed}
        if part.digest != model.part.digest:
            check_model_holds(model.fetch(study, scratch), now, part, study)
            found.models[part] = model
    return found


def check_model_holds(
    earlier: pd.DataFrame, now: pd.DataFrame, part: PlannedPart, study: Study
) -> None:
    """Refuse to rate rows by a model that knows too little of them."""
    where = public(f" in {' / '.join(part.labels)}" if part.labels else "")
    changes, afresh = row_changes(earlier, now, study), public(START_AFRESH)
    if (share := changes.sum().max() / len(earlier)) > MOST_CHANGED:
        raise InputError(
            "{:.0%} of the rows{} are new, gone or edited, and the model is trusted up to {:.0%}. "
            "{} "
            "If you expected few changes, look for a query that standardises every row anew.",
            share,
            where,
            MOST_CHANGED,
            afresh,
        )
    if study.baseline_level(changes.index.tolist()) is not None:
        raise InputError(
            "The baseline's own records changed{}, which moves every level. {}", where, afresh
        )
    for name in study.covariates:
        if now[name].isna().any() and earlier[name].notna().all():
            raise InputError(
                '"{}" is now missing in some rows{}, and the model has seen no such row. Fill it '
                "in. Or else: {}",
                name,
                where,
                afresh,
            )
        if (
            now[name].dtype.kind == "O"
            and not holds_numbers(now[name])
            and not holds_lists(now[name])
        ):
            unseen = now[name].dropna()[lambda values, x=name: ~values.isin(earlier[x].unique())]
            if len(unseen):
                raise InputError(
                    '"{}" has the value "{}"{}, which the model has not seen. Recode it as one '
                    "that it has. Or else: {}",
                    name,
                    unseen.iloc[0],
                    where,
                    afresh,
                )


def _origins(run: StoredRun) -> dict[Labels, str]:
    amends = run.manifest.get("amends") or {}
    return {tuple(each["labels"]): each["run"] for each in amends.get("models", [])}
