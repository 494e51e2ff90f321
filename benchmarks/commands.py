"""Time and peak memory of whole commands, with their imports, files and servers.

Usage: python benchmarks/commands.py [SECTION ...]
Sections: drugs, reading, start, sending, years, state.
"""

import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow.csv import write_csv
from standard import print_header, print_row

from manyarms.estimation.simulation.scenarios import Scenario, prescriptions, schools
from manyarms.flows.hosting.environment import DEFAULTS

REPEAT_UNDER = 25  # seconds
MANYARMS = ["-m", "manyarms.flows"]
EMPTY_FLOW = "from prefect import flow; flow(name='empty')(lambda: None)()"
READ_AND_FIT = """
import sys, duckdb
from manyarms.estimation import estimate
frame = duckdb.read_csv("pupils.csv").df()
others = [name for name in frame if name not in ("school", "score")]
estimate(frame, outcome="score", treatment="school", covariates=others, outcome_model=sys.argv[1])
"""
READ_WIDE = """
import pandas as pd
frame = pd.read_parquet("wide.parquet")
drugs = [name for name in frame if name.startswith("drug_")]
others = [name for name in frame if name not in (*drugs, "recovery", "patient")]
"""
OUR_SLOPES = """
from manyarms.estimation import estimate
result = estimate(frame, outcome="recovery", treatment=drugs, covariates=others)
print(result.table.to_csv())
"""
LASSO_SLOPES = """
from sklearn.linear_model import LassoCV
slopes = LassoCV().fit(frame[drugs + others].to_numpy(float), frame["recovery"]).coef_
print(pd.DataFrame({"treatment": drugs, "effect": slopes[: len(drugs)]}).to_csv())
"""
LONG_STUDY = """
outcome = "recovery"
treatment = ["drugs"]
key = ["patient"]
query = '''
SELECT * FROM patients
LEFT JOIN (SELECT patient, list(DISTINCT drug) AS drugs FROM taken GROUP BY patient) USING (patient)
ORDER BY patient
'''
sources.patients.path = "patients.parquet"
sources.taken.path = "taken.parquet"
"""


def drugs(folder: Path) -> None:
    for rows in (100_000, 1_000_000):
        truth, title = save_prescriptions(rows, folder), f"{rows:,} rows, 1,000 rare drugs"
        measure(title, "manyarms, from Python", ["-c", READ_WIDE + OUR_SLOPES], folder, truth)
        if rows == 100_000:  # at a million, its dense copies need over 24 GB
            measure("", "LassoCV", ["-c", READ_WIDE + LASSO_SLOPES], folder, truth)
        estimate = [*MANYARMS, "estimate", "drugs.toml"]
        measure("", "manyarms estimate, from a long table", estimate, folder, truth)
    measure("", "manyarms run, from a long table", [*MANYARMS, "run", "drugs.toml"], folder)


def reading(folder: Path) -> None:
    flags = save_pupils(schools(2_000_000, 2_500), folder)
    estimate = [*MANYARMS, "estimate", "pupils.csv", *flags, "--outcome-model", "linear"]
    measure("A CSV of 2,000,000 rows, 10 columns", "manyarms estimate, linear", estimate, folder)
    measure("", "DuckDB's read and the same fit", ["-c", READ_AND_FIT, "linear"], folder)


def start(folder: Path) -> None:
    for title in ("First run in a workspace", "Second run"):
        measure(title, "empty Prefect flow", ["-c", EMPTY_FLOW], folder / "empty")
        measure("", "manyarms demo chem97", [*MANYARMS, "demo", "chem97"], folder / "demo")
        forget(folder / "demo")


def sending(folder: Path) -> None:
    run = [*MANYARMS, "run", "pupils.csv", *save_pupils(schools(500_000, 25_000), folder)]
    measure("500,000 rows, 25,000 levels", "manyarms run", run, folder)
    export = [*MANYARMS, "export", str(next(folder.glob("runs/*/*"))), "--to", "pages"]
    measure("", "manyarms export", export, folder)


