"""What each level is told: its verdict, its adjustment, its own file, and what is withheld."""

import re
from html import unescape

import numpy as np
import openpyxl
import pandas as pd
import pytest
from crossings_of_options import records
from records import study_of

from manyarms.estimation import InputError
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.findings.check_summaries import check_summaries
from manyarms.tasks.findings.comparison import changed_flags
from manyarms.tasks.findings.meanings import ESTIMATES
from manyarms.tasks.findings.rendering import for_terminal
from manyarms.tasks.report.data import page_data
from manyarms.tasks.report.export import export, file_names
from manyarms.tasks.report.funnel import funnel_scale
from manyarms.tasks.report.pages import Pages
from manyarms.tasks.story.blocks import Table
from manyarms.tasks.story.blocks import for_terminal as story_for_terminal
from manyarms.tasks.story.outline import story


@pytest.fixture
def find(tmp_path):
    def found(frame, options, **settings):
        frame.to_parquet(tmp_path / "a.parquet")
        return estimate_study(
            study_of(tmp_path / "a.parquet", **options | {"outcome_model": "linear"} | settings)
        )

    return found


def told(ratings, *page):
    return " ".join(story_for_terminal(story(ratings, page)).split())


def test_no_verdict_disagrees_with_the_intervals_beside_it(find):
    seen, number = set(), r"([-+]?[\d,.]*\d)"
    for family, more in [
        ("plain", {}),
        ("0/1", {"flag_by": "p_value", "alpha": 0.2, "estimand": "indirect"}),
        ("counts", {"scale": "log"}),
        ("trials", {"flag_by": "p_value", "alpha": 0.01, "better": "lower"}),
        ("survival", {"period": "year"}),
    ]:
        found = find(*records(family, n=5000, k=130), **more)
        ratings, none = found.ratings(), 1.0 * ("scale" in more)
        data = page_data(ratings)
        for page, rows in ratings.pages.items():
            pieces = [data["pieces"][int(x)].split(" ") for x in data["pages"][rows[-1]].split(" ")]
            html = "".join(
                a + b
                for x in pieces
                for a, b in zip(data["forms"][int(x[0])], [*x[1:], ""], strict=True)
            )
            assert html == "".join(Pages(ratings).pieces(page))
            verdict, row = (
                unescape(re.search(r'class="answer[^>]*>(?:\d\. )?(.*?)</p>', html)[1]),
                ratings.rows[rows[-1]],
            )
            own = [
                float(x) for x in re.search(rf"interval is {number} to {number} ", html).groups()
            ]
            guess = [float(x) for x in re.search(rf"interval {number} to {number} ", html).groups()]
            is_apart, guess_is_apart = (not low <= none <= high for low, high in (own, guess))
            assert verdict.startswith("Flagged") == (row.flag != "not distinguishable")
            assert is_apart == ("clearly" in verdict or "taken alone" in verdict)
            if "cannot be told" in verdict:
                assert guess_is_apart == ("it is likely to be" in verdict)
            if "clearly" in verdict:
                assert guess_is_apart != ("could still be" in verdict)
            if is_apart:
                side = ("worse", "better") if "better" in more else ("above", "below")
                assert side[own[0] < none] in verdict
            ratio = getattr(row, found.options.flag_by) / found.options.alpha
            assert ("only just" in verdict) == (0.5 < ratio < 2) or "not at 95%" in verdict
            seen |= set(
                re.findall(
                    "clearly|only just|by luck|cannot be told|not at 95%|not by enough|it is "
                    "likely",
                    verdict,
                )
            )
        error, limit = funnel_scale(found.table, found.options)
        assert (
            (found.table["unshrunk"].abs() > limit * error)
            == found.table["flag"].isin(["above", "below"])
        ).all()
        if "alpha" in more:  # the funnel's limits are those of the rule in force
            assert limit == pytest.approx({0.2: 1.2816, 0.01: 2.5758}[more["alpha"]], abs=1e-3)
    assert len(seen) == 7


def deaths():
    frame, options = records("0/1", n=1800, k=6)
    frame.loc[(frame["level"] == "L2") & (frame.index % 2 == 0), "y"] = 1
    return frame, options


