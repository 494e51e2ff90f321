"""Cross the options at random, export, and hold every page to rules."""

import math
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from crossings_of_options import FAMILIES, records
from records import study_of

from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.report.export import export

NUMBER = r"([-+]?[\d,]*\.?\d+)"
BANDS = {"on": "index", "cuts": [-1, 1], "labels": ["Low", "Usual", "High"]}
CHOICES = [
    [{}, {"better": "lower"}, {"better": "higher"}],
    [{}, {"period": "year"}],
    [{}, {"by": ["half"]}, {"by": ["half"], "composite": "half", "person_id": "person"}],
    [{}, {"subgroups": ["poor"]}, {"bands": BANDS}, {"parent": "region"}],
    [{}, {"estimand": "indirect"}, {"baseline": "WardAx"}, {"baseline": "mean"}],
    [{}, {"display_name": "name"}],
    [{}, {"suppress_below": 12}],
]
WITH_EVENTS = [{}, {"suppress_events_below": 4}, {"scale": "log"}]


@pytest.fixture
def sent(tmp_path):
    """Gives a study's findings, and each level's exported pages as text, one for each group."""

    def send(frame, options):
        frame.to_parquet(tmp_path / "a.parquet")
        findings = estimate_study(study_of(tmp_path / "a.parquet", **options))
        export(findings.ratings("now"), tmp_path / "out")
        pages = {}
        for path in (tmp_path / "out" / "pages").iterdir():
            articles = re.findall(r"(?s)<article>(.*?)</article>", path.read_text())
            pages[path.stem] = [as_text(each) for each in articles]
        return findings, pages

    return send


def as_text(html):
    html = re.sub(r"(?s)<svg.*?</svg>", "[picture]", html).replace("</td><td>", " | ")
    return unescape(re.sub("<[^>]+>", "", html))


