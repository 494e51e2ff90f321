"""Time, peak memory and error against the truth, beside the peers.

Usage: python benchmarks/speed.py [SECTION ...]
Sections: peers, boosting, large, growth, vectors, reading, tracked.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from contenders import (
    Work,
    doubleml_apos,
    econml_learner,
    lasso_cv,
    ours,
    ours_with_sklearn_boosting,
    pyfixest_effects,
)
from pyarrow.csv import write_csv
from standard import print_header, print_row

from manyarms.estimation.simulation.scenarios import Scenario, regimens, schools
from manyarms.flows.hosting.environment import DEFAULTS

Contenders = dict[str, Callable[[], Work]]
LINEAR: Contenders = {"manyarms, linear": partial(ours, outcome_model="linear")}
DEFAULT: Contenders = {"manyarms, default": ours}
REPEAT_FOR = 20  # seconds
EMPTY_FLOW = "from prefect import flow; flow(name='empty')(lambda: None)()"
MANYARMS = ["-m", "manyarms.flows"]
READ_AND_FIT = """
import sys, duckdb
from manyarms.estimation import estimate
frame = duckdb.read_csv(sys.argv[1]).df()
covariates = [name for name in frame if name not in ("school", "score")]
estimate(frame, outcome="score", treatment="school", covariates=covariates, outcome_model="linear")
"""


def measure(build: Callable[[], Scenario], contender: Callable[[], Work]) -> tuple:
    """The best of up to five timings, the process's peak in GB, and each squared error."""
    warnings.simplefilter("ignore")
    case, work = build(), contender()
    times: list[float] = []
    while len(times) < 5 and sum(times) < REPEAT_FOR:
        started = time.perf_counter()
        estimates = work(case)
        times.append(time.perf_counter() - started)
        if len(times) == 1:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    weight = pd.Series(1.0, case.truth.index)
    if isinstance(case.treatment, str):
        weight = case.frame[case.treatment].value_counts(normalize=True)
    return min(times), peak, weight * (estimates - case.truth) ** 2


def race(title: str, build: Callable[[], Scenario], contenders: Contenders) -> None:
    """Each runs in a fresh process. Errors are summed over the levels that all of them kept."""
    results = {}
    for name, contender in contenders.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results[name] = pool.apply(measure, (build, contender))
    errors = pd.DataFrame({name: each[2] for name, each in results.items()}).dropna().sum()
    for name, (seconds, peak, _) in results.items():
        print_row(title, name, f"{seconds:.3g}", f"{peak:.2f}", f"{errors[name]:.2g}")
        title = ""


def peers() -> None:
    for levels, peer in ((200, {"DoubleML APOS": doubleml_apos}), (60, {"EconML": econml_learner})):
        race(
            f"20,000 rows, {levels} levels",
            partial(schools, 20_000, levels),
            LINEAR | DEFAULT | peer,
        )


def boosting() -> None:
    other = {"manyarms, scikit-learn's boosting": ours_with_sklearn_boosting}
    race("100,000 rows, 500 levels", partial(schools, 100_000, 500), DEFAULT | other)


def large() -> None:
    weighted = partial(ours, outcome_model="linear", weighting="propensity")
    others = {"manyarms, linear, propensity weights": weighted, "pyfixest": pyfixest_effects}
    race(
        "1,000,000 rows, 2,500 levels",
        partial(schools, 1_000_000, 2_500),
        LINEAR | DEFAULT | others,
    )


def growth() -> None:
    for rows, levels in ((100_000, 250), (100_000, 2_500), (1_000_000, 250)):
        race(f"{rows:,} rows, {levels:,} levels", partial(schools, rows, levels), LINEAR | DEFAULT)


def vectors() -> None:
    for binary, kind in ((True, "drugs"), (False, "doses")):
        build = partial(regimens, 100_000, 1_000, binary=binary)
        race(f"100,000 rows, 1,000 {kind}", build, DEFAULT | {"LassoCV": lasso_cv})


def reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pupils.csv")
        flags = _saved(schools(2_000_000, 2_500), path)
        estimate = [*MANYARMS, "estimate", str(path), *flags, "--outcome-model", "linear"]
        _command(
            "A CSV of 2,000,000 rows, 10 columns",
            "manyarms estimate, linear",
            estimate,
            path.parent,
        )
        _command("", "DuckDB's read and the same fit", ["-c", READ_AND_FIT, str(path)], path.parent)


def _saved(case: Scenario, path: Path) -> list[str]:
    """Write the records, and give the flags that name their columns."""
    write_csv(pa.Table.from_pandas(case.frame), path)
    roles = ["--outcome", case.outcome, "--treatment", str(case.treatment)]
    return [*roles, "--covariates", ",".join(case.covariates)]


def tracked() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for title in ("First run in a workspace", "Second run"):
            _command(title, "empty Prefect flow", ["-c", EMPTY_FLOW], Path(folder, "empty"))
            _command(
                "", "manyarms demo chem97", [*MANYARMS, "demo", "chem97"], Path(folder, "demo")
            )
            for cache in ("warehouse/*", "scratch/stages/*/*"):  # so that nothing is reused
                for path in Path(folder, "demo").glob(cache):
                    path.unlink()
        path = Path(folder, "state.csv")
        run = [*MANYARMS, "run", str(path), *_saved(schools(10_000_000, 25_000), path)]
        title = f"10,000,000 rows, 25,000 levels, a {path.stat().st_size / 1e9:.1f} GB CSV"
        _command(title, "manyarms run", run, Path(folder, "state"))


def _command(title: str, name: str, arguments: list[str], folder: Path) -> None:
    """The peak is of the command and its servers together."""
    folder.mkdir(exist_ok=True)
    variables = os.environ | DEFAULTS | {"PREFECT_HOME": str(folder / ".prefect")}
    variables["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "120"
    started, peaks = time.perf_counter(), [0]
    command = [sys.executable, *arguments]
    with psutil.Popen(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peaks.append(sum(each.memory_info().rss for each in family))
            time.sleep(0.03)
        if process.returncode:
            raise SystemExit(f"{name} failed.")
    print_row(title, name, f"{time.perf_counter() - started:.3g}", f"{np.max(peaks) / 1e9:.2f}", "")


SECTIONS = {
    section.__name__: section
    for section in (peers, boosting, large, growth, vectors, reading, tracked)
}


def main(names: list[str]) -> None:
    print_header("Data", "Method", "Seconds", "Peak GB", "Squared error")
    for name in names or SECTIONS:
        SECTIONS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
