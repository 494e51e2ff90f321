"""The CSV, the report, suppression and the comparison with an earlier run."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from records import pupils, study_of

from manyarms.estimation.simulation.scenarios import regimens
from manyarms.flows.commands.untracked import estimate_study
from manyarms.tasks.findings.comparison import Comparison, compare, profile_covariates
from manyarms.tasks.findings.summary import as_markdown, for_terminal
from manyarms.tasks.findings.tables import as_csv
from manyarms.tasks.report.page import render_report
from manyarms.tasks.report.plots import funnel_scale

AWKWARD = ["=1+1", "@x", "-2+3", "</script><b>", "$\\frac$", "[a](b)|", "\x1b[31m", "a\r=1", "-7"]


@pytest.fixture
def findings(tmp_path):
    def find(frame, **settings):
        frame.to_parquet(tmp_path / "a.parquet")
        return estimate_study(study_of(tmp_path / "a.parquet", outcome_model="linear", **settings))

    return find


def test_labels_stay_text_everywhere(findings):
    frame = pupils(900, len(AWKWARD))
    found = findings(
        frame.assign(school=np.take(AWKWARD, frame["school"].factorize()[0])), method="none"
    )
    in_csv = pd.read_csv(io.StringIO(as_csv(found.table), newline=""))["treatment"]
    assert set(in_csv) == {"'=1+1", "'@x", "'-2+3", *AWKWARD[3:]}
    assert set(found.table["treatment"]) == set(AWKWARD)
    page = render_report(found, Comparison(), "run")
    assert "<b>" not in page and page.count("</script>") == 2
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert not re.search(r"<b>|\[a\]", as_markdown(found, {}))
    assert "\x1b" not in for_terminal(found)


def test_small_levels_are_withheld(findings):
    frame = pupils()
    frame.loc[:2, ["school", "score"]] = ["tiny", 77.125]
    found = findings(frame, suppress_below=10)
    row = found.table.set_index("treatment").loc["tiny"]
    assert row.dropna().to_dict() == {"flag": "suppressed", "note": "fewer than 10 rows"}
    assert found.diagnostics["flagged_above"] == (found.table["flag"] == "above").sum()
    assert "effective_n_min" not in found.diagnostics
    assert "77.125" in render_report(findings(frame), Comparison(), "run")
    assert "77.125" not in render_report(found, Comparison(), "run")


@pytest.mark.parametrize("binary", [False, True])
def test_the_funnel_limits_agree_with_the_flags(findings, binary):
    frame = pupils(20_000, 600)
    table = findings(frame.assign(score=frame["score"] > 1) if binary else frame).table
    error, limit = funnel_scale(table)
    flagged = table["flag"] != "not distinguishable"
    assert 0 < flagged.sum() < 600
    np.testing.assert_array_equal(table["unshrunk"].abs() > limit * error, flagged)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimand": "indirect"},
        {"protocol": "paper"},
        {"score": "plugin", "baseline": "school 2"},
        {"covariates": [], "method": "subset", "sparsity": 0},
        {"treatment": "drug_*", "outcome": "recovery"},
        {"treatment": "drug_*", "outcome": "recovery", "protocol": "paper"},
        {"treatment": "drug_*", "outcome": "recovery", "score": "plugin"},
    ],
    ids=str,
)
def test_every_kind_of_fit_has_a_report(findings, settings):
    frame = pupils().join(regimens(1500, 4).frame)
    page = render_report(findings(frame, **settings), Comparison(), "run")
    assert page.count("<img") >= 2
    assert not re.search(r"\bnan\b", re.sub(r"base64,[^\"]*", "", page))


def test_a_large_change_is_told_from_a_small_one(findings):
    def against_first(frame):
        tables = findings(pupils()).table, findings(frame).table
        profiles = [profile_covariates(each[["prior"]]) for each in (pupils(), frame)]
        return compare(tables, profiles, "earlier")

    assert not against_first(pupils()[:-5]).warnings
    other = pupils(levels=18, seed=5)
    comparison = against_first(other.assign(prior=other["prior"] + 2))
    assert comparison.metrics["levels_new"] == 3
    assert re.search('correlate at only.*"prior" shifted', comparison.warnings[0])
