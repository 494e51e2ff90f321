"""The report in a real browser."""

import os
import re
import shutil
from urllib.parse import quote

import pytest
from records import study_of

from manyarms.estimation.simulation.records import pupils_by_year
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.findings.comparison import Comparison
from manyarms.tasks.report.page import render_report

LABEL, NAME = 'a/b #1 <img src=x onerror="document.title=1">', "<b>St Mary's</b></script>"


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_levels_page_opens_by_its_link(tmp_path):
    from playwright.sync_api import sync_playwright

    frame = pupils_by_year(20, 3)
    frame["name"] = frame["school"].replace("school 1", NAME)
    frame["school"] = frame["school"].replace("school 1", LABEL)
    frame.to_parquet(tmp_path / "a.parquet")
    settings = {"covariates": ["prior"], "period": "year", "display_name": "name"}
    findings = estimate_study(study_of(tmp_path / "a.parquet", outcome_model="linear", **settings))
    (report := tmp_path / "report.html").write_text(render_report(findings, Comparison(), "run"))
    rows = findings.table[findings.table["treatment"] == LABEL]
    row = rows.iloc[-1]

    with sync_playwright() as driver:
        flags = ["--disable-background-networking", *["--no-sandbox"] * (os.geteuid() == 0)]
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport={"width": 375, "height": 700})
        page.goto(f"{report.as_uri()}#/{quote(LABEL, safe='')}")
        level = page.locator("#level")
        assert level.locator("h1").inner_text() == NAME and LABEL in level.inner_text()
        assert not page.locator("b, img[src=x]").count()

        def figures(pattern):
            return [float(each) for each in re.search(pattern, level.inner_text()).groups()]

        wanted = row[["ci_low", "ci_high"]].tolist()
        assert figures(r"between ([-+.\d]+) and ([-+.\d]+) \(") == pytest.approx(wanted, abs=0.05)
        assert figures(r"could be luck: ([.\d]+)") == pytest.approx([abs(row["effect"])], abs=0.05)
        assert figures(r"raw mean\t([.\d]+)") == pytest.approx([row["observed"]], abs=0.05)
        ranks = row[["likely_rank_low", "likely_rank_high"]].tolist()
        assert figures(r"be between (\d+) and (\d+)") == ranks
        for each in rows.itertuples():
            found = figures(rf"{each.period}\t(\d+)\t([-+.\d]+)")
            assert found == pytest.approx([each.n, each.effect], abs=0.05)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 1

        page.get_by_role("link", name="Back to the whole report").press("Enter")
        assert page.evaluate("[...document.images].every(x => x.width <= innerWidth)")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.locator("#estimates tbody tr").count() == len(findings.table) > 25
        page.get_by_role("searchbox").fill("mary")
        page.locator("#estimates").get_by_role("link", name=NAME).first.press("Enter")
        level.get_by_role("heading", name=NAME).wait_for()