def test_with_better_the_deadliest_is_worse_and_last_in_the_studys_own_words(find):
    labels = {"y": "death within 30 days", "level": "hospital", "x": "age"}
    found = find(*deaths(), better="lower", rows_are="patients", labels=labels)
    text, summary = told(found.ratings(), "L2"), for_terminal(found)
    assert "clearly worse than the baseline, even allowing for luck among 6 hospitals" in text
    assert "percentage points higher on death within 30 days" in text
    assert "is likely to be 6, where 1 is the best" in text
    assert re.search(r"\d+ patients", text) and re.search(r" age +-?\d", text)
    assert re.search(r"L2 +worse", summary) and "death within 30 days" in summary
    data = page_data(found.ratings())
    assert data["values"]["likely_rank_low"][2] == 6 and data["tones"]["above"] == "worse"
    assert found.table.loc[2, ["flag", "likely_rank_low"]].tolist() == ["above", 1]
    assert not re.search(r"unshrunk|hidden gap|\bq\b", text + summary)


def test_without_better_no_word_takes_sides(find):
    found = find(*deaths())
    text = told(found.ratings(), "L2") + for_terminal(found)
    assert "clearly above" in text and not re.search(
        r"better|worse|good|bad\b|\bthe best\b(?! guess)", text
    )


def test_a_page_sets_each_covariates_part_beside_how_its_people_differ(find):
    frame, options = records("plain", n=3000)
    found = find(frame, options)
    (steps, parts) = (x for x in story(found.ratings(), ("L1",)) if isinstance(x, Table))
    own, lines = frame[frame["level"] == "L1"], {x[0].split(":")[0]: x for x in parts.lines}
    assert [float(x) for x in lines["x"][1:3]] == pytest.approx(
        [own["x"].mean(), frame["x"].mean()], abs=0.01
    )
    assert float(lines["x"][3]) == pytest.approx(
        0.5 * (frame["x"].mean() - own["x"].mean()), abs=0.03
    )
    value = lines["kind"][0].removeprefix("kind: ")
    assert lines["kind"][1] == f"{(own['kind'] == value).mean():.0%}"
    moved = float(steps.lines[2][1]) - float(steps.lines[0][1])
    assert sum(float(x[3]) for x in parts.lines) == pytest.approx(moved, abs=0.02)


def test_a_small_count_of_a_covariate_is_withheld_with_its_part(find):
    frame, options = records("plain")
    frame["poor"] = np.where(
        frame["level"] == "L0", frame.groupby("level").cumcount() < 3, frame.index % 2
    )
    frame = frame.assign(y=frame["y"] + frame["poor"])
    options["covariates"] = ["x", "poor"]
    shown, hidden = (
        find(frame, options, suppress_below=x).adjustments.query("treatment == 'L0'")
        for x in (0, 10)
    )
    assert shown["own"].iloc[1] == pytest.approx(3 / (frame["level"] == "L0").sum())
    assert hidden.iloc[1][["adjustment", "own"]].isna().all()
    assert hidden.iloc[0][["adjustment", "own", "everyone"]].notna().all()
    assert hidden["adjustment"].sum() == pytest.approx(shown["adjustment"].sum())


def test_few_events_are_withheld_with_enough_others_and_stay_in_the_fit(find):
    frame = pd.DataFrame({"level": [*"abcdef"], "y": [3, 0, 12, 30, 40, 50], "of": 200})
    options = {
        "outcome": "y",
        "treatment": "level",
        "trials": "of",
        "covariates": [],
        "baseline": "mean",
    }
    whole, found = find(frame, options), find(frame, options, suppress_events_below=10)
    assert found.table["treatment"][found.table["flag"] == "suppressed"].tolist() == ["a", "c"]
    assert found.table.iloc[[0, 2]].select_dtypes("number").isna().all(axis=None)
    assert found.table["unshrunk"][3] == whole.table["unshrunk"][3]
    assert found.diagnostics["flagged_below"] == (found.table["flag"] == "below").sum()
    nearly_all = find(frame.assign(y=[195, 194, 12, 30, 40, 50]), options, suppress_events_below=10)
    assert nearly_all.table["flag"].eq("suppressed").tolist() == [True] * 2 + [False] * 4
    with pytest.raises(InputError, match="is suppressed"):
        find(frame, options, suppress_events_below=10, baseline="a")
    with pytest.raises(InputError, match="needs an outcome that is 0/1"):
        find(*records("plain"), suppress_events_below=10)


