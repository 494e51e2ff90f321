"""The report in real browsers."""

import base64
import re
from urllib.parse import quote

import numpy as np
import pytest
from browsers import BROWSERS, in_browser
from crossings_of_options import records
from records import study_of

from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.findings.comparison import Comparison
from manyarms.tasks.report.page import render_report

LABEL, NAME = 'a/b #1 <img src=x onerror="document.title=1">', "<b>St Mary's</b></script>"
LONG = [
    f"University Hospitals of the North Midlands and {x} Foundation Trust"
    for x in ("Derby", "Leek", "Stoke")
]
SEARCH = """
const search = (text) => {
  one("#search").value = text;
  one("#search").dispatchEvent(new Event("input"));
  return all("#estimates tbody tr")
    .map((row) => [...row.cells].slice(0, 4).map((x) => x.firstChild?.textContent));
};
const choose = (name, value) => {
  one(`select[aria-label="${name}"]`).value = value;
  one(`select[aria-label="${name}"]`).dispatchEvent(new Event("change"));
  return search("");
};
"""


@pytest.fixture(scope="module")
def rated(tmp_path_factory):
    """Twenty hospitals in two groups and three years, with awkward names."""
    frame, options = records("0/1", n=18_000, k=20)
    number = frame["level"].str[1:].astype(int)
    labels = np.array([LABEL, "7", "17", "77", "907", *map(str, range(170, 185))])
    names = np.array([NAME, *labels[1:5], "Hôpital Nord", *LONG, *labels[9:]])
    frame = frame.assign(hospital=labels[number], name=names[number], half=frame.index % 2)
    frame.assign(year=2021 + frame.index % 3).to_parquet(
        path := tmp_path_factory.mktemp("r") / "a.parquet"
    )
    options |= {"treatment": "hospital", "display_name": "name", "by": ["half"], "period": "year"}
    findings = estimate_study(study_of(path, **options, better="lower", outcome_model="linear"))
    return findings.table, render_report(findings, Comparison(), "run")


@pytest.mark.parametrize("browser", BROWSERS)
def test_links_search_filters_the_way_back_and_print(rated, browser, tmp_path):
    table, report = rated
    script = (
        SEARCH
        + """
    const found = { title: one("#level h1").textContent, page: one("#level").innerText };
    found.injected = all("b, img[src=x]").length;
    one("#level a").click();
    await settled();
    for (const text of ["hospital 907", "7", "hopital", "flagged", "mary"])
      found[text] = search(text);
    choose("half", "1");
    choose("Period", "2022");
    found.filtered = choose("Flag", "worse");
    const link = one("#estimates tbody a");
    link.click();
    await settled();
    found.opened = one("#level .answer").textContent;
    history.back();
    await settled();
    found.keepsFocus = document.activeElement === link && !one("#whole").hidden;
    for (const name of ["half", "Period", "Flag"]) choose(name, "");
    dispatchEvent(new Event("beforeprint"));
    found.printed = all("#estimates tbody tr").length;
    found.checks = all("details.group[open] .check_summaries").length;
    found.headless = all("table:has(th[scope=col], th.number):not(:has(thead))").length;
    return found;
    """
    )
    found = in_browser(browser, tmp_path, report, script, f"#/0/{quote(LABEL, safe='')}")
    row = table[(table["treatment"] == LABEL) & (table["half"] == "0")].iloc[-1]
    assert found["title"] == NAME and LABEL in found["page"] and not found["injected"]
    ends = re.search(r"interval is (\S+) to (\S+) percentage points", found["page"]).groups()
    assert list(map(float, ends)) == pytest.approx(
        100 * row[["ci_low", "ci_high"]].to_numpy(), abs=0.5
    )

    def names(search):
        return [row[0] for row in found[search]]

    assert names("hospital 907") == ["907"] * 6 and names("7")[:6] == ["7"] * 6
    assert names("hopital") == ["Hôpital Nord"] * 6 and names("mary") == [NAME] * 6
    assert len(found["flagged"]) == min(table["flag"].isin(["above", "below"]).sum(), 25)
    assert all(re.match("better|worse", row[3]) for row in found["flagged"])
    wanted = table.query("half == '1' and period == '2022' and flag == 'above'")["display_name"]
    assert len(wanted) and sorted(names("filtered")) == sorted(wanted)
    assert found["opened"].startswith("2022. Flagged") and found["keepsFocus"]
    assert (found["printed"], found["checks"]) == (len(table), 2)
    assert found["headless"] == 1  # the account of the rows, which has no headings to repeat


@pytest.mark.parametrize("browser", BROWSERS)
def test_in_a_narrow_frame_links_work_and_no_number_is_cut(rated, browser, tmp_path):
    script = """
    const cut = (selector) =>
      all(selector).filter((x) => x.getBoundingClientRect().right > innerWidth + 1);
    const figures = "#whole > .wide:not(:has(.side)) .number, img";
    const found = { cut: cut(figures).map((x) => x.textContent) };
    one('nav a[href="#checks"]').click();
    await settled();
    found.reachesChecks = Math.abs(one("#checks").getBoundingClientRect().top) < 5;
    one("#estimates tbody a").click();
    await settled();
    found.pictures = all("#level:not([hidden]) svg").length;
    found.cutOnPage = cut("#level td, #level svg").length;
    one("#level a").click();
    await settled();
    found.isBack = !one("#whole").hidden;
    return found;
    """
    found = in_browser(browser, tmp_path, rated[1], script, frame_width=390)
    assert found == {
        "cut": [],
        "reachesChecks": True,
        "pictures": 2,
        "cutOnPage": 0,
        "isBack": True,
    }


def test_a_plot_tells_apart_names_that_start_and_end_alike(rated):
    plots = re.findall(r'alt="The clearest effects[^>]*base64,([^"]+)"', rated[1])
    text = " ".join(re.findall(r">([^<>]+)</text>", base64.b64decode(plots[0]).decode()))
    assert all(town in text for town in ("Derby", "Leek", "Stoke"))
