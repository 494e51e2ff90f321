"""The docs' example runs, and their tables name everything that exists."""

import re
from pathlib import Path

import pytest

from manyarms.estimation.inference.table import COLUMNS
from manyarms.estimation.options import Options
from manyarms.tasks.study.settings import Source, Study

DOCS = Path(__file__).parents[1] / "docs"


def test_the_example_of_a_target_that_is_not_built_in():
    (example,) = re.findall(r"```python\n(.*?)```", (DOCS / "options.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["fit"].effect[6 + names["pairs"].index((1, 4))] == pytest.approx(1.5, abs=0.2)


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
