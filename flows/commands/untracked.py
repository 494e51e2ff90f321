"""`manyarms estimate`: the same readers and estimator, with nothing stored or tracked."""

from manyarms.estimation.errors import InputError
from manyarms.estimation.stages import run_stages
from manyarms.tasks.findings.results import Findings, suppress
from manyarms.tasks.ingest.analysis_table import build_table
from manyarms.tasks.ingest.engine import as_frame
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import check_directly, groups_of, set_aside, stop_on_failure


def estimate_study(study: Study) -> Findings:
    records, ledger = build_table(study)
    frame, options = as_frame(records), ledger.options(study)
    checks = check_directly(frame, study, options)
    stop_on_failure(checks, ledger.where)

    results, failures = {}, {}
    for group, rows in groups_of(frame, study).items():
        try:
            results[group] = suppress(run_stages(frame.iloc[rows], options), study)
        except InputError as error:
            failures[group] = str(error)
    if not results:
        reason = next(iter(failures.values()), "No row has a group.")
        raise InputError(f"{ledger.where}: {'Every group failed. ' * bool(study.by)}{reason}")
    remarks = ("The study's own checks were not run. `manyarms run` runs them.",)
    reasons = set_aside(frame, study, options)[1]
    return Findings(
        study, options, ledger, reasons, checks, results, failures, remarks * bool(study.checks)
    )
