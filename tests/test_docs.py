"""The docs' example runs, and their tables name everything that exists."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from manyarms.estimation.inference.table import COLUMNS
from manyarms.estimation.options import Options
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.examples.tutorial import write_tutorial
from manyarms.tasks.findings.rendering import for_terminal
from manyarms.tasks.story.blocks import for_terminal as story_for_terminal
from manyarms.tasks.story.outline import story
from manyarms.tasks.study.settings import Source, Study, load_study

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


def test_the_study_file_for_several_years(tmp_path):
    (study,) = re.findall(r"```toml\n(.*?)```", (DOCS / "years.md").read_text(), re.DOTALL)
    (tmp_path / "study.toml").write_text(study)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"pupil": np.repeat(np.arange(600), 3), "year": [2022, 2023, 2024] * 600})
    rows = rows.assign(subject="maths", school=rows["pupil"] % 12, grade=rows["year"] - 2018)
    rows["free_meals"] = rows["pupil"] % 5 == 0
    rows["points"] = 2 * rng.normal(size=600)[rows["pupil"]] + rng.normal(size=1800)
    rows.loc[(rows["pupil"] < 24) & (rows["year"] == 2024), "grade"] -= 1
    rows.query("pupil < 588 or year != 2023").to_csv(tmp_path / "pupils.csv", index=False)
    findings = estimate_study(load_study(tmp_path / "study.toml"))
    assert findings.table.groupby("period")["n"].sum().to_dict() == {"2023": 588, "2024": 588}


@pytest.mark.parametrize(
    "page, names",
    [
        ("options.md", list(Options.model_fields)),
        ("outputs.md", COLUMNS),
        ("studies.md", {*Study.model_fields, *Source.model_fields} - {*Options.model_fields}),
    ],
)
def test_everything_is_documented(page, names):
    named = set(re.findall(r"`\[*(\w+)", (DOCS / page).read_text()))
    assert not set(names) - named - {"folder"}
