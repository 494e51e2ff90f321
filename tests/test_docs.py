"""The docs' example runs, and their tables name everything that exists."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from manyarms.estimation.inference.table import COLUMNS
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.examples.tutorial import write_tutorial
from manyarms.tasks.findings.rendering import for_terminal
from manyarms.tasks.story.blocks import for_terminal as story_for_terminal
from manyarms.tasks.story.outline import story
from manyarms.tasks.study.settings import load_study

DOCS = Path(__file__).parents[1] / "docs"


def test_the_example_of_a_target_that_is_not_built_in():
    (example,) = re.findall(r"```python\n(.*?)```", (DOCS / "options.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["fit"].effect[6 + names["pairs"].index((1, 4))] == pytest.approx(1.5, abs=0.2)


def test_the_tutorial_shows_what_its_run_prints(tmp_path):
    study = load_study(write_tutorial(tmp_path / "district"))
    for path in (tmp_path / "district").iterdir():
        assert path.read_bytes() == (DOCS.parent / "examples" / "district" / path.name).read_bytes()
    first, second = (
        estimate_study(x) for x in (study, study.changed({"covariates": ["free_meals"]}))
    )
    page = story_for_terminal(story(first.ratings(), ("School J",)))
    blocks = re.findall(r"```text\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)
    for block, said in zip(blocks, (for_terminal(first), page, for_terminal(second)), strict=True):
        assert all(" ".join(x.split()) in " ".join(said.split()) for x in block.split("..."))
    assert first.warnings == list(first.remarks)  # which only say that this run is not tracked
    flagged = second.table["treatment"][second.table["flag"] != "not distinguishable"]
    assert flagged.str[-1].tolist() == [*"ACDJ"]


def how_to(page, folder):
    """Run the study file that a page shows, on the records in a folder."""
    (study,) = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    (folder / "study.toml").write_text(study)
    return load_study(folder / "study.toml")


def pupils_over_three_years(n=6000, schools=20):
    """School 0 adds 0.5, and free meals cost 0.15. In the upper schools the weakest leave."""
    rng = np.random.default_rng(0)
    school, ability, poor = np.arange(n) % schools, rng.normal(size=n), rng.random(n) < 0.4
    stays = (school < schools / 2) | (ability + rng.normal(size=n) > -0.5)
    frames = []
    for subject in ("maths", "reading"):
        true = ability + 0.3 * rng.normal(size=n)
        for year in (2022, 2023, 2024):
            true = true + 0.5 * (school == 0) - 0.15 * poor + 0.3 * rng.normal(size=n)
            columns = {
                "pupil": np.arange(n),
                "grade": year - 2018 + 4 * (school >= schools / 2),
                "school": [f"School {each}" for each in school],
                "district": [f"District {each % 4}" for each in school],
                "free_meals": np.where(poor, "yes", "no"),
                "points": 500 + 30 * (true + rng.normal(size=n) / 3),
            }
            frame = pd.DataFrame(columns).assign(subject=subject, year=year)
            frames.append(frame[stays | (year < 2024)])
    return pd.concat(frames)


def test_one_study_file_does_the_yearly_job(tmp_path):
    pupils_over_three_years().to_csv(tmp_path / "pupils.csv", index=False)
    findings = estimate_study(how_to("years.md", tmp_path))
    table, tables = findings.table.query("period == '2024'"), findings.tables
    assert set(table.query("treatment == 'School 0'")["band"]) == {"Exceeds"}
    composite = tables["composite"].query("period == '2024'").set_index("treatment")
    assert len(composite) == 20 and composite["effect"].idxmax() == "School 0"
    assert tables["parents"].groupby("parent")["effect"].mean().idxmax() == "District 0"
    assert -0.2 < tables["subgroups"].query("value == 'yes'")["gap"].mean() < -0.08
    # School 0 raises its grade's mean by 0.04, which the other lower schools then lose. The upper
    # schools must lose nothing through the pupils who left.
    mean = composite["unshrunk"].drop("School 0").groupby(lambda x: int(x[7:]) >= 10).mean()
    assert abs(mean[True] - mean[False] - 0.04) < 0.03


def test_the_query_for_prescriptions_does_not_make_inert_drugs_protect(tmp_path):
    rng, n = np.random.default_rng(0), 8000
    patients = pd.DataFrame(rng.normal(size=(n, 2)), columns=["severity", "age"])
    death = rng.exponential(500 * np.exp(-0.5 * patients["severity"]))
    patients = patients.assign(
        patient=np.arange(n), died=1 * (death < 400), days=death.clip(0, 400)
    )
    patients.to_parquet(tmp_path / "patients.parquet")
    who, drug, day = (
        rng.integers(n, size=6 * n),
        rng.integers(12, size=6 * n),
        365 * rng.random(6 * n),
    )
    given = pd.DataFrame({"patient": who, "drug": [f"drug {x}" for x in drug], "day": day})
    given[day < death[who]].to_parquet(tmp_path / "prescriptions.parquet")
    study = how_to("prescriptions.md", tmp_path)
    assert set(estimate_study(study).table["flag"]) == {"not distinguishable"}
    careless = study.changed({"entry": None, "query": study.query.replace("WHERE day <= 90", "")})
    assert set(estimate_study(careless).table["flag"]) == {"below"}


def test_the_study_file_for_hospitals(tmp_path):
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["severity", "age"])
    frame["hospital"] = rng.choice([*"ABCDEFGH"], n)
    frame["diagnoses"] = [
        ";".join(rng.choice(["I21", "E11", "J44", "N18"], 2, False)) for _ in range(n)
    ]
    death = rng.exponential(150 / np.where(frame["hospital"] == "C", 2.5, 1))
    frame = frame.assign(died=1 * (death < 40), days=np.ceil(death.clip(0, 40)))
    frame.to_csv(tmp_path / "patients.csv", index=False)
    table = estimate_study(how_to("hospitals.md", tmp_path)).table
    assert table.query("flag != 'not distinguishable'")["treatment"].tolist() == ["C"]


def test_the_reference_tables_are_current():
    tables = runpy.run_path(str(DOCS / "tables.py"))
    pages = [path.read_text() for path in DOCS.glob("*.md")]
    assert all(tables["renewed"](page) == page for page in pages), "Run `make docs`."
    assert set(re.findall(r"<!-- table: (\w+)", "".join(pages))) == set(tables["TABLES"])
    assert set(COLUMNS) <= set(re.findall(r"(?m)^\| `(\w+)`", tables["TABLES"]["estimates"]))


PAGES = [*DOCS.glob("*.md"), *DOCS.parent.glob("*.md")]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-").lower() for x in headings]


def test_the_method_names_modules_and_functions_that_exist():
    page = (DOCS / "method.md").read_text()
    for module, names in re.findall(r"\| `([\w/]+\.py)` \|(.*)", page):
        source = (DOCS.parent / "estimation" / module).read_text()
        assert all(re.search(rf"(def|class) {x}\b", source) for x in re.findall(r"`(\w+)`", names))