def years(folder: Path) -> None:
    case = schools(4_000_000, 2_500)
    case.frame["year"] = 2021 + np.arange(len(case.frame)) % 4
    for title, frame in (
        ("Three years", case.frame.query("year < 2024")),
        ("A fourth is added", case.frame),
    ):
        flags = save_pupils(replace(case, frame=frame), folder)
        run = [*MANYARMS, "run", "pupils.csv", *flags, "--period", "year"]
        measure(f"{title}, of 1,000,000 rows each", "manyarms run", run, folder)


def state(folder: Path) -> None:
    flags = save_pupils(schools(10_000_000, 25_000), folder)
    size = (folder / "pupils.csv").stat().st_size / 1e9
    title = f"10,000,000 rows, 25,000 levels, a {size:.1f} GB CSV"
    run = [*MANYARMS, "run", "pupils.csv", *flags]
    measure(title, "manyarms run, the first in its workspace", run, folder)
    forget(folder)
    measure("", "manyarms run, the second", run, folder)
    measure("", "DuckDB's read and the same fit", ["-c", READ_AND_FIT, "boosting"], folder)


def forget(workspace: Path) -> None:
    """So that the next run reuses nothing."""
    for cache in ("warehouse/*", "scratch/stages/*/*"):
        for path in workspace.glob(cache):
            path.unlink()


def save_pupils(case: Scenario, folder: Path) -> list[str]:
    """Write the records, and give the flags that name their columns."""
    write_csv(pa.Table.from_pandas(case.frame), folder / "pupils.csv")
    roles = ["--outcome", case.outcome, "--treatment", str(case.treatment)]
    return [*roles, "--covariates", ",".join(case.covariates)]


def save_prescriptions(rows: int, folder: Path) -> pd.Series:
    """Write them both long and with a column for each drug, and give the true slopes."""
    case, taken = prescriptions(rows, 1_000)
    case.frame.to_parquet(folder / "patients.parquet")
    taken.to_parquet(folder / "taken.parquet")
    (folder / "drugs.toml").write_text(f"covariates = {case.covariates}{LONG_STUDY}")
    given = np.zeros((1_000, rows), np.int8)
    given[taken["drug"].cat.codes, taken["patient"]] = 1
    wide = case.frame.join(pd.DataFrame(given.T, columns=case.treatment))
    wide.to_parquet(folder / "wide.parquet")
    return case.truth


def measure(
    title: str, name: str, arguments: list[str], folder: Path, truth: pd.Series | None = None
) -> None:
    """With a truth, the command must print its effects."""
    folder.mkdir(exist_ok=True)
    runs, error = [_run(name, arguments, folder)], ""
    leaves_state = (folder / ".prefect").exists()
    while not leaves_state and len(runs) < 3 and runs[0][0] < REPEAT_UNDER:
        runs.append(_run(name, arguments, folder))
    if truth is not None:
        effect = pd.read_csv(folder / "printed", index_col="treatment")["effect"]
        error = f"{((effect - truth) ** 2).sum(skipna=False):.2g}"
    seconds, peaks = zip(*runs, strict=True)
    print_row(title, name, f"{min(seconds):.3g}", f"{max(peaks) / 1e9:.2f}", error)


def _run(name: str, arguments: list[str], folder: Path) -> tuple[float, int]:
    """Seconds, and the peak bytes of the command and its servers together."""
    variables = os.environ | DEFAULTS | {"PREFECT_HOME": str(folder / ".prefect")}
    variables["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "120"
    started, peak, printed = time.perf_counter(), 0, folder / "printed"
    with (
        printed.open("w") as out,
        psutil.Popen(
            [sys.executable, *arguments], cwd=folder, env=variables, stdout=out
        ) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.1)
    if process.returncode:
        raise SystemExit(f"{name} failed.")
    return time.perf_counter() - started, peak


SECTIONS = {section.__name__: section for section in (drugs, reading, start, sending, years, state)}

if __name__ == "__main__":
    print_header("Data", "Command", "Seconds", "Peak GB", "Squared error")
    for name in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[name](Path(scratch))
