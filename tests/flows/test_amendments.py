"""An amendment moves the levels whose records changed, and no others."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from crossings_of_options import records
from records import study_of
from stores import estimates, manifest, mlflow_client, run_folders

from manyarms.tasks.examples.tutorial import write_tutorial

RANKS = ["rank_low", "rank_high", "likely_rank_low", "likely_rank_high"]


@pytest.fixture
def ask(command, tmp_path):
    def asked(*words):
        code, said, complaint = command(*words, "--workspace", tmp_path)
        return code, " ".join((said + complaint).split())

    return asked


@pytest.fixture
def amend(ask, tmp_path):
    """Saves the records, amends a run, and gives the new run's folder."""

    def amended(earlier, frame):
        frame.to_csv(tmp_path / "a.csv", index=False)
        code, said = ask("amend", earlier, "--reason", "An appeal was upheld.")
        assert code == 0, said
        return run_folders(tmp_path)[-1]

    return amended


@pytest.fixture
def publish(run, tmp_path):
    def published(frame, options):
        frame.to_csv(tmp_path / "a.csv", index=False)
        return run(study_of(tmp_path / "a.csv", key=["id"], folds=2, **options))

    return published


def numbered(family, **sizes):
    frame, options = records(family, **sizes)
    return frame.assign(id=[f"P{j}" for j in frame.index]), options


def moved(before, after, name="estimates", last_key="treatment"):
    """The keys of the rows that differ in anything but their ranks."""
    tables = [pd.read_parquet(x / f"{name}.parquet") for x in (before, after)]
    tables = [
        x.set_index(list(x.loc[:, :last_key])).drop(columns=RANKS, errors="ignore") for x in tables
    ]
    old, new = tables[0].align(tables[1])
    return list(old.index[((old != new) & ~(old.isna() & new.isna())).any(axis=1)])


def test_an_appeal_and_late_records_from_the_what_if_to_the_pages(publish, amend, ask, tmp_path):
    frame, options = numbered("plain", n=3000, k=12)
    frame["district"] = "D" + (frame["level"].str[1:].astype(int) % 3).astype(str)
    options |= {"parent": "district", "subgroups": ["kind"], "keep_snapshots": 1}
    first = publish(frame, options)
    appealed = frame[frame["level"] == "L3"].nsmallest(12, "y")
    what_if = ask("explain", first, "L3", "--without", ",".join(appealed["id"]))[1]
    late = frame[frame["level"] == "L6"].assign(
        level="New", id=lambda x: "N" + x["id"], y=lambda x: x["y"] + 2
    )
    second = amend(first, corrected := pd.concat([frame.drop(appealed.index), late]))

    assert moved(first, second) == ["L3", "New"]
    assert {key[0] for key in moved(first, second, "subgroups", "value")} == {"L3", "New"}
    assert moved(first, second, "parents", "parent") == ["D0"]
    old, new = (estimates(x).set_index("treatment") for x in (first, second))
    assert new["unshrunk"]["L3"] > old["unshrunk"]["L3"] and new["n"]["L3"] == old["n"]["L3"] - 12
    # Under the same model and baseline, the same pupils with two more points gain two points.
    assert new["unshrunk"]["New"] == pytest.approx(old["unshrunk"]["L6"] + 2, abs=1e-3)
    own, effect = re.search(
        r"own record is (\S+), where.*effect would be (\S+), and", what_if
    ).groups()
    assert [float(own), float(effect)] == pytest.approx(
        new.loc["L3", ["unshrunk", "effect"]], abs=1e-3
    )

    revisions = pd.read_csv(second / "revisions.csv").set_index("treatment")
    assert revisions["flag_earlier"].to_dict() == {"L3": old["flag"]["L3"], "New": "absent"}
    assert revisions["effect_earlier"]["L3"] == pytest.approx(old["effect"]["L3"])
    assert f"Revised since run {first.name}" in (second / "report.html").read_text()
    ids, client = [manifest(x)["mlflow_run_id"] for x in (first, second)], mlflow_client(tmp_path)
    assert client.get_run(ids[0]).data.tags["amended_by"] == ids[1]
    logged = client.get_run(ids[1]).data
    assert logged.params["amends"] == first.name == manifest(second)["amends"]["run"]
    assert logged.params["chosen_model"] in ("linear", "smooth terms")
    assert abs(logged.metrics["correlation/x"]) <= 1
    assert ask("export", second, "--to", tmp_path / "out", "--revised")[0] == 0
    assert sorted(x.stem for x in tmp_path.glob("out/pages/*")) == ["L3", "New"]
    assert f"In run {first.name} it was" in (tmp_path / "out/pages/L3.html").read_text()
    sheets = openpyxl.load_workbook(tmp_path / "out/estimates.xlsx").sheetnames
    assert {"subgroups", "parents", "fairness", "revisions"} <= set(sheets)
    assert ask("explain", second, "L3", "--to", tmp_path / "rows.csv")[0] == 0
    assert pd.read_csv(tmp_path / "rows.csv")["contribution"].sum() == pytest.approx(
        new["unshrunk"]["L3"]
    )

    # The appeal is overturned, so L3 is back where it was, still under the first run's model.
    third = amend(second, pd.concat([corrected, appealed]))
    assert moved(second, third) == ["L3"]
    back = estimates(third).set_index("treatment").loc["L3", ["unshrunk", "effect", "q_value"]]
    assert back.tolist() == pytest.approx(old.loc["L3", back.index].tolist(), rel=1e-3)

    for changed, reason in [
        (frame.assign(y=frame["y"] + (frame.index % 3 == 0)), "33% of the rows are new, gone or"),
        (frame.assign(kind=frame["kind"].mask(frame.index < 9, "zebra")), 'the value "zebra"'),
        (frame.assign(z=frame["z"].mask(frame.index < 9)), '"z" is now missing'),
    ]:
        changed.to_csv(tmp_path / "a.csv", index=False)
        code, said = ask("amend", first, "--reason", "Late records.")
        assert code == 2 and reason in said
    ask("purge", "maths")
    code, said = ask("amend", first, "--reason", "Late records.")
    assert code == 2 and "no longer in the warehouse" in said


