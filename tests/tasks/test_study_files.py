"""Study files, and the query that joins their sources."""

from pathlib import Path

import pytest
from records import build_table

from manyarms.estimation import InputError
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.examples.template import write_template
from manyarms.tasks.study.settings import load_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "district" / "study.toml"
SOURCES = '[sources.roster]\npath = "roster.csv"\n[sources.scores]\npath = "scores.csv"\n'
JOIN = "SELECT code AS school, score FROM roster JOIN scores ON roster.id = scores.pupil"


@pytest.fixture
def study(tmp_path):
    (tmp_path / "roster.csv").write_text("id,code,grade\n007,12E3,4\n7,1.10,10\n8,1.1,10\n")
    (tmp_path / "scores.csv").write_text("pupil,score,junk\n7,1.5,1\n8,2.5,x\n9,3.5,2\n")

    def load(query=JOIN, more="", after=""):
        roles = 'outcome = "score"\ntreatment = "school"\nsuppress_below = 0\n'
        (tmp_path / "s.toml").write_text(f"{roles}query = '''{query} '''\n{more}\n{SOURCES}{after}")
        return load_study(tmp_path / "s.toml")

    return load


def test_the_worked_example_finds_its_two_schools():
    findings = estimate_study(load_study(EXAMPLE))
    flagged = findings.table[findings.table["flag"] != "not distinguishable"]
    assert dict(zip(flagged["treatment"], flagged["flag"], strict=True)) == {
        "School C": "above",
        "School J": "below",
    }
    assert findings.rows_read == 600 == findings.rows_used + sum(findings.exclusions.values())


def test_a_join_reinterprets_neither_keys_nor_labels(study):
    table, ledger = build_table(study())
    assert table.to_pydict() == {"score": [1.5, 2.5], "school": ["1.10", "1.1"]}
    assert '1 rows of roster have no "id" found in scores. They are dropped.' in ledger.cautions


def test_whole_numbers_compare_as_numbers(study):
    query = "SELECT code AS school, 1 AS score, grade FROM roster WHERE grade > 5"
    assert build_table(study(query, 'by = ["grade"]'))[0]["grade"].to_pylist() == ["10", "10"]


def test_a_join_that_multiplies_rows_is_caught(study):
    doubled = study("SELECT id, code AS school, score FROM roster, scores", 'key = "id"')
    with pytest.raises(InputError, match=r'"id" in 9 rows.*may be multiplying'):
        estimate_study(doubled)


@pytest.mark.parametrize(
    "query, message",
    [
        ("SELECT * FROM read_csv('{folder}/roster.csv')", "sources only"),
        ("SELECT * FROM '{folder}/roster.csv'", "not a source"),
        ("SELECT * FROM duckdb_settings()", "sources only"),
        ("COPY roster TO '{folder}/copy.csv'", "single SELECT"),
        ("SELECT 1; SELECT 2", "single SELECT"),
        ("SELECT * FROM rooster", 'Did you mean "roster"'),
        ("SELEC 1", "cannot be parsed"),
        ("SELECT scor FROM scores", "score"),
        (f"{JOIN} WHERE score > 9", "no rows"),
        (f"{JOIN} WHERE junk > 0", 'scores.csv, line 3: "x"'),
    ],
)
def test_a_query_is_refused(study, tmp_path, query, message):
    with pytest.raises(InputError, match=message):
        build_table(study(query.format(folder=tmp_path)))
    assert not (tmp_path / "copy.csv").exists()


@pytest.mark.parametrize(
    "more, after, message",
    [
        ("covariate = []", "", 'Did you mean "covariates"'),
        ("", "shet = 1", 'Did you mean "sheet"'),
        ("", "seed = 1", "Move it above"),
        ("", '[schedule]\ncron = "0 6 * * *"\ntimezone = "Europe/Londn"', "Europe/London"),
        ("key = ", "", "not valid TOML.*line 5"),
        (r'display_name = "C:\Users\me"', "", "Put a Windows path in single quotes"),
        ("", '[sources.more]\npath = "C:\\temp\\new.csv"', "Put a Windows path in single quotes"),
        ('categorical = ["grad"]', "", 'Did you mean "grade"'),
    ],
)
def test_a_faulty_study_file_is_explained(study, more, after, message):
    with pytest.raises(InputError, match=message):
        build_table(study(more=more, after=after))


def test_init_writes_a_study_that_loads_and_overwrites_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path('our "new" data.csv').write_text("school,score\na,1\n")
    path = write_template(Path('our "new" data.csv'))
    assert build_table(load_study(path))[0].num_rows == 1
    with pytest.raises(InputError, match="exists"):
        write_template(path)


@pytest.mark.parametrize("name", ["../up", "a/b", "a b", ".."])
def test_a_name_cannot_leave_the_runs_folder(study, name):
    assert study(more=f'name = "{name}"').slug.replace("-", "").isalnum()
