"""The flow on the real Prefect, DuckDB, Great Expectations and MLflow."""

import errno
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from records import QUICK, ROLES, free_port, pupils, study_of, wait_for
from stores import (
    estimates,
    from_prefect,
    manifest,
    mlflow_client,
    mlflow_runs,
    run_folders,
)

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data import limits
from manyarms.flows import simulation_flow
from manyarms.tasks import steps
from manyarms.tasks.study.settings import Source
from manyarms.tasks.workspace import digests
from manyarms.tasks.workspace.failures import RunError
from manyarms.tasks.workspace.folders import Workspace


def last_logged(workspace):
    return mlflow_runs(mlflow_client(workspace))[-1]


def test_a_run_gives_estimates_table_and_is_tracked(run, data, tmp_path, prefect_url, with_plots):
    folder = run(study_of(data))
    expected = estimate(pupils(), **ROLES)
    pd.testing.assert_frame_equal(estimates(folder), expected.table, rtol=1e-10)

    client, logged, about = mlflow_client(tmp_path), last_logged(tmp_path), manifest(folder)
    assert (logged.info.status, logged.info.run_id) == ("FINISHED", about["mlflow_run_id"])
    assert logged.data.params["data_digest"] == logged.inputs.dataset_inputs[0].dataset.digest
    assert logged.data.metrics["cv_risk"] == pytest.approx(expected.diagnostics["cv_risk"])
    assert len(client.get_metric_history(logged.info.run_id, "tuning_risk_lasso")) > 10
    assert {each.path for each in client.list_artifacts(logged.info.run_id)} == {
        *(path.name for path in folder.iterdir()),
        *("effects.png", "tuning.csv", "validation.json"),
    }

    identifier = about["prefect_run_id"]
    assert identifier in logged.data.tags["mlflow.note.content"]
    assert logged.info.run_id in json.dumps(from_prefect(prefect_url, "artifacts", identifier))
    wait_for(lambda: len(from_prefect(prefect_url, "task_runs", identifier)) == 11)
    names = {task["name"] for task in from_prefect(prefect_url, "task_runs", identifier)}
    assert {"Ingest", "Train nuisances, fold 5", "Publish"} <= names


def test_only_a_change_of_options_data_or_code_is_recomputed(run, data, tmp_path, caplog):
    def reused(study):
        run(study)
        return "warehouse" in caplog.text, "from an earlier run" in caplog.text

    study = study_of(data, outcome_model="linear", folds=2)
    assert reused(study) == (False, False)
    assert reused(study) == (True, True)
    assert reused(study.changed({"seed": 1})) == (True, False)
    pupils(seed=9).to_csv(data, index=False)
    assert reused(study) == (False, False)
    text = data.read_text()  # a correction that leaves the file's size as it was
    data.write_text(text[:-2] + "12"[text[-2] == "1"] + "\n")
    assert not reused(study)[0]
    edited = Path(digests.__file__).with_name("step.py")
    with pytest.MonkeyPatch.context() as patch:
        real = digests.file_digest
        patch.setattr(digests, "file_digest", lambda path: real(path) + "x" * (path == edited))
        digests.code_digest.cache_clear()
        assert reused(study) == (False, False)
    digests.code_digest.cache_clear()

    runs = mlflow_runs(mlflow_client(tmp_path))
    assert runs[2].info.run_name == "outcome_model=linear, folds=2, seed=1"
    assert runs[3].info.run_name.endswith("new data")
    assert len({(*sorted(each.data.metrics), *sorted(each.data.params)) for each in runs}) == 1
    assert math.isnan(runs[0].data.metrics["previous_correlation"])
    assert "A large change" in manifest(run_folders(tmp_path)[3])["warnings"][0]


def test_a_new_year_is_the_only_part_that_is_fitted(run, tmp_path, caplog):
    """The years are timestamps with a gap, and the second cannot be fitted."""
    frame, file = pupils(2400), tmp_path / "years.parquet"
    year = pd.Index([2018, 2021, 2022, 2023] * 600)
    frame = frame.assign(year=pd.to_datetime(year.astype(str) + "-09-01"))
    frame.loc[year == 2021, "score"] = 1.0
    for rows in (frame[year < 2023], frame[::-1]):
        rows.to_parquet(file)
        table = estimates(run(study_of(file, period="year", **QUICK)))
    assert set(re.findall(r"Part (\d) of 4, reused", caplog.text)) == {"1", "3"}
    direct = estimate(frame, **ROLES, period="year", **QUICK).table
    np.testing.assert_allclose(table["effect"], direct["effect"], rtol=1e-9)


@pytest.mark.stress
def test_a_year_that_was_too_large_is_fitted_once_memory_is_free(run, data, monkeypatch):
    pupils().assign(year=[2020, 2021, 2021] * 500).to_csv(data, index=False)
    study = study_of(data, period="year", **QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "free_memory", lambda: 170_000)
        assert estimates(run(study)).dropna(subset="unshrunk")["period"].nunique() == 1
    for _ in range(2):
        assert estimates(run(study)).dropna(subset="unshrunk")["period"].nunique() == 2


