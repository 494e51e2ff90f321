"""A table that lies on disk is read and checked just as one in memory is."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from records import build_table, pupils, study_of

from manyarms.estimation.data.groups import Group
from manyarms.estimation.errors import InputError
from manyarms.tasks.findings.validation import examine
from manyarms.tasks.fit.plan import make_plan
from manyarms.tasks.ingest import shelf
from manyarms.tasks.load.intake import take_snapshot
from manyarms.tasks.read.columns import components, dates
from manyarms.tasks.validate import records
from manyarms.tasks.validate.rules import check_directly
from manyarms.tasks.validate.suite import run_suite
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import alive

ROW = np.arange(3000)
FRAME = pupils(3000).assign(
    year=2020 + ROW % 3,
    pupil=ROW,
    sex=np.where(ROW % 5, "F", "f"),
    name=lambda x: x["school"] + "!",
    room=np.where(ROW < 1000, "09", "9"),  # so no block alone knows which the number 9 means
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


@pytest.fixture(autouse=True)
def _small_shelf(monkeypatch):
    monkeypatch.setattr(shelf, "IN_MEMORY", 0)
    monkeypatch.setattr(shelf, "SEGMENT", 50_000)
    monkeypatch.setattr(records, "BLOCK_ROWS", 700)
    monkeypatch.setattr(records, "DIGESTS_AT_ONCE", 700)


def test_what_is_shelved_is_not_in_memory_and_has_no_name(tmp_path):
    before, numbers = pa.total_allocated_bytes(), pa.chunked_array([np.arange(9000)] * 9)
    with shelf.shelving(tmp_path):
        texts = shelf.cast_shelved(numbers, pa.string())
        assert not list(tmp_path.iterdir())
    assert pa.total_allocated_bytes() - before < 1000 < texts.nbytes
    assert texts == numbers.cast(pa.string())


def test_a_table_that_is_fitted_whole_may_stay_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(shelf, "IN_MEMORY", 10_000)
    before, numbers = pa.total_allocated_bytes(), pa.chunked_array([np.arange(9000)])
    with shelf.shelving(tmp_path, is_whole=True):
        texts = shelf.cast_shelved(numbers, pa.string())
    assert pa.total_allocated_bytes() - before >= texts.nbytes > shelf.IN_MEMORY


@pytest.mark.parametrize("write, size", [(";".join, 5), (", ".join, 5), (repr, 5), (";".join, 2)])
def test_many_lists_in_text_are_judged_by_a_few_and_all_read(tmp_path, monkeypatch, write, size):
    judged, judge, rng = [], components.separator_of, np.random.default_rng(0)
    monkeypatch.setattr(components, "LISTS_TO_JUDGE_BY", 100)
    monkeypatch.setattr(components, "separator_of", lambda *x: judged.extend(x[0]) or judge(*x))
    names = [f"drug {letter}" for letter in "abcdefghijklmnopqrsß"[: size**2 - 1]]
    lists = [rng.choice(names, 1 if j < 9 else size, replace=False).tolist() for j in ROW]
    FRAME.assign(drugs=[*map(write, lists)]).to_csv(path := tmp_path / "a.csv")
    with shelf.shelving(tmp_path / "shelf"):
        table, _ = build_table(study_of(path, treatment=["drugs"]))
    assert table["drugs"].to_pylist() == lists and len(judged) < 200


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
def test_one_date_that_no_trial_sees_decides_the_format(tmp_path, monkeypatch, usual, odd, read):
    monkeypatch.setattr(dates, "TRIAL_ROWS", 10)
    monkeypatch.setattr(dates, "BLOCK_ROWS", 1000)
    FRAME.assign(born=np.where(ROW == 1001, odd, usual)).to_csv(path := tmp_path / "a.csv")
    study = study_of(path, covariates=["born"])
    if read.startswith("2020"):
        assert build_table(study)[0]["born"][-1].as_py() == pd.Timestamp(read)
    else:
        with pytest.raises(InputError, match=read):
            build_table(study)


@pytest.mark.parametrize("name", ["a.csv", "windows.csv", "a.parquet", "queried.csv"])
def test_a_shelved_reading_gives_the_same_table(tmp_path, name):
    frame, path = FRAME.replace("F", "Zoë"), tmp_path / name
    encoding = "cp1252" if name == "windows.csv" else "utf-8"
    frame.to_parquet(path) if "parquet" in name else frame.to_csv(path, encoding=encoding)
    query = {"query": "FROM records"} if name == "queried.csv" else {}
    study = study_of(path, **SETTINGS, **query)
    with shelf.shelving(tmp_path / "shelf"):
        shelved = build_table(study)
    assert shelved == build_table(study)


@pytest.mark.parametrize("more", [{}, {"period": None, "by": "year"}])
def test_checks_that_span_the_parts_are_exact(tmp_path, more):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    study = study_of(tmp_path / "a.csv", **SETTINGS | more)
    with alive(Workspace.open(tmp_path), "run") as run:
        snapshot = take_snapshot(study, run)
    ledger, stored = snapshot.ledger(), records.StoredRecords(snapshot)
    assert [len(block) for block in stored.blocks(["school", "score"])] == [700] * 4 + [200]
    ours, whole = (examine(x, ledger, study, run_suite)[1] for x in (stored, snapshot.records()))
    broken = {each.check: each.rows for each in ours.checks if not each.passed}
    assert broken == {
        "the key is unique": 4,
        "expect_column_values_to_be_unique": 4,
        "expect_column_values_to_be_between": (FRAME["prior"][3:] > 2).sum(),
        "expect_column_values_to_not_be_null": 21,
        "expect_column_values_to_be_in_set": 997,
    }
    assert "differ only in case" in " ".join(ours.ledger.cautions)
    pd.testing.assert_frame_equal(ours.withheld, whole.withheld)
    for field in ("ledger", "checks", "set_aside", "groups", "profile", "names"):
        assert getattr(ours, field) == getattr(whole, field)


def planned(folder, frame, **settings):
    frame.to_csv(folder / "a.csv", index=False)
    study = study_of(folder / "a.csv", period="year", by="half", suppress_below=5, **settings)
    with alive(Workspace.open(folder), "run") as run:
        snapshot = take_snapshot(study, run)
        stored = records.StoredRecords(snapshot)
        kept, validation = examine(stored, snapshot.ledger(), study, check_directly)
        return make_plan(kept, study, validation, snapshot, run)


def test_a_part_is_known_by_its_own_usable_rows(tmp_path):
    frame = FRAME.assign(half=ROW % 2)
    plan = planned(tmp_path, frame)
    timeline = plan.timelines[Group(("0",))]["score"]
    used = frame[(frame["half"] == 0) & (frame["school"] != "tiny")]
    assert timeline.set_aside == {"no outcome": 11}
    wanted = used.dropna().query("year == 2021")["school"].value_counts()
    assert timeline.sizes["2021"].to_dict() == wanted.to_dict()

    frame.loc[[0, 20, 2999], "prior"] += 1  # withheld, set aside, and used
    again = planned(tmp_path, frame[::-1])
    changed = [x.suffix for x, y in zip(plan.jobs, again.jobs, strict=True) if x.name != y.name]
    assert changed == [" (1 / 2022)"]


def test_a_fault_in_a_control_outcome_costs_only_its_group(tmp_path):
    frame = FRAME.assign(half=ROW % 2, score=FRAME["score"].abs(), before=1.0 + ROW)
    frame.loc[[101, 2001], "before"] = -1
    plan = planned(tmp_path, frame, scale="log", control_outcome="before")
    assert {job.group for job in plan.jobs} == {Group(("0",))}
    assert '"before" is negative in 2 rows' in str(plan.errors[Group(("1",))])
