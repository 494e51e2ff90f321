"""No record's value and no password gets beyond the warehouse, the scratch space and a terminal."""

import base64
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
import pytest
from records import QUICK, pupils, study_of, wait_for
from stores import flow_run, from_prefect, manifest, mlflow_client, mlflow_runs, wait_for_tasks

from manyarms.estimation import InputError
from manyarms.estimation.errors import public
from manyarms.flows import run_study
from manyarms.flows.hosting.backlog import send_backlog
from manyarms.flows.hosting.servers import prefect_api
from manyarms.tasks.publish.store import without_login
from manyarms.tasks.study.settings import Source
from manyarms.tasks.workspace.failures import RunError, full_message
from manyarms.tasks.workspace.folders import Workspace

WORD, DIGITS = "xplantedx", "73519046"


def planted():
    """A marker in every cell."""
    frame, row = pupils(300, 6), np.arange(300)
    for name in ("prior", "attendance", "score"):
        frame[name] = [f"{value:.1f}{DIGITS}" for value in frame[name]]
    labels = {"name": row, "needs": row % 3, "home": row % 90, "school": frame["school"]}
    return frame.assign(
        pupil=[f"{DIGITS}{j:03}" for j in row],
        born=[f"{DIGITS}{j % 90}" for j in row],
        **{name: [f"{WORD}{each}" for each in values] for name, values in labels.items()},
    )


def holding(folders, *secrets):
    """The files that hold any, even inside the errors that Prefect pickles."""
    found = []
    for path in (path for folder in folders for path in folder.rglob("*") if path.is_file()):
        content = path.read_bytes()
        if path.parent.name == "storage":
            content = base64.b64decode(content)
        found += [path] * any(secret.encode() in content for secret in secrets)
    return found


class WithDetail(Exception):
    detail = "as SQLAlchemy's errors have"


def test_no_failure_lets_a_value_out(
    run, tmp_path, tmp_path_factory, prefect_url, during_the_fit, monkeypatch, with_plots
):
    from manyarms.tasks.fit.stages import sparse_regression

    folder, frame = tmp_path_factory.mktemp("sources"), planted()
    frame.to_csv(good := folder / "pupils.csv", index=False)
    frame[["pupil", "name", "needs"]].to_csv(bare := folder / "bare.csv", index=False, header=False)
    (worded := folder / "worded.csv").write_text(f"{good.read_text()}a,1,1,{WORD},1,1,a,a,a\n")
    (ragged := folder / "ragged.csv").write_text(f"{good.read_text()}{f'{WORD},' * 11}1\n")
    (broken := folder / "broken.jsonl").write_text(f'{{"score": {WORD}\n')
    with closing(sqlite3.connect(folder / "pupils.db")) as database:
        frame.to_sql("pupils", database)
    monkeypatch.setenv("PUPILS", f"sqlite:///{folder}/pupils.db")
    monkeypatch.setattr(sparse_regression, "retry_delay_seconds", 0)
    two = {name: Source(path=x.name, folder=folder) for name, x in (("t", good), ("u", bare))}
    stored = {"t": Source(url_env="PUPILS", query="SELECT json_extract('{}', name) FROM pupils")}
    joined = "WITH p AS (SELECT grade, id FROM u) SELECT * FROM t JOIN p ON id = pupil"
    cast = "SELECT * REPLACE (upper(name)::INTEGER AS score) FROM records"
    in_set = {"expectation": "expect_column_values_to_be_in_set", "value_set": ["a"]}
    in_form = {"expectation": "expect_column_values_to_match_strftime_format"}

    def logged():
        runs = mlflow_runs(mlflow_client(tmp_path))
        return [each for each in runs if "mlflow.parentRunId" not in each.data.tags]

    def fail(study, shared, is_quoted=True):
        """`shared` is what the UIs must still be told."""
        with pytest.raises((InputError, RunError)) as caught:
            run(study)
        assert shared in logged()[-1].data.tags["failure"]
        in_terminal = full_message(caught.value).lower()
        assert not is_quoted or WORD in in_terminal or DIGITS in in_terminal, in_terminal

    fail(study_of(worded), 'worded.csv, line 302: [value withheld] in column "score" is not')
    fail(study_of(ragged), "ragged.csv, line 302: 12 fields, where the header has 9", False)
    fail(study_of(broken), "not valid JSON", False)
    fail(study_of(bare), 'bare.csv has no column "score"')
    fail(study_of(bare, outcome="splanted0"), "Did you mean [value withheld]?")
    fail(study_of(good, sources=two, query=joined), "The query failed.")
    fail(study_of(good, query=cast), "The query")
    fail(study_of(good, sources=stored), "The query of source t failed")
    fail(study_of(good, key=["needs"]), 'The check "the key is unique" failed on column', False)
    fail(study_of(good, checks=[in_set | {"column": "name"}]), '"name" in 300 rows', False)
    check = in_form | {"column": "score", "strftime_format": "%Y"}
    fail(study_of(good, checks=[check]), 'on column "score"', False)
    fail(study_of(good, covariates=["name"]), 'Covariate "name" differs in every row', False)
    fail(study_of(good, period="home"), "No period can be fitted.")
    fail(study_of(good, period="born"), "No period can be fitted.")
    frame[:2].to_csv(few := folder / "few.csv", index=False)
    fail(study_of(few, by=["name"]), "few.csv: ", False)
    for error, shared in [
        (InputError('Nobody marked "{}", or {}.', DIGITS, WORD), "Nobody marked"),
        (WithDetail(WORD), "An unexpected WithDetail"),
        (OSError(f"Arrow could not read {WORD}"), "An unexpected OSError"),
        (TimeoutError(f"No answer about {WORD}"), "A connection was lost"),
    ]:

        def throw(error=error):
            raise error

        during_the_fit(throw)
        fail(study_of(good, **QUICK), shared)

    # One that publishes, with warnings, a failed group and a failed period. Its labels are results.
    during_the_fit(lambda: None)
    row = np.arange(300)
    frame = frame.assign(school=row % 5, grade=(row < 290) * 1, year=2020 + (row > 2))
    frame.loc[290:, "score"] = f"1.{DIGITS}"
    # A category is named on the levels' pages only if ten people have it. Here nine do, at one.
    frame["needs"] = np.where(row % 2, "usual", "other")
    frame.loc[5:35:5, "needs"] = WORD
    frame.loc[[6, 7], "needs"] = WORD.upper()
    frame.to_csv(good, index=False)
    roles = {"covariates": ["prior", "needs"], "key": ["pupil"], "cluster": "name"}
    fail(study_of(good, by=["grade"], period="year", **roles, **QUICK), "groups failed", False)
    (published,) = tmp_path.glob("runs/*/*")
    assert "Period 2020 cannot be fitted" in " ".join(manifest(published)["warnings"])

    send_backlog()
    runs = [each.data.tags["prefect_run_id"] for each in logged()]
    wait_for(lambda: "Publish" in json.dumps(from_prefect(prefect_url, "task_runs", runs[-1])))
    assert "line 302" in json.dumps(from_prefect(prefect_url, "logs", runs[0]))
    assert [task["run_count"] for task in from_prefect(prefect_url, "task_runs", runs[0])] == [1]
    home = Path(os.environ["PREFECT_HOME"])
    assert holding([home / "storage"], "line 302")
    elsewhere = [path for path in tmp_path.iterdir() if path.name not in ("warehouse", "scratch")]
    assert not holding([home, *elsewhere], WORD, WORD.upper(), DIGITS)


