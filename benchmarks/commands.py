"""Time and peak memory of whole commands, with their imports, files and servers.

Usage: python benchmarks/commands.py [SECTION ...]
Sections: drugs, reading, tracked, start, sending, years, national.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.csv import CSVWriter, write_csv
from standard import print_header, print_ratio
from timing import MANYARMS, dask_cluster, measure, race

from manyarms.estimation.simulation.scenarios import Scenario, prescriptions, schools

BARE = "DuckDB's read and the same fit"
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
QUERIED_STUDY = """
outcome = "score"
treatment = "school"
period = "year"
key = ["pupil", "year"]
query = "SELECT * FROM pupils WHERE year >= 2005"
sources.pupils.path = "pupils.csv"
"""


def drugs(folder: Path) -> None:
    for rows in (100_000, 1_000_000):
        truth, title = save_prescriptions(rows, folder), f"{rows:,} rows, 1,000 rare drugs"
        ours = {"manyarms, from Python": ["-c", READ_WIDE + OUR_SLOPES]}
        if rows == 100_000:  # at a million, its dense copies need over 24 GB
            own, peer = race(
                title, ours | {"LassoCV": ["-c", READ_WIDE + LASSO_SLOPES]}, folder, truth
            )
            print_ratio("LassoCV's time over ours", peer.seconds / own.seconds)
        else:
            measure(title, *ours.popitem(), folder, truth)
        estimate = [*MANYARMS, "estimate", "drugs.toml"]
        measure("", "manyarms estimate, from a long table", estimate, folder, truth)
    measure("", "manyarms run, from a long table", [*MANYARMS, "run", "drugs.toml"], folder)


def reading(folder: Path) -> None:
    flags = save_pupils(schools(2_000_000, 2_500), folder)
    estimate = [*MANYARMS, "estimate", "pupils.csv", *flags, "--outcome-model", "linear"]
    commands = {"manyarms estimate, linear": estimate, BARE: ["-c", READ_AND_FIT, "linear"]}
    ours, bare = race("A CSV of 2,000,000 rows", commands, folder)
    print_ratio("the command's time over that", ours.seconds / bare.seconds)


def tracked(folder: Path) -> None:
    """In a workspace whose databases exist, as every run but the first finds it."""
    subprocess.run(
        [sys.executable, *MANYARMS, "demo", "schools"], cwd=folder, capture_output=True, check=True
    )
    run = [*MANYARMS, "run", "pupils.csv", *save_pupils(schools(5_000_000, 2_500), folder)]
    commands = {"manyarms run": run, BARE: ["-c", READ_AND_FIT, "boosting"]}
    ours, bare = race("A CSV of 5,000,000 rows", commands, folder, before=forget)
    print_ratio("the run's time over that", ours.seconds / bare.seconds)


def start(folder: Path) -> None:
    run = [*MANYARMS, "run", "pupils.csv", *save_pupils(schools(600, 15), folder)]
    measure("600 rows", "manyarms run, the first in its workspace", run, folder)
    measure("", "manyarms run", run, folder, before=forget)


def sending(folder: Path) -> None:
    run = [*MANYARMS, "run", "pupils.csv", *save_pupils(schools(500_000, 25_000), folder)]
    measure("500,000 rows, 25,000 levels", "manyarms run", run, folder)
    export = [*MANYARMS, "export", str(next(folder.glob("runs/*/*"))), "--to", "pages"]
    measure("", "manyarms export", export, folder)


def years(folder: Path) -> None:
    with dask_cluster(folder) as (address, workers):
        runs, name = [], "manyarms run, on two Dask workers"
        for count, title in ((1, "One year of 1,500,000 rows"), (8, "Eight years")):
            run = [*save_years(count, 1_500_000, folder), "--dask", address]
            runs.append(measure(title, name, run, folder, others=workers))
            forget(folder)
    print_ratio("the largest process, over one year's", runs[1].largest / runs[0].largest)
    measure("", "manyarms run, without Dask", save_years(8, 1_500_000, folder), folder)
    tables = [pd.read_csv(path) for path in sorted(folder.glob("runs/*/*/estimates.csv"))[-2:]]
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)
    measure("A ninth year is added", "manyarms run", save_years(9, 1_500_000, folder), folder)


def national(folder: Path) -> None:
    run = save_years(20, 2_500_000, folder)
    measure("50,000,000 rows in 20 years", "manyarms run", run, folder)
    forget(folder)
    covariates = run[run.index("--covariates") + 1].split(",")
    (folder / "queried.toml").write_text(f"covariates = {covariates}{QUERIED_STUDY}")
    measure("", "manyarms run, through a query", [*MANYARMS, "run", "queried.toml"], folder)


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


def save_years(count: int, rows: int, folder: Path) -> list[str]:
    """Write the same intake with new scores for each year, and give the command that rates them."""
    case = schools(rows, 2_500)
    flags = save_pupils(replace(case, frame=case.frame.head()), folder)
    intake = case.frame.assign(pupil=np.arange(rows))
    schema = pa.Schema.from_pandas(intake.assign(year=0))
    with CSVWriter(folder / "pupils.csv", schema) as writer:
        for year in range(2005, 2005 + count):
            score = case.mean + np.random.default_rng(year).normal(size=rows)
            writer.write_table(pa.Table.from_pandas(intake.assign(score=score, year=year)))
    return [*MANYARMS, "run", "pupils.csv", *flags, "--period", "year", "--key", "pupil,year"]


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


SECTIONS = {
    section.__name__: section
    for section in (drugs, reading, tracked, start, sending, years, national)
}

if __name__ == "__main__":
    print_header("Data", "Command", "Seconds", "Largest process, GB", "Squared error")
    for name in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[name](Path(scratch))
