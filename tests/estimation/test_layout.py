"""What keeps estimation/ open to an audit: its layers, its seams, and the map in the method."""

import ast
import pickle
import re
import tomllib
from dataclasses import replace
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pandas as pd
from parts import split

from manyarms.estimation import estimate, estimators, families
from manyarms.estimation.estimators.levels import direct
from manyarms.estimation.families.plain import Family

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "estimation"
LAYERS = [
    *("errors", "option_fields", "refusals", "options", "numerics", "data", "families", "nuisance"),
    *("sparse", "inference", "display", "result", "screening", "shrinkage", "estimators", "checks"),
    *("summaries", "stages", "driver", "entry", "simulation"),
]
ROLES = {"outcome": "y", "treatment": "level", "outcome_model": "linear"}


def records():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"level": np.arange(600) % 6, "year": np.arange(600) // 300})
    return frame.assign(y=rng.poisson(2, 600), x=rng.normal(size=600))


def modules():
    for path in SOURCE.rglob("*.py"):
        if path != SOURCE / "__init__.py":
            yield ".".join(path.relative_to(SOURCE).with_suffix("").parts), path


def imported(path):
    """What it imports when it runs."""
    names = (x.module for x in ast.parse(path.read_text()).body if isinstance(x, ast.ImportFrom))
    return [
        x.removeprefix("manyarms.estimation.")
        for x in names
        if x.startswith("manyarms.estimation.")
    ]


def test_each_layer_imports_only_from_those_before_it():
    for name, path in modules():
        for other in set(imported(path)) - {"screening.policy"}:  # `accept` names its findings
            assert LAYERS.index(other.split(".")[0]) <= LAYERS.index(name.split(".")[0]), name
    TopologicalSorter({name: imported(path) for name, path in modules()}).prepare()


def test_every_numeric_constant_has_a_reason_beside_it_or_above_it():
    for name, path in modules():
        source = path.read_text()
        for node in ast.parse(source).body if not name.startswith("simulation") else ():
            values = [x.value for x in ast.walk(node) if isinstance(x, ast.Constant)]
            if (
                isinstance(node, ast.Assign)
                and values
                and not any(isinstance(x, str) for x in values)
            ):
                assert "#" in "".join(source.splitlines()[node.lineno - 3 : node.end_lineno]), name


def test_the_methods_table_names_code_that_exists():
    page = (ROOT / "docs" / "method.md").read_text()
    rows = re.findall(r"\| `([\w/]+\.py)` \| (.*) \|", page)
    assert len(rows) > 15
    for module, names in rows:
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", (SOURCE / module).read_text()), name


def test_a_family_is_one_class_and_one_line(monkeypatch):
    class Doubled(Family):
        def read(self, frame):
            return 2 * super().read(frame)[0], None

    plain = estimate(records(), **ROLES).table
    monkeypatch.setattr(families, "FAMILIES", [Doubled, *families.FAMILIES])
    np.testing.assert_allclose(estimate(records(), **ROLES).table["ci_high"], 2 * plain["ci_high"])


def test_an_estimator_is_three_functions_and_one_line(monkeypatch):
    def score(part, nuisances):
        unweighted = part.options.model_copy(update={"score": "plugin"})
        return direct.score(replace(part, options=unweighted), nuisances)

    frame = records().assign(y=lambda rows: rows["y"] + rows["level"] * rows["x"])
    default, wanted = (
        estimate(frame, **ROLES, covariates=["x"], score=x) for x in ("dr", "plugin")
    )
    added = replace(direct.ESTIMATOR, score=score)
    monkeypatch.setattr(estimators, "ESTIMATORS", [added, *estimators.ESTIMATORS])
    pd.testing.assert_frame_equal(estimate(frame, **ROLES, covariates=["x"]).table, wanted.table)
    assert not default.table.equals(wanted.table)


def test_the_family_is_chosen_once_for_all_periods():
    frame = records().assign(y=lambda rows: rows["y"].where(rows["year"] == 1, rows["y"] % 2))
    assert estimate(frame[frame["year"] == 0], **ROLES).facts["outcome"] == "probability"
    parts = split(frame, **ROLES, period="year")
    assert [type(part.family) for part in parts] == [Family, Family]


def test_a_line_of_totals_does_not_decide_the_family():
    frame = records().assign(y=lambda rows: rows["y"] % 2)
    frame.loc[600] = {"y": frame["y"].sum()}
    result = estimate(frame, **ROLES)
    assert result.facts["outcome"] == "probability"


def test_warnings_are_plain_text_with_their_codes_beside_them():
    frame = records().assign(x=lambda rows: rows["x"].mask(rows.index < 3))
    result = pickle.loads(pickle.dumps(estimate(frame, **ROLES, covariates=["x"])))
    assert [type(warning) for warning in result.warnings] == [str]
    assert result.cautions == result.warnings
    assert (result.cautions[0].code, result.cautions[0].about) == ("missing covariate", "x")


def test_each_mechanisms_switch_still_fits_the_code():
    switches = tomllib.loads((ROOT / "benchmarks" / "mechanisms.toml").read_text())
    assert [
        x for x, (file, old, _) in switches.items() if (SOURCE / file).read_text().count(old) != 1
    ] == []
