"""`manyarms estimate`: the same readers and estimator, with nothing stored or tracked."""

from dataclasses import replace

from manyarms.estimation.data.groups import groups_of
from manyarms.estimation.errors import InputError
from manyarms.estimation.stages import run_stages
from manyarms.tasks.findings.census import take_censuses
from manyarms.tasks.findings.results import Findings
from manyarms.tasks.findings.validation import examine
from manyarms.tasks.findings.withholding import everything_withheld
from manyarms.tasks.ingest.analysis_table import build_table
from manyarms.tasks.ingest.engine import as_frame
from manyarms.tasks.study.settings import Study
from manyarms.tasks.validate.rules import check_directly, stop_on_failure


def estimate_study(study: Study, described: bool = True) -> Findings:
    """Unless `described`, the levels' intake is left out, which only their pages show."""
    records, ledger = build_table(study)
    frame, validation = examine(as_frame(records), ledger, study, check_directly)
    stop_on_failure(validation.checks, ledger.where)

    options, results, failures, censuses = ledger.options(study), {}, {}, {}
    rows = groups_of(frame, study.by)
    for group in validation.groups:
        try:
            if group not in rows:
                raise everything_withheld(study.suppress_below)
            own = frame.iloc[rows[group]]
            results[group] = run_stages(own, options, validation.families, study.suppress_below)
            covariates = options.covariates * described
            censuses[group] = take_censuses(own, study, validation.families[0], covariates)
        except InputError as error:
            failures[group] = str(error)
    if not results:
        reason = next(iter(failures.values()), "No row has a group.")
        raise InputError(f"{ledger.where}: {'Every group failed. ' * bool(study.by)}{reason}")
    remarks = ("The study's own checks were not run. `manyarms run` runs them.",)
    findings = Findings.of(study, validation, results, failures, censuses)
    return replace(findings, remarks=remarks * bool(study.checks))
