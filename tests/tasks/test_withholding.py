"""Nothing that is published depends on a withheld level's outcomes, or shows its size."""

import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from records import pupils, study_of

from manyarms.estimation import InputError
from manyarms.estimation.simulation.scenarios import regimens
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.findings.rendering import as_markdown
from manyarms.tasks.load.snapshot import Snapshot
from manyarms.tasks.publish.run_folder import Provenance, publish_run
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.recovery import Run

CHOICES = [
    [{}, {"by": ["sex"]}],
    [{}, {"period": "year"}],
    [{}, {"estimand": "indirect"}, {"baseline": "mean"}, {"method": "lasso"}],
    [{}, {"exposure": "days"}, {"scale": "log"}, {"control_outcome": "earlier"}],
    [{}, {"cluster": "room"}, {"level_covariates": ["prior"]}, {"reliability": {"prior": 0.9}}],
    [{"outcome_model": "linear"}, {"outcome_model": "linear", "missing_values": [-99]}, {}],
]


def records(rng):
    frame = pupils(1600, 8, seed=1)
    columns = {
        name: rng.integers(1, 1 + top, len(frame))
        for name, top in {"sex": 2, "year": 2, "room": 60, "days": 9, "earlier": 50}.items()
    }
    return frame.assign(score=rng.poisson(np.exp(frame["prior"] / 3 + 1)).astype(float), **columns)


def published(frame, folder, **settings):
    """Every file of a run, with Prefect's summary and the curves that MLflow gets."""
    frame.to_csv(folder / "a.csv", index=False)
    findings = estimate_study(study_of(folder / "a.csv", suppress_below=10, **settings))
    run = Run(
        Workspace.open(folder / str(len(list(folder.iterdir())))),
        "id",
        datetime(2024, 1, 1, tzinfo=UTC),
    )
    done = publish_run(findings, Provenance(Snapshot(folder / "s", {}, False)), run, None)
    files = {x.relative_to(done.folder): x.read_bytes() for x in done.folder.rglob("*.*")}
    curves = [result.tuning.to_csv() for result in findings.results.values()]
    return files | {"summary": as_markdown(findings, {}), "curves": curves}, findings


@pytest.mark.parametrize(
    "seed", [1, 4, 5, *(pytest.param(x, marks=pytest.mark.stress) for x in (0, 2, 3))]
)
def test_withheld_rows_change_nothing(tmp_path, seed):
    rng = np.random.default_rng(seed)
    settings = {key: x for each in CHOICES for key, x in each[rng.integers(len(each))].items()}
    frame = records(rng)
    # A school that is large in all, and small within one group and period.
    corner = frame.eval("school == 'school 1' and sex == 1 and year == 1")
    apart = "by" in settings and "period" in settings
    small = frame[corner][:9].assign(school="school 1" if apart else "tiny")
    frame = frame[~corner] if apart else frame
    other = small[: rng.integers(1, 9)].assign(score=lambda rows: rng.integers(900, size=len(rows)))
    other.iloc[0, other.columns.get_loc("score")] = -99 if "missing_values" in settings else np.nan
    first, findings = published(pd.concat([small, frame]), tmp_path, **settings)
    assert first == published(pd.concat([frame, other]), tmp_path, **settings)[0]
    row = findings.table[findings.table["flag"] == "suppressed"].squeeze()
    assert set(row.dropna().index) <= {"sex", "period", "treatment", "flag", "note"}
    assert findings.rows_read == len(frame)


def test_counts_in_warnings_do_not_show_a_withheld_size(tmp_path):
    frame = pupils(600, 6)
    frame.loc[:6, "school"] = "tiny "
    findings = published(frame, tmp_path, outcome_model="linear")[1]
    warnings = [*findings.warnings, *findings.notes]
    assert [w for w in warnings if "tidied" in w] and not re.search(r"\b7\b", " ".join(warnings))


def test_a_withheld_component_is_adjusted_for_and_in_no_sum(tmp_path):
    frame = regimens(2000, 5).frame.assign(drug_rare=lambda rows: 1 * (rows.index == 0))
    roles = {"outcome": "recovery", "treatment": "drug_*", "covariates": ["severity"]}
    fits = []
    for secret in (0, 500):
        frame.loc[0, "recovery"] = secret
        (fit,) = published(frame, tmp_path, **roles, outcome_model="linear")[1].results.values()
        fits.append(fit)
    assert fits[0].table["flag"].iloc[-1] == "suppressed" and fits[0].tuning["nonzero"].max() == 5
    np.testing.assert_allclose(fits[0].table["unshrunk"], fits[1].table["unshrunk"], atol=0.01)
    assert fits[1].diagnostics["sparsity_lasso"] == fits[1].table["lasso"].abs().sum()


def test_a_withheld_baseline_is_refused(tmp_path):
    frame = pupils(600, 6)
    frame.loc[:2, "school"] = "tiny"
    with pytest.raises(InputError, match="suppressed"):
        published(frame, tmp_path, baseline="tiny")


def test_a_level_of_under_five_is_withheld_unless_the_study_says_otherwise(tmp_path):
    frame = pupils(600, 6)
    frame.loc[:3, "school"] = "tiny"
    frame.to_csv(tmp_path / "a.csv", index=False)
    settings = study_of(tmp_path / "a.csv").model_dump(exclude={"suppress_below"})
    assert estimate_study(Study(**settings)).table["flag"].iloc[-1] == "suppressed"


def test_a_level_with_no_usable_row_is_withheld_only_if_it_is_small(tmp_path):
    frame = pupils(600, 6)
    frame.loc[:0, ["school", "score"]] = "one absent pupil", np.nan
    frame.loc[1:12, ["school", "score"]] = "twelve absent pupils", np.nan
    files, findings = published(frame, tmp_path, outcome_model="linear")
    flags = findings.table.set_index("treatment")["flag"]
    assert flags["one absent pupil"] == "suppressed"
    assert flags["twelve absent pupils"] == "not estimable"
    exclusions = files[Path("exclusions.csv")].decode()
    assert "twelve absent pupils,no outcome,12" in exclusions and "one absent" not in exclusions


def test_no_diagnostic_gives_back_a_level_that_is_fitted_and_withheld(tmp_path):
    died = {f"H{j:02}": (200, 30 + j) for j in range(15)} | {"Few": (162, 2), "Each": (12, 12)}
    rows = [(name, 1 * (i < events)) for name, (n, events) in died.items() for i in range(n)]
    frame = pd.DataFrame(rows, columns=["school", "score"])
    findings = published(frame, tmp_path, covariates=[], suppress_events_below=5)[1]
    assert set(findings.table.query("flag == 'suppressed'")["treatment"]) == {"Few", "Each"}
    (fit,) = findings.results.values()
    assert fit.diagnostics["effective_n_min"] == 200
    figures = [x for name, x in fit.diagnostics.items() if name != "rows"]
    assert all(x == float(f"{x:.3g}") for x in [*figures, *fit.tuning["risk"].dropna()])