def test_a_failed_check_stops_the_run_before_any_fitting(run, data, tmp_path):
    check = {"expectation": "expect_column_values_to_be_between", "column": "prior", "min_value": 0}
    message = f'on column "prior" in {(pupils()["prior"] < 0).sum()} rows'
    with pytest.raises(InputError, match=message):
        run(study_of(data, checks=[check]))
    logged = last_logged(tmp_path)
    assert logged.info.status == "FAILED" and message in logged.data.tags["failure"]
    assert not run_folders(tmp_path) and not list(tmp_path.glob("scratch/stages/*"))


def test_a_database_that_is_away_is_tried_again(run, data, tmp_path, prefect_url, monkeypatch):
    monkeypatch.setenv("AWAY", f"postgresql+psycopg://a:made-up-secret@127.0.0.1:{free_port()}/b")
    monkeypatch.setattr(steps.ingest, "retry_delay_seconds", 0)
    source = Source(url_env="AWAY", query="SELECT 1")
    with pytest.raises(RunError, match="cannot be reached"):
        run(study_of(data, sources={"records": source}))
    identifier = last_logged(tmp_path).data.tags["prefect_run_id"]
    tasks = lambda: from_prefect(prefect_url, "task_runs", identifier)  # noqa: E731
    wait_for(lambda: [task["run_count"] for task in tasks()] == [3])
    assert "made-up-secret" not in json.dumps(from_prefect(prefect_url, "logs", identifier))


def test_a_group_that_fails_loses_no_other(run, data, tmp_path):
    frame = pupils().assign(grade=np.resize(["4", "10", "10", "4", "4", "5", None], 1500))
    frame.loc[frame["grade"] == "5", "score"] = 1
    frame.to_csv(data, index=False)
    with pytest.raises(RunError, match="These groups failed: 5"):
        run(study_of(data, by=["grade"], outcome_model="linear", folds=2))

    (folder,) = run_folders(tmp_path)
    table = estimates(folder)
    alone = estimate(frame[frame["grade"] == "10"], **ROLES, outcome_model="linear", folds=2).table
    assert table["grade"].unique().tolist() == ["4", "10"]
    np.testing.assert_allclose(table["effect"][table["grade"] == "10"], alone["effect"])
    assert manifest(folder)["rows"]["set_aside"] == {"no group": 214, "a group that failed": 214}
    parent, *children = mlflow_runs(mlflow_client(tmp_path))
    assert {child.data.tags["mlflow.parentRunId"] for child in children} == {parent.info.run_id}
    statuses = {child.info.run_name: child.info.status for child in children}
    assert statuses == {"4": "FINISHED", "10": "FINISHED", "5": "FAILED"}


def test_a_full_disk_is_named_and_the_fit_is_kept(run, data, tmp_path, caplog):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    study = study_of(data, outcome_model="linear", folds=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pd.DataFrame, "to_parquet", full)
        with pytest.raises(RunError, match="The disk is full"):
            run(study)
    assert not run_folders(tmp_path)
    run(study)
    ours = [each.message for each in caplog.records if each.name.startswith("manyarms")]
    assert sum("from an earlier run" in message for message in ours) == 4


def test_the_simulation_has_a_child_run_for_each_cell(run, tmp_path):
    _, folder = simulation_flow.run_simulation(2, 0, Workspace.open(tmp_path), None)
    results = pd.read_csv(folder / "results.csv")
    parent, *children = mlflow_runs(mlflow_client(tmp_path), simulation_flow.SIMULATION)
    assert parent.info.status == "FINISHED"
    assert len(children) == len(results.drop_duplicates(["n", "k", "s", "alpha", "beta"]))
    assert children[0].data.metrics["mse_zero"] == pytest.approx(results["mse"][0])
    assert {"accuracy.png", "rates.png"} <= {path.name for path in folder.iterdir()}


def test_pooling_and_a_compound_cluster_reach_the_report(run, tmp_path):
    frame = pupils(3000, 40)
    number = frame["school"].str.removeprefix("school ").astype(int)
    frame = frame.assign(district=number // 4, sector=number % 2, room=frame.index % 5)
    frame.to_csv(tmp_path / "maths.csv", index=False)
    options = {"parent": "district", "level_covariates": ["sector"], "cluster": ["school", "room"]}
    options |= QUICK
    folder = run(study_of(tmp_path / "maths.csv", **options))
    wanted = estimate(frame, **ROLES, **options).table
    for column in ("effect", "effect_low", "likely_rank_high", "std_error"):
        np.testing.assert_allclose(estimates(folder)[column], wanted[column], atol=1e-8)
    report = (folder / "report.html").read_text()
    for words in ("joint test, p", "alike in sector (", "same district (", "school and room"):
        assert words in report


def test_a_run_in_which_nothing_is_estimable_still_says_why(run, tmp_path):
    frame = pupils()
    frame.assign(room=frame["school"] + (frame.index % 2).astype(str)).to_csv(
        tmp_path / "maths.csv", index=False
    )
    folder = run(study_of(tmp_path / "maths.csv", covariates=["room"], **QUICK))
    assert set(estimates(folder)["flag"]) == {"not estimable"}
    assert "Nothing can be estimated" in (folder / "report.html").read_text()
