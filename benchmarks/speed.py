"""The estimator's time, peak memory and error against the truth, beside the peers.

Usage: python benchmarks/speed.py [SECTION ...]
Sections: peers, large, outcomes, periods, tables, vectors, diagnoses.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from contenders import (
    Work,
    doubleml_apos,
    econml_learner,
    lasso_cv,
    ours,
    pyfixest_effects,
)
from scipy.special import expit
from standard import print_header, print_ratio, print_row

from manyarms.estimation.simulation.records import pupils_by_year
from manyarms.estimation.simulation.scenarios import Scenario, regimens, schools

Contenders = dict[str, Callable[[], Work]]
LINEAR: Contenders = {"manyarms, linear": partial(ours, outcome_model="linear")}
DEFAULT: Contenders = {"manyarms, default": ours}
SUBGROUPS = {"poor": 2, "sex": 2, "ethnicity": 5}  # and how many values each has
REPEAT_FOR = 6  # seconds
NO_TRUTH = pd.Series([], dtype=float)


def measure(build: Callable[[], Scenario], contender: Callable[[], Work]) -> tuple:
    """The best of up to twenty timings, the process's peak in GB, and each squared error."""
    warnings.simplefilter("ignore")
    case, work = build(), contender()
    times: list[float] = []
    while len(times) < 20 and sum(times) < REPEAT_FOR:
        started = time.perf_counter()
        estimates = work(case)
        times.append(time.perf_counter() - started)
        if len(times) == 1:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if case.truth.empty:
        return min(times), peak, NO_TRUTH
    weight = pd.Series(1.0, case.truth.index)
    if isinstance(case.treatment, str):
        weight = case.frame[case.treatment].value_counts(normalize=True).rename(str)
    return min(times), peak, weight * (estimates - case.truth) ** 2


def race(title: str, build: Callable[[], Scenario], contenders: Contenders) -> None:
    """Each runs in a fresh process. Errors are summed over the levels that all of them kept."""
    results = {}
    for name, contender in contenders.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            results[name] = pool.apply(measure, (build, contender))
    errors = pd.DataFrame({name: each[2] for name, each in results.items()}).dropna()
    for name, (seconds, peak, _) in results.items():
        error = "" if errors.empty else f"{errors[name].sum():.2g}"
        print_row(title, name, f"{seconds:.3g}", f"{peak:.2f}", error)
        title = ""
    for peer in (name for name in results if not name.startswith("manyarms")):
        for own in (name for name in results if name.startswith("manyarms")):
            print_ratio(f"{peer}: time over {own}", results[peer][0] / results[own][0])


def coded_schools() -> Scenario:
    case = schools(1_000_000, 2_500)
    case.frame["school"] = case.truth.index.get_indexer(case.frame["school"])
    return replace(case, truth=case.truth.reset_index(drop=True).rename(str))


def schools_in_areas() -> Scenario:
    case, rng = coded_schools(), np.random.default_rng(1)
    area = rng.integers(5_000, size=len(case.frame))
    case.frame["area"] = pd.Categorical(area)
    case.frame["score"] += rng.normal(0, 0.3, 5_000)[area]
    return replace(case, covariates=[*case.covariates, "area"], truth=NO_TRUTH)


def with_events(kind: str) -> Scenario:
    """The schools' scores become the risk of an event."""
    case, rng = schools(1_000_000, 2_500), np.random.default_rng(1)
    rate = expit(case.mean - 2)
    days = rng.exponential(2, len(rate))
    if kind == "counts":
        columns = {"score": rng.poisson(rate * days), "days": days}
    elif kind == "survival":
        event = rng.exponential(1 / rate)
        columns = {"score": event < days, "days": np.minimum(event, days)}
    else:
        columns = {"score": rng.random(len(rate)) < rate}
    return replace(case, frame=case.frame.assign(**columns), truth=NO_TRUTH)


def ten_years(levels: int) -> Scenario:
    frame, unknown = pupils_by_year(levels, 10), np.empty(0)
    return Scenario(
        frame, "score", "school", ["prior", "poor"], NO_TRUTH, NO_TRUTH, unknown, unknown
    )


