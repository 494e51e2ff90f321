"""The command line. Each command imports its own libraries, so that the others start quickly."""

import io
import logging
import os
import signal
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

from manyarms.estimation.errors import InputError
from manyarms.flows.cli.arguments import add_study_arguments, names, study_from
from manyarms.flows.hosting.environment import PREFECT_PORT, enter
from manyarms.tasks.publish.store import MLFLOW_PORT
from manyarms.tasks.workspace.failures import RunError, confidential, full_message

DEMOS = ("schools", "chem97", "drugs", "doses", "years", "hospitals")

log = logging.getLogger("manyarms")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 2 when the input or the options are at fault, and 1 otherwise."""
    arguments = build_parser().parse_args(argv)
    _set_up_terminal()
    try:
        return int(arguments.command(arguments))
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, RunError, OSError, MemoryError) as error:
        for line in full_message(error).split("\n"):
            log.error("Error: %s", line)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        log.error("Stopped.")
        return 1


def build_parser() -> ArgumentParser:
    """Make the parser of every command and its arguments."""
    parser = ArgumentParser(
        prog="manyarms",
        description="Which of thousands of schools, hospitals or drugs make a difference?",
    )
    parser.add_argument("--version", action="version", version=version("manyarms"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(command: Callable[[Namespace], int], tracked: bool = True) -> ArgumentParser:
        about = command.__doc__
        one = commands.add_parser(
            command.__name__, help=about, description=about, allow_abbrev=False
        )
        one.set_defaults(command=command)
        if tracked:
            one.add_argument("--workspace", default=".", help="The folder for all state.")
            one.add_argument("--dask", metavar="local|ADDRESS", help="Run the fitting on Dask.")
        return one

    add(demo).add_argument("name", nargs="?", choices=DEMOS, default=DEMOS[0])
    add_study_arguments(add(run))
    add_study_arguments(add(estimate, tracked=False))
    add(init, tracked=False).add_argument(
        "file", type=Path, metavar="FILE", help="The .toml file to write, or a data file."
    )
    add(tutorial, tracked=False).add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path("district"),
        metavar="FOLDER",
        help="Default: district.",
    )
    simulation = add(simulate)
    simulation.add_argument("--runs", type=int, default=500, help="Runs a cell. Default: 500.")
    simulation.add_argument("--seed", type=int, default=0)
    servers = add(serve)
    servers.add_argument("studies", nargs="*", type=Path, metavar="STUDY.toml")
    servers.add_argument("--prefect-port", type=int, default=PREFECT_PORT)
    servers.add_argument("--mlflow-port", type=int, default=MLFLOW_PORT)
    servers.add_argument("--work-pool", metavar="NAME", help="Leave the runs to its workers.")
    servers.add_argument(
        "--no-login", action="store_true", help="Let any user of this machine into both servers."
    )
    report, withdrawal = add(status, tracked=False), add(withdraw, tracked=False)
    story, pair, sending = (add(each, tracked=False) for each in (explain, diff, export))
    pair.add_argument("earlier", metavar="RUN", help="The earlier run.")
    amendment = add(amend)
    for one in (withdrawal, story, pair, sending, amendment, add(rerun)):
        one.add_argument("run", metavar="RUN", help="Its name, its folder, or its id in MLflow.")
    subject = story.add_mutually_exclusive_group(required=True)
    subject.add_argument(
        "label", nargs="?", metavar="LABEL", help="The level, by its label or display name."
    )
    subject.add_argument(
        "--set-aside", action="store_true", help="List the rows that were left out, and why."
    )
    story.add_argument(
        "--to", type=Path, metavar="FILE", help="Write the rows to this .csv or .parquet."
    )
    story.add_argument(
        "--without",
        type=names,
        default=[],
        metavar="KEYS",
        help="Show what an amendment would give without the rows of these keys: a,b,c.",
    )
    sending.add_argument("--to", type=Path, required=True, metavar="FOLDER", help="A new folder.")
    sending.add_argument(
        "--revised", action="store_true", help="Only the pages that an amendment revised."
    )
    amendment.add_argument("--reason", required=True, help="Published with the revised figures.")
    amendment.add_argument(
        "--study",
        type=Path,
        metavar="STUDY.toml",
        help="Take the sources, the query and the checks from this file, and not from the run.",
    )
    withdrawal.add_argument("--reason", default="", help="Shown wherever the run is marked.")
    purging = add(purge, tracked=False)
    purging.add_argument("study", metavar="STUDY", help="Its name, or its file.")
    for one in (report, withdrawal, purging, story, pair, sending):
        one.add_argument("--workspace", default=".", help="The folder for all state.")
    return parser


def demo(arguments: Namespace) -> int:
    """Make a whole tracked run on simulated records, or on the real Chem97 ones."""
    from manyarms.flows.cli.tracked import run_demo

    run_demo(arguments.name, arguments.workspace, arguments.dask)
    return 0


def run(arguments: Namespace) -> int:
    """Run a study or a data file through the tracked pipeline."""
    study = study_from(arguments)
    from manyarms.flows.cli.tracked import run_tracked

    run_tracked(study, arguments.workspace, arguments.dask)
    return 0


def estimate(arguments: Namespace) -> int:
    """Do the same untracked, and print the table as CSV."""
    study = study_from(arguments)
    from manyarms.flows.cli.untracked import estimate_study
    from manyarms.tasks.findings.rendering import printable
    from manyarms.tasks.findings.summary import answer
    from manyarms.tasks.findings.tables import as_csv

    with confidential():  # so that a fault is told in the same words as by `run`
        findings = estimate_study(study, described=False)
    sys.stdout.write(as_csv(findings.table))
    sys.stdout.flush()
    said = [*(f"Warning: {x}" for x in findings.warnings), *(f"Note: {x}" for x in findings.notes)]
    for line in [*answer(findings), *said]:
        log.info("%s", printable(line))
    return 1 if findings.failures else 0


def init(arguments: Namespace) -> int:
    """Write a commented study file to start from."""
    from manyarms.tasks.examples.template import write_template

    path = write_template(arguments.file)
    log.info("Wrote %s. Fill in its columns, then: manyarms run %s", path, path)
    return 0


def simulate(arguments: Namespace) -> int:
    """Run the paper's simulation study as a tracked flow."""
    if arguments.runs < 2 or arguments.seed < 0:
        raise InputError("--runs must be at least 2, and --seed cannot be negative.")
    from manyarms.flows.cli.tracked import run_simulation

    run_simulation(arguments.runs, arguments.seed, arguments.workspace, arguments.dask)
    return 0