def test_suppress_below_counts_people_where_a_row_stands_for_many(find):
    frame = pd.DataFrame(
        {"level": range(12), "y": 5, "days": range(900, 912), "patients": [4, *range(50, 61)]}
    )
    options = {"outcome": "y", "treatment": "level", "exposure": "days", "covariates": []}
    table = find(frame, options, suppress_below=10, people="patients").table
    assert table["note"][table["flag"] == "suppressed"].tolist() == ["fewer than 10 people"]


def test_an_unadjusted_rating_says_so_first_and_on_each_page(find):
    found = find(*records("plain"), covariates=[])
    assert "not adjusted" in found.warnings[0] and "not adjusted" in told(found.ratings(), "L1")
    assert "adjusted outcome" not in for_terminal(found)


def test_the_overlap_check_asks_for_care_only_where_figures_are_extrapolations(find):
    frame, options = records("plain", n=4000)
    apart = frame.assign(x=frame["x"] + 2 * frame["level"].str[1].astype(int))
    found = [find(each, options, covariates=["x"]) for each in (frame, apart)]
    checks = [next(check_summaries(*x.results.values(), x.options, x.words)) for x in found]
    assert [check.passed for check in checks] == [True, False]


def test_a_changed_flag_is_listed_with_both_figures_unless_it_is_withheld(find):
    frame, options = records("plain")
    before = find(frame, options).table
    now = find(frame.assign(y=frame["y"] + 5 * (frame["level"] == "L4")), options).table
    earlier = before.assign(flag=now["flag"].mask(before["treatment"] == "L4", "below"))
    (change,) = changed_flags(earlier, now).to_numpy().tolist()
    assert change == ["L4", "below", "above", before["unshrunk"][4], now["unshrunk"][4]]
    assert changed_flags(earlier, now.assign(flag="suppressed")).iloc[:, -2:].isna().all(axis=None)


LABELS = ["=Fir", "../../up", "Oak/East", "oak east", "CON", "<b>Elm", "学校" * 90, "+1"]


def test_each_exported_file_names_one_level_and_labels_stay_text(find, tmp_path):
    frame, options = records("plain", n=1600, k=8)
    frame["level"] = np.take(LABELS, frame["level"].str[1].astype(int))
    frame.loc[:2, "level"] = "Tiny"
    found = find(frame, options, by=["year"], baseline="level:CON", suppress_below=10)
    assert export(found.ratings("run"), tmp_path / "out") == 9
    files = {
        x: tmp_path / "out" / "pages" / f"{name}.html"
        for x, name in file_names([*LABELS, "Tiny"]).items()
    }
    assert set((tmp_path / "out").rglob("*.*")) == {
        *files.values(),
        tmp_path / "out" / "estimates.xlsx",
    }
    assert (
        len({path.name.casefold() for path in files.values()}) == 9
        and files["CON"].name != "CON.html"
    )
    for label, path in files.items():
        text = path.read_text()
        assert [x for x in files if f">{x}<" in unescape(text) or f" {x} " in unescape(text)] == [
            label
        ]
        assert not re.search(r"<b>|<script|href=|src=", text)
    assert files["=Fir"].read_text().count("<article>") == 2
    assert "<table" not in files["Tiny"].read_text()
    book = openpyxl.load_workbook(tmp_path / "out" / "estimates.xlsx")
    headings, *rows = book.worksheets[0].rows
    assert {(row[1].value, row[1].data_type) for row in rows} == {(label, "s") for label in files}
    unshrunk = [row[[x.value for x in headings].index("unshrunk")].value for row in rows]
    moved = (np.array(unshrunk, float) - found.table["unshrunk"]).abs() / found.table["std_error"]
    assert 0.01 < moved.median() < moved.max() <= 0.25  # rounded, to what the errors support
    assert {x.value for x in headings} <= {row[0].value for row in book["columns"].rows}
    assert set(found.table) - {"year"} <= set(ESTIMATES)
    with pytest.raises(InputError, match="not an empty folder"):
        export(found.ratings("run"), tmp_path / "out")


def test_a_share_of_all_or_none_is_a_range_and_no_page_names_another_level(find):
    frame, options = records("plain")
    frame["poor"] = np.where((frame["level"] == "L0") | (frame.index % 5 == 0), "yes", "no")
    frame["came_from"] = np.where(frame.index % 3 * (frame["level"] == "L0"), "L1", frame.index % 2)
    found = find(frame, options | {"covariates": ["x", "poor", "came_from"]}, suppress_below=10)
    page = story_for_terminal(story(found.ratings(), ("L0",)))
    assert re.search(r"poor: yes +over 85%", page) and "100%" not in page and "L1" not in page