def two_subjects() -> Scenario:
    """Half a million pupils who each sit two subjects, with three columns of subgroups."""
    case, rng = schools(500_000, 2_500), np.random.default_rng(1)
    n = len(case.frame)
    kinds = {name: rng.integers(count, size=n) for name, count in SUBGROUPS.items()}
    first = case.frame.assign(pupil=np.arange(n), subject="maths", **kinds)
    second = first.assign(subject="reading", score=case.mean + rng.normal(size=n))
    return replace(case, frame=pd.concat([first, second], ignore_index=True), truth=NO_TRUTH)


def with_diagnoses() -> Scenario:
    """A million patients, each with up to eight of 20,000 codes, of which some raise the risk."""
    case, rng = coded_schools(), np.random.default_rng(1)
    n, common = len(case.frame), 1 / np.arange(10, 20_010)
    starts = np.append(0, np.cumsum(rng.integers(1, 9, n)))
    codes = rng.choice(len(common), starts[-1], p=common / common.sum())
    harm = rng.normal(0, 0.3, len(common)) * (rng.random(len(common)) < 0.1)
    names = pa.array([f"D{j}" for j in range(len(common))]).take(codes)
    case.frame["diagnoses"] = pd.arrays.ArrowExtensionArray(pa.ListArray.from_arrays(starts, names))
    case.frame["score"] += np.add.reduceat(harm[codes], starts[:-1])
    return replace(case, covariates=[*case.covariates, "diagnoses"], truth=NO_TRUTH)


def peers() -> None:
    for levels, peer in ((200, {"DoubleML APOS": doubleml_apos}), (60, {"EconML": econml_learner})):
        build = partial(schools, 20_000, levels)
        race(f"20,000 rows, {levels} levels", build, LINEAR | DEFAULT | peer)


def large() -> None:
    weighted = partial(ours, outcome_model="linear", weighting="propensity")
    peer = {"pyfixest": pyfixest_effects}
    others = DEFAULT | {"manyarms, linear, propensity weights": weighted}
    race("1,000,000 rows, 2,500 levels", coded_schools, LINEAR | peer | others)
    race("The same, and a category of 5,000 values", schools_in_areas, LINEAR | peer)


def outcomes() -> None:
    kinds = {
        "0/1": {},
        "counts": {"exposure": "days"},
        "survival": {"duration": "days", "horizon": 1},
    }
    for kind, options in kinds.items():
        contender = {name: partial(ours, **options) for name in DEFAULT}
        race(f"1,000,000 rows, 2,500 levels, {kind}", partial(with_events, kind), contender)


def periods() -> None:
    contender = {name: partial(ours, period="year") for name in DEFAULT}
    for levels in (250, 2_500):
        title = f"Ten periods, {levels:,} levels of about 40 rows in each"
        race(title, partial(ten_years, levels), contender)


def tables() -> None:
    more = {"subgroups": list(SUBGROUPS), "composite": "subject", "person_id": "pupil"}
    contenders = {
        "manyarms, default": partial(ours, by="subject"),
        "With three subgroup columns and a composite": partial(ours, by="subject", **more),
    }
    race("1,000,000 rows in two subjects, 2,500 levels", two_subjects, contenders)


def diagnoses() -> None:
    race("1,000,000 rows, 2,500 levels, 20,000 diagnosis codes", with_diagnoses, DEFAULT)


def vectors() -> None:
    for binary, kind in ((True, "common drugs"), (False, "doses")):
        build = partial(regimens, 100_000, 1_000, binary=binary)
        race(f"100,000 rows, 1,000 {kind}", build, DEFAULT | {"LassoCV": lasso_cv})


SECTIONS = {
    section.__name__: section
    for section in (peers, large, outcomes, periods, tables, vectors, diagnoses)
}

if __name__ == "__main__":
    print_header("Data", "Method", "Seconds", "Peak GB", "Squared error")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
