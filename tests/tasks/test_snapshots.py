"""A snapshot holds what was read, and is checked just as records that are not stored are."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from records import ROLES, build_table, pupils, study_of, validation_of

from manyarms.estimation import estimate
from manyarms.estimation.data.groups import Group
from manyarms.estimation.errors import InputError
from manyarms.estimation.screening.rules import check_directly
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.fit.jobs import make_jobs
from manyarms.tasks.load.ingestion import take_snapshot
from manyarms.tasks.load.set_aside import rows_set_aside
from manyarms.tasks.validate.suite import Suite
from manyarms.tasks.validate.validation import validate_records
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import alive

ROW = np.arange(3000)
FRAME = pupils(3000).assign(
    year=2020 + ROW % 3,
    pupil=ROW,
    sex=np.where(ROW % 5, "F", "f"),
    name=lambda x: x["school"] + "!",
    room=np.where(ROW < 1000, "09", "9"),
)
FRAME.loc[:2, "school"] = "tiny"
FRAME.loc[[0, 10, 11], "pupil"] = [5, 999, 2000]  # the first is withheld, and the others span years
FRAME.loc[20:40, "score"] = np.nan
SETTINGS = {
    "covariates": ["prior", "sex"],
    "period": "year",
    "key": "pupil",
    "suppress_below": 5,
    "display_name": "name",
    "checks": [
        {"expectation": "expect_column_values_to_be_between", "column": "prior", "max_value": 2},
        {"expectation": "expect_column_values_to_be_unique", "column": "pupil"},
        {"expectation": "expect_table_row_count_to_equal", "value": 2997},
        {"expectation": "expect_column_mean_to_be_between", "column": "prior", "max_value": 0.5},
        {"expectation": "expect_column_values_to_not_be_null", "column": "score", "mostly": 0.99},
        {"expectation": "expect_column_values_to_not_be_null", "column": "score", "mostly": 0.995},
        {"expectation": "expect_column_values_to_be_in_set", "column": "room", "value_set": [9]},
    ],
}


@contextmanager
def stored(study, folder):
    with alive(Workspace.open(folder), "run") as run:
        yield take_snapshot(study, run), run


@pytest.mark.parametrize("write, size", [(";".join, 5), (", ".join, 5), (repr, 5), (";".join, 2)])
def test_lists_saved_as_text(tmp_path, write, size):
    rng = np.random.default_rng(0)
    names = [f"drug {letter}" for letter in "abcdefghijklmnopqrsß"[: size**2 - 1]]
    lists = [rng.choice(names, 1 if j < 9 else size, replace=False).tolist() for j in ROW]
    FRAME.assign(drugs=[*map(write, lists)]).to_csv(path := tmp_path / "a.csv")
    assert build_table(study_of(path, treatment=["drugs"]))[0]["drugs"].to_pylist() == lists


@pytest.mark.parametrize(
    "usual, odd, read",
    [
        ("02/03/2020 10:00", "25/03/2020 10:00", "2020-03-02 10:00"),
        ("02/03/2020", "03/25/2020", "2020-02-03"),
        ("2020-03-02", "2020/03/25", "2020-03-02"),
        ("02/03/2020", "04/04/2020", "day or the month first"),
        ("25/03/2020", "03/25/2020", "line 1003.*not a date like the others"),
    ],
)
def test_one_date_decides_the_format(tmp_path, usual, odd, read):
    FRAME.assign(born=np.where(ROW == 1001, odd, usual)).to_csv(path := tmp_path / "a.csv")
    study = study_of(path, covariates=["born"])
    if read.startswith("2020"):
        assert build_table(study)[0]["born"][-1].as_py() == pd.Timestamp(read)
    else:
        with pytest.raises(InputError, match=read):
            build_table(study)


def test_every_road_gives_one_table_and_one_snapshot(tmp_path):
    frame = FRAME.replace("F", "Zoë").round(6)
    frame["school"] = frame["school"].mask(ROW % 7 == 0, frame["school"].str.upper())
    options = {"covariates": ["prior", "sex"], "period": "year", "outcome_model": "linear"}
    right = estimate(frame, **ROLES | options).table
    frame.to_csv(tmp_path / "a.csv", encoding="cp1252")
    frame[::-1].to_parquet(tmp_path / "a.parquet")
    snapshots = set()
    for name, more in [("a.csv", {}), ("a.parquet", {}), ("a.csv", {"query": "FROM records;"})]:
        study = study_of(tmp_path / name, **options, **more)
        pd.testing.assert_frame_equal(estimate_study(study).table, right)
        with stored(study, tmp_path) as (snapshot, _):
            snapshots.add(snapshot.path)
    assert len(snapshots) == 1


@pytest.mark.parametrize("more", [{}, {"period": None, "by": "year"}])
def test_checks_that_span_the_parts_are_exact(tmp_path, more):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    study = study_of(tmp_path / "a.csv", **SETTINGS | more)
    of_snapshot, of_reading = Suite(study.checks), Suite(study.checks)
    with (
        stored(study, tmp_path) as (snapshot, run),
        snapshot.records(run.drafts) as records,
        pytest.raises(InputError, match="the key is unique"),
    ):
        validate_records(records, snapshot.ledger(), study, of_snapshot)
    assert {each.check: each.rows for each in of_snapshot.results if not each.passed} == {
        "the key is unique": 4,
        "expect_column_values_to_be_unique": 4,
        "expect_column_values_to_be_between": (FRAME["prior"][3:] > 2).sum(),
        "expect_column_values_to_not_be_null": 21,
        "expect_column_values_to_be_in_set": 997,
    }
    with pytest.raises(InputError):
        validation_of(study, of_reading)
    assert of_reading.results == of_snapshot.results


def test_the_rows_set_aside_are_listed_with_their_files_and_lines(tmp_path):
    frame = FRAME.assign(pupil=ROW)
    frame[:30].to_csv(tmp_path / "y1.csv", index=False)
    (tmp_path / "y2.csv").write_text(f"A title\n\n{frame[30:].to_csv(index=False)}")
    study = study_of(tmp_path / "y*.csv", key="pupil", suppress_below=5)
    with stored(study, tmp_path) as (snapshot, run):
        rows = rows_set_aside(snapshot, study, [], run.drafts)
    small = [[str(j), "y1.csv", j + 2, "its level has fewer than 5 people"] for j in range(3)]
    first = [[str(j), "y1.csv", j + 2, "no outcome"] for j in range(20, 30)]
    second = [[str(j), "y2.csv", j - 26, "no outcome"] for j in range(30, 41)]
    assert rows.to_numpy().tolist() == [*small, *first, *second]


def planned(folder, frame, **settings):
    frame.to_csv(folder / "a.csv", index=False)
    study = study_of(folder / "a.csv", period="year", by="half", suppress_below=5, **settings)
    with stored(study, folder) as (snapshot, run), snapshot.records(run.drafts) as records:
        validation = validate_records(records, snapshot.ledger(), study, check_directly)
        return validation.plan, make_jobs(validation, snapshot, run)


def test_a_part_is_known_by_its_own_rows(tmp_path):
    frame = FRAME.assign(half=ROW % 2)
    plan, jobs = planned(tmp_path, frame)
    timeline = plan.timelines[Group(("0",))]["score"]
    used = frame[(frame["half"] == 0) & (frame["school"] != "tiny")]
    assert timeline.set_aside == {"no outcome": 11}
    wanted = used.dropna().query("year == 2021")["school"].value_counts()
    assert timeline.sizes["2021"].to_dict() == wanted.to_dict()

    frame.loc[[0, 20, 2999], "prior"] += 1  # withheld, without an outcome, and used
    again = planned(tmp_path, frame[::-1])[1]
    changed = [x.suffix for x, y in zip(jobs, again, strict=True) if x.name != y.name]
    assert changed == [" (0 / 2022)", " (1 / 2022)"]


def test_a_control_outcome_has_the_outcomes_checks(tmp_path):
    frame = FRAME.assign(half=ROW % 2, score=FRAME["score"].abs(), before=1.0 + ROW)
    frame.loc[[101, 2001], "before"] = -1.5
    with pytest.raises(InputError, match='on column "before" in 2 rows'):
        planned(tmp_path, frame, scale="log", control_outcome="before")