def serve(arguments: Namespace) -> int:
    """Start the Prefect and MLflow UIs, and run the studies on schedule or on request."""
    from manyarms.flows.cli.serve import serve_studies

    serve_studies(
        arguments.studies,
        arguments.workspace,
        (arguments.prefect_port, arguments.mlflow_port),
        arguments.dask,
        arguments.work_pool,
        asks_login=not arguments.no_login,
    )
    return 0


def status(arguments: Namespace) -> int:
    """Show each study's last run, when its next is due, and whether anything will start it."""
    from manyarms.flows.cli.status import report_status

    print(report_status(arguments.workspace))
    return 0


def explain(arguments: Namespace) -> int:
    """Tell how one level's figure was made, and trace it to its rows; or list the rows left out."""
    from manyarms.flows.cli.stored import explain_level, explain_set_aside, find_run

    found = find_run(arguments.workspace, arguments.run)
    if not arguments.set_aside:
        print(explain_level(found, arguments.label, arguments.to, arguments.without))
    elif arguments.without:
        raise InputError("--without is for one level, and not for --set-aside.")
    else:
        print(explain_set_aside(found, arguments.to))
    return 0


def diff(arguments: Namespace) -> int:
    """Say what changed between two runs, and whose flag."""
    from manyarms.flows.cli.stored import differences, find_run

    print(
        differences(*(find_run(arguments.workspace, x) for x in (arguments.earlier, arguments.run)))
    )
    return 0


def rerun(arguments: Namespace) -> int:
    """Repeat a run from its snapshot, and say whether the table is the same."""
    from manyarms.flows.cli.stored import find_run
    from manyarms.flows.cli.tracked import run_again

    run_again(find_run(arguments.workspace, arguments.run), arguments.dask)
    return 0


def amend(arguments: Namespace) -> int:
    """Rate the sources as they are now under a run's model. Unchanged levels keep their figures."""
    from manyarms.flows.cli.stored import find_run
    from manyarms.flows.cli.tracked import run_amendment

    found = find_run(arguments.workspace, arguments.run)
    run_amendment(found, arguments.reason, arguments.study, arguments.dask)
    return 0


def export(arguments: Namespace) -> int:
    """Write a page for each level that names no other, and the table as a workbook."""
    from manyarms.flows.cli.stored import export_run, find_run

    found = find_run(arguments.workspace, arguments.run)
    log.info("%s", export_run(found, arguments.to, arguments.revised))
    return 0


def tutorial(arguments: Namespace) -> int:
    """Write the tutorial's made-up records and its study file."""
    from manyarms.tasks.examples.tutorial import write_tutorial

    path = write_tutorial(arguments.folder)
    log.info("Wrote %s and its records. Next: manyarms run %s", path, path)
    return 0


def withdraw(arguments: Namespace) -> int:
    """Mark a run as not to be used. Nothing is deleted."""
    workspace = enter(arguments.workspace)
    from manyarms.flows.cli.tracked import withdraw_everywhere

    log.info("Withdrew %s.", withdraw_everywhere(workspace, arguments.run, arguments.reason))
    return 0


def purge(arguments: Namespace) -> int:
    """Delete a study's records from the workspace, and keep its results."""
    from manyarms.flows.cli.purge import purge_records

    log.info("%s", purge_records(arguments.study, arguments.workspace))
    return 0


def _set_up_terminal() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and isinstance(sys.stderr, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        sys.stderr.reconfigure(errors="backslashreplace")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False
    signal.signal(signal.SIGTERM, signal.default_int_handler)