def hospitals(family, seed=0, years=2):
    """Ward B has no events, C closes early, D is all poor, E is tiny, and F refers patients."""
    frame, options = records(family, seed, n=2400 * years, k=10)
    frame["level"] = "Ward" + frame["level"].str[1].map(lambda x: chr(65 + int(x))) + "x"
    level, row = frame["level"], frame.index.to_numpy()
    frame = frame.assign(half=row % 2, person=row // 2, year=2010 + row // 2 % years)
    frame = frame.assign(
        name="St " + level.str[4] + "gnes", region=np.where(level < "WardF", "N", "S")
    )
    frame["poor"] = np.where((level == "WardDx") | (row % 7 < 2), "yes", "no")
    frame["came_from"] = np.where(row % 11 < 1 + 6 * (level == "WardGx"), "WardFx", "home")
    if family not in ("plain", "costs"):
        frame.loc[level == "WardBx", "y"] = 0
    frame.loc[row % 97 == 0, "y"] = np.nan
    is_gone = ((level == "WardCx") & (frame["year"] == frame["year"].max())) | (
        (level == "WardEx") & (row > 90)
    )
    options |= {
        "covariates": ["x", "poor", "came_from"],
        "rows_are": "patients",
        "outcome_model": "linear",
    }
    return frame[~is_gone], options


def value(text):
    return float(text.replace(",", ""))


def agrees(text, wanted):
    """Whether a number is the wanted one, to the places that it shows."""
    return abs(value(text) - wanted) <= 0.5001 * 10.0 ** -len(text.partition(".")[2])


def check_page(page, rows, findings):
    study, words, row = findings.study, findings.words, rows.iloc[-1]

    def shown(effect):
        return math.exp(effect) if words.is_ratio else words.per * effect

    others = {*findings.table["treatment"], *findings.table.get("display_name", [])}
    others -= {row["treatment"], row.get("display_name")}
    assert not [name for name in others if name in page]
    assert not re.search(r"\bnan\b|\binf\b|None|\{|\.\.| \.", page)
    assert not re.search(r"(poor|came_from)[^|\n]* \| (100|0)%", page)
    if study.period and rows["effect"].notna().any():
        assert all(f"\n{period} | " in page for period in rows["period"])
        assert f"{row['period']}. " in page and "the next period" not in page
        is_current = row["period"] == findings.table["period"].max()
        assert ("The forecast" in page) <= is_current
        assert ("It has no rating for" in page) == (not is_current and pd.notna(row["effect"]))
    if pd.isna(row["effect"]):
        assert "best guess, which" not in page and "Its rank" not in page
        assert (row["flag"] == "suppressed") == ("Its figures are withheld" in page)
        return

    assert ("Flagged:" in page) == (row["flag"] in ("above", "below"))
    if row["treatment"] == study.baseline:
        assert "It is the baseline" in page and "interval is" not in page
    else:
        low, high, unit = re.search(rf"interval is {NUMBER} to {NUMBER} (\w)", page).groups()
        assert agrees(low, shown(row["ci_low"])) and agrees(high, shown(row["ci_high"])) and unit
        guess = re.search(rf"could be luck: {NUMBER}", page)
        assert guess is None or agrees(guess[1], abs(shown(row["effect"])))
    count, *ranks = re.search(
        r"rank among (\d+) is likely to be (?:between )?(-?\d+)(?: and (-?\d+))?", page
    ).groups()
    keys = [name for name in (*study.by, "period") if name in rows]
    peers = findings.table[(findings.table[keys] == row[keys]).all(axis=1)]
    assert int(count) == peers["effect"].count()
    assert 1 <= int(ranks[0]) <= int(ranks[1] or ranks[0]) <= int(count)

    raw = re.search(rf"Its raw mean \| {NUMBER}", page)[1]
    assert agrees(raw, words.per * row["observed"])
    if words.measure:  # it counts events
        means = re.findall(
            rf"(?m)^(?:Its raw|The base|If its|So, on|The best)[^|\n]*\| {NUMBER}", page
        )
        assert all(0 <= value(x) <= (100 if words.measure == "%" else math.inf) for x in means)
        events = int(re.search(rf"{re.escape(words.outcome)}: ([\d,]+)", page)[1].replace(",", ""))
        assert (events == 0) == (row["treatment"] == "WardBx") or row["n"] < 30
        assert not 0 < events < study.suppress_events_below
        if row["treatment"] == "WardBx":
            assert value(raw) == 0 and ("half of one" in page) == words.is_ratio
    assert (f"Set aside: no outcome | {row['n_set_aside']:.0f}" in page) == (row["n_set_aside"] > 0)
    assert ("Its band is" in page) == bool(study.bands)
    assert ("For each kind of patients" in page) == bool(study.subgroups)
    assert ("Wider figures" in page) == bool(study.composite or study.parent)
    assert page.count("[picture]") >= 1


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(x, marks=pytest.mark.stress) for x in range(10, 84))]
)
def test_every_page_keeps_the_rules(sent, seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    frame, options = hospitals(family, seed)
    for each in CHOICES + ([] if family in ("plain", "costs") else [WITH_EVENTS]):
        options |= each[rng.integers(len(each))]
    findings, pages = sent(frame, options)
    assert len(pages) == 10
    for label, rows in findings.table.groupby("treatment"):
        groups = [x for _, x in rows.groupby("half")] if "by" in options else [rows]
        for page, own in zip(pages[label], groups, strict=True):
            check_page(page, own, findings)


def test_twelve_periods_are_all_there_with_a_picture(sent):
    frame, options = hospitals("plain", years=12)
    _, pages = sent(frame[::3], options | {"period": "year"})
    assert re.findall(r"(?m)^(20\d\d) \| ", pages["WardAx"][0]) == [
        str(x) for x in range(2010, 2022)
    ]
    assert pages["WardAx"][0].count("[picture]") == 2
    assert "It has no rating for 2021. Its last was for 2020." in pages["WardCx"][0]
    assert "The forecast for the period after 2021" in pages["WardAx"][0]


def test_ranks_are_among_those_that_are_shown_from_one(sent):
    frame, options = hospitals("0/1")
    for label in ("WardHx", "WardIx"):  # which are then the best but for Ward B, and withheld
        frame.loc[frame.index[(frame["level"] == label) & (frame["y"] == 1)][3:], "y"] = 0
    findings, pages = sent(frame, options | {"better": "lower", "suppress_events_below": 5})
    assert "withheld" in pages["WardHx"][0]
    assert re.search(r"rank among \d is likely to be (between )?1\b", pages["WardBx"][0])
    for label, rows in findings.table.groupby("treatment"):
        check_page(pages[label][0], rows, findings)


def test_discharges_that_differ_are_told_on_every_page(sent):
    frame, options = hospitals("competing")
    frame.loc[(frame["level"] < "WardF") & (frame["y"] == 0), "left"] = 1
    _, pages = sent(frame, options)
    assert all("such as by discharge" in pages[x][0] for x in ("WardAx", "WardJx"))


def test_a_small_subgroup_is_withheld_with_the_next_smallest(sent):
    frame, options = hospitals("plain")
    frame["kind"] = np.select([frame.index % 10 < 3, frame.index % 10 < 9], ["some", "most"], "few")
    rare = frame.index[(frame["level"] == "WardAx") & (frame["kind"] == "few")]
    findings, pages = sent(
        frame.drop(rare[4:]), options | {"subgroups": ["kind"], "suppress_below": 10}
    )
    table = findings.tables["subgroups"].set_index(["treatment", "value"])
    assert table.index[table["flag"] == "suppressed"].tolist() == [
        ("WardAx", "few"),
        ("WardAx", "some"),
    ]
    assert table[table["flag"] == "suppressed"].select_dtypes("number").isna().all(axis=None)
    assert "kind: some |  |  |  | withheld" in pages["WardAx"][0]


def test_no_other_table_gives_back_a_level_that_is_hidden_for_its_few_events(sent):
    frame, options = hospitals("0/1")
    frame.loc[
        frame.index[(frame["level"] == "WardHx") & (frame["y"] == 1) & (frame["half"] == 0)][2:],
        "y",
    ] = 0
    frame["region"] = frame["region"].mask(frame["level"] == "WardHx", "alone")
    options |= {"by": ["half"], "composite": "half", "person_id": "person", "parent": "region"}
    findings, _ = sent(
        frame[frame["level"] != "WardEx"],
        options | {"subgroups": ["poor"], "suppress_events_below": 5},
    )
    tables, first = findings.tables, findings.table.query("half == '0'")
    assert tables["composite"].set_index("treatment")["flag"]["WardHx"] == "suppressed"
    assert tables["parents"].query("parent == 'alone'")["flag"].tolist()[0] == "suppressed"
    assert set(tables["subgroups"].query("half == '0' and treatment == 'WardHx'")["flag"]) == {
        "suppressed"
    }
    assert "WardHx" not in set(findings.details.query("half == '0'")["treatment"])
    counted = tables["fairness"].query("half == '0' and covariate == 'x'")["levels"].sum()
    assert counted in (0, first["effect"].count())
