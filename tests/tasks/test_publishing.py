"""The CSV, the report, suppression and the comparison with an earlier run."""

import base64
import hashlib
import io
import re

import numpy as np
import pandas as pd
import pytest
from records import pupils, study_of, validation_of
from scipy.stats import norm, poisson

from manyarms.estimation import InputError
from manyarms.estimation.options import Options
from manyarms.estimation.simulation.records import hospital_stays
from manyarms.estimation.simulation.scenarios import regimens
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.findings.comparison import Comparison, compare
from manyarms.tasks.findings.rendering import as_markdown, for_terminal
from manyarms.tasks.findings.summary import answer
from manyarms.tasks.findings.tables import as_csv
from manyarms.tasks.report.canvas import drawable
from manyarms.tasks.report.funnel import funnel_scale, own_limits
from manyarms.tasks.report.page import render_report
from manyarms.tasks.workspace.folders import Workspace

RULE = Options(outcome="y", treatment="a")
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


@pytest.mark.parametrize("binary", [False, True])
def test_the_funnel_limits_agree_with_the_flags(findings, binary):
    frame = pupils(20_000, 600)
    table = findings(frame.assign(score=frame["score"] > 1) if binary else frame).table
    error, limit = funnel_scale(table, RULE)
    flagged = table["flag"] != "not distinguishable"
    assert 0 < flagged.sum() < 600
    np.testing.assert_array_equal(table["unshrunk"].abs() > limit * error, flagged)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimand": "indirect"},
        {"protocol": "paper"},
        {"period": "year", "control_outcome": "severity", "suppress_below": 15},
        {"period": "year", "by": ["sex"], "outcome": "events", "exposure": "days"},
        {"outcome": "events", "trials": "days", "scale": "log", "baseline": "school 2"},
        {"outcome": "ended", "duration": "days", "horizon": 12, "estimand": "indirect"},
        {"treatment": "drug_*", "outcome": "events", "scale": "log", "control_outcome": "days"},
        {"score": "plugin", "baseline": "school 2"},
        {"covariates": [], "method": "subset", "sparsity": 0},
        {"treatment": "drug_*", "outcome": "recovery"},
        {"treatment": "drug_*", "outcome": "recovery", "protocol": "paper"},
        {"treatment": "drug_*", "outcome": "recovery", "score": "plugin"},
    ],
    ids=str,
)
def test_every_kind_of_fit_has_a_report(findings, settings):
    frame, draw = pupils().join(regimens(1500, 4).frame), np.random.default_rng(0).integers
    frame = frame.assign(year=draw(3, size=1500), sex=draw(2, size=1500), ended=draw(2, size=1500))
    frame = frame.assign(events=draw(4, size=1500), days=draw(4, 20, size=1500))
    page = render_report(findings(frame, **settings), Comparison(), "run")
    assert page.count("<img") >= 2
    assert not re.search(r"\bnan\b", re.sub(r"base64,[^\"]*", "", page))


def test_a_strong_effect_keeps_its_precision_in_the_funnel(findings):
    frame = pupils()
    table = findings(frame.assign(score=frame["score"] + 9 * (frame["school"] == "school 1"))).table
    assert funnel_scale(table, RULE)[0][0] == table["std_error"][0]


def test_a_small_counts_own_limit_is_near_the_count_that_would_be_flagged():
    counts, expected, limit = np.array([9, 10, 11, 12]), 2, 4
    p = 2 * poisson.sf(counts - 1, expected)
    flagged = p < 2 * norm.sf(limit)
    flag = np.where(flagged, "above", "not distinguishable")
    table = pd.DataFrame({"unshrunk": counts - expected, "p_value": p, "flag": flag})
    ends = expected + own_limits(table, limit)
    np.testing.assert_array_equal(counts > ends, flagged)
    np.testing.assert_allclose(ends, counts[flagged].min(), atol=1)


def test_the_summary_speaks_in_the_studys_words(findings):
    stays = hospital_stays(20_000, 30).eval("name = hospital")
    stays["name"] = stays["name"].str.replace("hospital", "St Mary's")
    roles = {"treatment": "hospital", "outcome": "infections", "exposure": "days"}
    roles |= {"covariates": ["severity"], "display_name": "name"}
    said = " ".join(answer(findings(stays, **roles)))
    assert re.search(
        r"Of 30 hospitals.*St Mary's \d+: [\d.]+ (more|fewer) infections per 100 days", said
    )
    assert re.search(
        r"\d\.\d\d times the baseline", " ".join(answer(findings(stays, **roles, scale="log")))
    )
    with pytest.raises(InputError, match="differs from row to row"):
        findings(stays.assign(name=stays.index), **roles)


def test_labels_in_other_scripts_are_drawn_by_the_browser(findings):
    frame = pupils()
    found = findings(frame.assign(school=frame["school"].str.replace("school", "中学校")))
    picture = re.search('base64,([^"]*)', render_report(found, Comparison(), "run"))[1]
    assert "中学校 1<" in base64.b64decode(picture).decode()
    assert drawable(pd.Series(["École", "中学校"])) == ["École", "row 2 of the table"]


def test_a_name_in_devanagari_keeps_its_vowels_and_its_old_folder(tmp_path):
    study, workspace = study_of(tmp_path / "a.csv", name="हिन्दी"), Workspace.open(tmp_path)
    assert workspace.name_of(study) == "हिन्दी"
    (old := workspace.runs / f"ह-न-द-{hashlib.sha256('हिन्दी'.encode()).hexdigest()[:6]}").mkdir(
        parents=True
    )
    assert workspace.name_of(study) == old.name


def test_a_large_change_is_told_from_a_small_one(findings, tmp_path):
    def against_first(frame):
        tables, profiles = [], []
        for each in (pupils(), frame):
            tables.append(findings(each).table)
            profiles.append(validation_of(study_of(tmp_path / "a.parquet")).profile)
        return compare(tables, profiles, "earlier")

    assert not against_first(pupils()[:-5]).warnings
    other = pupils(levels=18, seed=5)
    comparison = against_first(other.assign(prior=other["prior"] + 2))
    assert comparison.metrics["levels_new"] == 3
    assert re.search('correlate at only.*"prior" shifted', comparison.warnings[0])


def test_the_summary_leaves_out_the_baseline_and_names_the_horizon(findings):
    arm = np.repeat(["placebo", "same", "worse"], 200)
    day = np.tile(np.arange(1, 201), 3) / np.where(arm == "worse", 4, 1)
    frame = pd.DataFrame({"arm": arm, "day": day, "died": 1})
    roles = {"treatment": "arm", "outcome": "died", "covariates": [], "baseline": "placebo"}
    said = " ".join(answer(findings(frame, **roles, duration="day", horizon=30)))
    assert "1 clearly above the baseline on died within 30 days and 0 below" in said
    assert "1 is too uncertain" in said
