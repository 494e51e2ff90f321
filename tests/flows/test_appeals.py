"""What follows a rating: an appeal, a comparison, a repeat, and a year that is added."""

import re

import numpy as np
import pandas as pd
import pytest
from crossings_of_options import records
from records import study_of
from stores import estimates, flow_run, manifest, mlflow_client, mlflow_runs, run_folders

from manyarms.estimation import estimate

QUICK = {"outcome_model": "linear", "folds": 2}


def pupils(**more):
    frame, options = records("plain", n=600, k=5)
    frame = frame.assign(pupil=[f"P{900_000 + j}" for j in frame.index]).rename(
        columns={"w": "weight"}
    )
    return frame, options | QUICK | {"key": ["pupil"], "sample_weight": "weight"} | more


def test_an_appeal_from_the_rows_to_a_purge(run, command, tmp_path, prefect_url):
    (frame, options), path, rows = pupils(), tmp_path / "a.csv", tmp_path / "rows.csv"
    frame.to_csv(path, index=False)
    first = run(study_of(path, **options))

    def ask(*words):
        code, said, complaint = command(*words, "--workspace", tmp_path)
        return code, " ".join((said + complaint).split())

    own = frame[frame["level"] == "L1"].set_index("pupil")
    code, said = ask("explain", first, "L1", "--to", rows, "--without", ",".join(own.index[:3]))
    written, published = pd.read_csv(rows, index_col="pupil"), estimates(first)["unshrunk"][1]
    assert code == 0 and "What made the adjustment" in said and not rows.stat().st_mode & 0o077
    np.testing.assert_allclose(written[["y", "x", "weight (given)"]], own[["y", "x", "weight"]])
    assert written["contribution"].sum() == pytest.approx(published)
    left = written[3:]
    wanted = np.average(left["y"] - left["expected"], weights=left["weight"])
    new, old = re.search(r"Without 3 rows, its own record is (\S+), where (\S+) was", said).groups()
    assert [float(new), float(old)] == pytest.approx([wanted, published], abs=5e-3)
    assert ask("export", first, "--to", tmp_path / "sent")[0] == 0
    shared = [
        x for place in ("runs", "mlflow_runs", "journal") for x in (tmp_path / place).rglob("*")
    ]
    assert not any(b"P9000" in file.read_bytes() for file in shared if file.is_file())
    for words, reason in [
        (("explain", first, "L11"), 'Did you mean "L1"'),
        (("explain", first, "L1", "--without", "P1"), 'has the key "P1"'),
        (("explain", first, "L1", "--to", first / "rows.csv"), "among what is published"),
        (("explain", first, "L1", "--to", tmp_path / "sent" / "a.csv"), "among what is published"),
        (("explain", first, "L1", "--to", path), "is there already"),
        (("diff", first, "none"), 'has no run "none"'),
    ]:
        code, said = ask(*words)
        assert code == 2 and reason in said

    # The same records, in another order of rows and columns, are the same snapshot and no news.
    frame.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(path, index=False)
    second = run(study_of(path, **options))
    assert estimates(second).equals(estimates(first))
    assert len(list(tmp_path.glob("warehouse/*.duckdb"))) == 1
    assert "Records: the same." in ask("diff", first, second)[1]

    what_if = run(study_of(path, **options | {"covariates": ["x"], "query": "FROM records"}))
    assert re.search(
        r"Records: the same.*covariates was \['kind', 'x', 'z'\] and is \['x'\]",
        ask("diff", second, what_if)[1],
    )
    lifted = estimates(first).query("flag != 'above'")["treatment"].iloc[0]
    frame.assign(y=frame["y"] + 4 * (frame["level"] == lifted)).to_csv(path, index=False)
    third = run(study_of(path, **options))
    assert manifest(third)["previous_run"] == second.name
    names = [each.info.run_name for each in mlflow_runs(mlflow_client(tmp_path))]
    assert [name.endswith("new data") for name in names] == [False, False, False, True]
    now = estimates(third).set_index("treatment")["unshrunk"][lifted]
    assert re.search(
        rf"Records: changed, in a.csv.* {lifted} [^(]+\(\S+\) flagged above \(\+{now:.1f}"[:-2],
        ask("diff", second, third)[1],
    )
    assert re.search(
        rf"Flags that changed.*<td>{lifted}</td>", (third / "report.html").read_text(), re.DOTALL
    )
    assert second.name not in ask("explain", third, lifted)[1]  # which it does not amend

    path.unlink()
    code, said = ask("rerun", first)
    assert code == 0 and "Table: the same." in said and "reused 2 of 2" not in said
    assert manifest(run_folders(tmp_path)[-1])["repeats"] == first.name
    parameters = mlflow_runs(mlflow_client(tmp_path))[2].data.params
    assert parameters["query"] == "FROM records" and parameters["python"].startswith("3.")

    assert ask("export", first, "--to", tmp_path / "out")[0] == 0
    assert "What made the adjustment" in (tmp_path / "out" / "pages" / "L1.html").read_text()
    assert ask("withdraw", third, "--reason", "Wrong file.")[0] == ask("purge", "maths")[0] == 0
    marked = flow_run(prefect_url, manifest(third)["prefect_run_id"])
    assert marked["name"].startswith("WITHDRAWN: ") and "withdrawn" in marked["tags"]
    for words in (
        ("export", third, "--to", tmp_path / "new"),
        ("explain", third, "L1"),
        ("rerun", third),
    ):
        code, said = ask(*words)
        assert code == 2 and "was withdrawn" in said
    for words in (("explain", first, "L1", "--to", rows), ("rerun", first)):
        code, said = ask(*words)
        assert code == 2 and "no longer in the warehouse" in said
    assert ask("explain", first, "L1")[0] == 0 and not list(tmp_path.glob("warehouse/*"))


def test_each_part_is_its_own_job_and_a_new_year_is_all_that_is_refitted(
    run, command, tmp_path, caplog
):
    frame, options = records("0/1", n=1800, k=4, coarse=True)
    frame = frame.assign(year=2020 + frame.index % 3, before=frame["w"] + frame["x"] + 9)
    frame.loc[:2, "year"] = 2019  # too few to fit
    options |= QUICK | {"period": "year", "control_outcome": "before", "cluster": "ward"}
    frame[frame["year"] < 2022].to_csv(path := tmp_path / "a.csv", index=False)
    run(study_of(path, **options))
    frame.sample(frac=1, random_state=0).to_csv(path, index=False)
    folder = run(study_of(path, **options))
    assert set(re.findall(r"Part (\d) of 8, reused", caplog.text)) == set("2367")
    result = estimate(frame.astype({"x": float}), **options)
    pd.testing.assert_frame_equal(estimates(folder), result.table, check_dtype=False)
    assert manifest(folder)["warnings"] == [x for x in result.cautions if not x.is_bookkeeping]

    assert (
        command("explain", folder, "L2", "--to", tmp_path / "rows.csv", "--workspace", tmp_path)[0]
        == 0
    )
    ours, rows = pd.read_csv(tmp_path / "rows.csv"), result.rows.query("treatment == 'L2'")
    keys = ["year", "y", "x", "z", "kind", "ward"]
    wanted = frame.loc[rows.index, keys].assign(contribution=rows["contribution"])
    sums = [x.groupby(keys)["contribution"].sum() for x in (ours, wanted)]
    np.testing.assert_allclose(*sums, atol=1e-12)