@pytest.mark.parametrize(
    "value, is_shown",
    [
        *(("Prior score", True), ("drug_17", True), (1200, True), (public("any text"), True)),
        *(("17", False), ("patient 4857773456 is diabetic, 1961-04-01", False)),
    ],
)
def test_only_counts_and_the_studys_own_words_leave_an_error(value, is_shown):
    shared = InputError("It is {}.", value).message.shared(["prior_score", "drug_*", "*"])
    assert shared == f"It is {value if is_shown else '[value withheld]'}."


def test_a_script_is_shown_the_whole_error(run, data, tmp_path):
    data.write_text(f"school,score\na,1\nb,2\nb,3\nb,{WORD}\n")
    study = 'outcome = "score"\ntreatment = "school"\nsources.t.path = "maths.csv"'
    (tmp_path / "maths.toml").write_text(study)
    with pytest.raises(InputError) as caught:
        run_study(tmp_path / "maths.toml", tmp_path)
    assert WORD not in str(caught.value) and WORD in caught.value.__notes__[0]


def test_a_password_in_prefects_address_is_used_and_not_stored(
    run, data, tmp_path, prefect_url, configured
):
    assert httpx.get(f"{without_login(prefect_url)}/hello").status_code == 401  # though embedded
    with configured(prefect_url), prefect_api(Workspace.open(tmp_path)) as shown:
        identifier = manifest(run(study_of(data, **QUICK)))["prefect_run_id"]
    password = httpx.URL(prefect_url).password
    assert password not in shown and not holding([tmp_path], password)
    assert flow_run(prefect_url, identifier)["state_type"] == "COMPLETED"
    wait_for_tasks(prefect_url, identifier, 8)


def test_a_wrong_password_gets_one_line(data, tmp_path, prefect_url, configured, command):
    with configured(without_login(prefect_url).replace("://", "://ops:mistaken@")):
        code, _, said = command(
            "run", data, "--outcome", "score", "--treatment", "school", "--workspace", tmp_path
        )
    assert code == 1 and said.splitlines()[0] == "Starting" and len(said.splitlines()) == 2
    assert "PREFECT_API_AUTH_STRING" in said and "mistaken" not in said