@pytest.mark.parametrize(
    "family, more",
    [
        ("plain", {"by": ["half"], "period": "year", "composite": "half", "cluster": "ward"}),
        ("0/1", {"period": "year", "suppress_events_below": 5}),
        pytest.param("counts", {"by": ["half"], "scale": "log"}, marks=pytest.mark.stress),
        pytest.param("trials", {"estimand": "indirect"}, marks=pytest.mark.stress),
        ("survival", {"bands": {"on": "percentile", "cuts": [50], "labels": ["low", "high"]}}),
        pytest.param("competing", {"baseline": "mean"}, marks=pytest.mark.stress),
        pytest.param("costs", {"control_outcome": "w"}, marks=pytest.mark.stress),
    ],
)
def test_unchanged_records_give_the_same_table_and_one_change_moves_one_row(
    publish, amend, family, more
):
    frame, options = numbered(family, n=3200, k=6)
    frame = frame.assign(half=frame.index % 2, year=2020 + frame.index // 2 % 2)
    first = publish(frame, options | more)
    same = amend(first, frame.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(estimates(same), estimates(first), check_exact=True)
    assert pd.read_csv(same / "revisions.csv").empty

    gone = frame.query("level == 'L2' and half == 1 and year == 2021").index[:4]
    second = amend(same, frame.drop(gone))
    wanted = ("1",) * ("by" in more) + ("2021",) * ("period" in more) + ("L2",)
    assert [np.atleast_1d(key).tolist() for key in moved(first, second)] == [list(wanted)]
    if "composite" in more:
        assert moved(first, second, "composite") == [("2021", "L2")]


def test_a_new_year_restates_no_earlier_one(publish, amend):
    frame, options = numbered("plain", n=3000, k=10)
    frame = frame.assign(year=2020 + frame.index % 3)
    first = publish(frame[frame["year"] < 2022], options | {"period": "year"})
    second = amend(first, frame)
    assert {year for year, _ in moved(first, second)} == {"2022"}
    afresh = estimates(publish(frame, options | {"period": "year"})).query("period == '2022'")
    pd.testing.assert_frame_equal(estimates(second).query("period == '2022'"), afresh)


def test_the_appeal_of_the_how_to_on_the_tutorials_records(ask, tmp_path):
    """Some pupils lack last year's score, so what is imputed for them is part of the model."""
    assert ask("run", write_tutorial(tmp_path / "district"))[0] == 0
    (first,) = run_folders(tmp_path)
    assert ask("explain", first, "School J", "--to", tmp_path / "j.csv")[0] == 0
    what_if = ask("explain", first, "School J", "--without", "00016,00023")[1]
    scores = tmp_path / "district" / "scores_2024.csv"
    scores.write_bytes(re.sub(rb"(?m)^(00016|00023);[0-9,]+", rb"\1;absent", scores.read_bytes()))
    code, said = ask("amend", first, "--reason", "Two pupils of School J were ill.")
    assert code == 0, said

    second = run_folders(tmp_path)[-1]
    assert moved(first, second) == ["School J"]
    amended = estimates(second).set_index("treatment")["unshrunk"]["School J"]
    assert float(re.search(r"own record is (\S+), where", what_if)[1]) == pytest.approx(
        amended, abs=1e-3
    )
    # The model stays as it was, so the figure is close to the other pupils' mean contribution.
    others = pd.read_csv(tmp_path / "j.csv").query("pupil_id not in (16, 23)")
    assert amended == pytest.approx(others["contribution"].sum() / others["weight"].sum(), abs=0.05)
