"""Vectors that are kept sparse: against dense formulas, and against the same records made wide."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from records import study_of
from scipy.sparse import csr_array

from manyarms.estimation import InputError, estimate
from manyarms.estimation.data import components
from manyarms.estimation.inference import vectors
from manyarms.estimation.numerics.design import Design, ThinDesign
from manyarms.estimation.numerics.matrices import squares
from manyarms.estimation.simulation.scenarios import prescriptions
from manyarms.flows.cli.untracked import estimate_study

FIGURES = ["effect", "unshrunk", "lasso", "std_error", "ci_low", "ci_high", "effective_n"]


def records(rows=4000, drugs=30, seed=0):
    case, long = prescriptions(rows, drugs, seed)
    wide = pd.crosstab(long["patient"], long["drug"]).reindex(range(rows), fill_value=0)
    listed = long.astype({"drug": str}).groupby("patient")["drug"].agg(list)
    rng = np.random.default_rng(seed)
    frame = pd.concat([case.frame, wide.rename(columns=str)], axis=1).assign(
        drugs=listed,
        ward=rng.integers(80, size=rows).astype(str),
        survey=rng.uniform(0.3, 3, rows),
        dose=rng.normal(5, size=rows),
        days=rng.exponential(size=rows),
        visits_after=rng.poisson(np.exp(case.mean / 4)),
        died=case.frame["recovery"] < -1,
    )
    return frame, case


@pytest.mark.parametrize("kind", [Design, ThinDesign])
@pytest.mark.parametrize("seed", range(3))
def test_a_design_is_the_matrix_that_it_stands_for(kind, seed):
    rng, n, k = np.random.default_rng(seed), 700, 12
    values = (rng.random((n, k)) < 0.1) * rng.choice([1, 2.5], (n, k))
    columns, groups = rng.normal(size=(n, 3)), np.eye(60)[rng.integers(60, size=n)]
    slopes, effects = rng.normal(size=(3, k)), rng.normal(size=(60, k))
    shift, scale, weight = rng.normal(size=k), rng.normal(size=n), rng.random(n)
    design = kind(csr_array(values), (), np.ones(n)).shifted(shift).less(columns, slopes)
    design = design.less(csr_array(groups), effects).scaled(scale)
    whole = (values + shift - columns @ slopes - groups @ effects) * scale[:, None]

    rows, mix = rng.permutation(n)[:200], rng.normal(size=(k, k))
    np.testing.assert_allclose(design.only(np.array([5, 1])).rows(rows), whole[rows][:, [5, 1]])
    np.testing.assert_allclose(design.times(shift), whole @ shift)
    ours = design.products([columns, csr_array(groups)], weight)
    np.testing.assert_allclose(np.vstack(ours), np.hstack([columns, groups]).T * weight @ whole)
    linear, gram = design.normal_equations(weight, rows)
    np.testing.assert_allclose(linear, weight[rows] @ whole[rows])
    np.testing.assert_allclose(gram, whole[rows].T @ whole[rows])
    mixed = design.mixer(shift, mix)(rows)
    np.testing.assert_allclose(mixed, whole[rows] * shift @ mix, atol=1e-4)  # single precision
    np.testing.assert_allclose(design.single_rows(rows), whole[rows], atol=1e-4)


def test_a_sparse_column_far_from_zero_keeps_its_spread():
    values = np.column_stack([1e9 + np.arange(100) % 2, np.arange(100) == 3])
    ours = squares(csr_array(values), np.full(100, 0.01), values.mean(axis=0))
    np.testing.assert_allclose(ours, values.var(axis=0))


@pytest.mark.parametrize("clustered", [False, True])
def test_rare_drugs_match_least_squares(clustered):
    frame, case = records(20_000, 25)
    frame["pair"] = np.arange(len(frame)) // 2
    frame["recovery"] = frame[case.treatment] @ case.truth + frame["severity"] + frame["dose"]
    ours = estimate(
        frame,
        outcome="recovery",
        treatment=["drugs"],
        covariates=case.covariates,
        outcome_model="linear",
        weighting="residual",
        cluster="pair" if clustered else None,
    ).table
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": frame["pair"]}}
    peer = sm.OLS(frame["recovery"], sm.add_constant(frame[case.treatment + case.covariates]))
    peer = peer.fit(**errors if clustered else {"cov_type": "HC1"})
    np.testing.assert_allclose(ours["unshrunk"], peer.params[case.treatment], atol=1e-9)
    # Ours are moderated, by four degrees of freedom in about 300.
    np.testing.assert_allclose(ours["std_error"], peer.bse[case.treatment], rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": "ward", "sample_weight": "survey", "covariates": ["age", "ward"]},
        {"baseline": 0.5, "cluster": "ward"},
        {"outcome": "visits_after", "scale": "log"},
        {"outcome": "died", "duration": "days", "horizon": 1},
        {"weighting": "ratio"},
        {"reliability": {"severity": 0.8}, "covariates": ["severity", "age", "ward"]},
        {"reliability": {"severity": 0.8}, "outcome": "visits_after", "scale": "log"},
    ],
)
def test_sparse_products_give_what_dense_blocks_do(options, monkeypatch):
    frame, case = records(6000, 50)
    given = {"outcome": "recovery", "treatment": [*case.treatment, "dose"]}
    given |= {"covariates": case.covariates, "outcome_model": "linear"} | options
    sparse = estimate(frame, **given).table
    monkeypatch.setattr(components, "SPARSE", 0)
    monkeypatch.setattr(vectors, "CELLS", 1000)  # so that a cluster spans blocks
    dense = estimate(frame, **given).table
    assert sparse["std_error"].gt(0).all()
    pd.testing.assert_frame_equal(sparse[FIGURES], dense[FIGURES], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("form", [list, set, np.array, "arrow"])
def test_lists_give_the_table_of_their_indicators(form):
    frame, case = records()
    given = {"outcome": "recovery", "covariates": case.covariates, "outcome_model": "linear"}
    if form == "arrow":
        frame["drugs"] = pd.arrays.ArrowExtensionArray(pa.array(frame["drugs"], from_pandas=True))
    else:
        frame["drugs"] = frame["drugs"].map(form, na_action="ignore")
    frame.loc[::7, "recovery"] = np.nan
    listed = estimate(frame, treatment=["drugs"], **given)
    pd.testing.assert_frame_equal(
        listed.table, estimate(frame, treatment=case.treatment, **given).table
    )
    none = (frame["drugs"].isna() & frame["recovery"].notna()).sum()
    assert f"lists nothing in {none:,} rows" in " ".join(listed.warnings)


def test_repeats_and_blanks_in_lists_are_counted():
    rng = np.random.default_rng(0)
    cells = [["a", "a"], ["b", None], ["a", "b", ""], [], None] * 20
    frame = pd.DataFrame({"drugs": cells, "dose": rng.random(100), "y": rng.random(100)})
    result = estimate(frame, outcome="y", treatment=["drugs", "dose"])
    sizes = result.table.set_index("treatment")["n"].to_dict()
    assert sizes == {"drugs=a": 40, "drugs=b": 40, "dose": 100}
    said = " ".join(result.warnings)
    for words in ("nothing in 40 rows", "missing value 40 times", "in its row 20 times"):
        assert words in said


@pytest.mark.parametrize(
    "cells, roles, words",
    [
        ([["a"], ["b"]], {"treatment": "drugs"}, "set kind to vector"),
        ([["a"], ["b"]], {"treatment": ["x"], "cluster": "drugs"}, "holds lists"),
        ([["a"], "b"], {}, "mixes lists and text"),
        ([["a"], [1]], {}, "only text, or only numbers"),
        ([[["a"]], [["b"]]], {}, "only text, or only numbers"),
        ([[], None], {}, "nothing in any row"),
        ([["a"], ["b"]], {"reference": {"drugs": "a"}}, "no reference"),
    ],
)
def test_lists_that_cannot_be_used(cells, roles, words):
    frame = pd.DataFrame({"drugs": cells * 20, "x": np.arange(40) % 3, "y": np.arange(40) % 7})
    with pytest.raises(InputError, match=words):
        estimate(frame, **{"outcome": "y", "treatment": ["drugs"]} | roles)


def test_many_withheld_drugs_are_still_adjusted_for(tmp_path):
    frame, case = records()
    takers = np.flatnonzero(frame["drug_1"])
    rare = {f"rare_{j}": np.isin(frame.index, [takers[j], 3000 + j % 38]) for j in range(40)}
    frame = pd.concat([frame, pd.DataFrame(rare)], axis=1)
    harmed = frame.assign(recovery=frame["recovery"] - 50 * frame[list(rare)].sum(axis=1))
    roles = {"outcome": "recovery", "treatment": [*case.treatment, *rare]}
    tables = []
    for each in (frame, harmed):
        each.drop(columns=["drugs", "doses"], errors="ignore").to_parquet(
            path := tmp_path / "a.parquet"
        )
        study = study_of(
            path,
            **roles,
            covariates=[],
            outcome_model="linear",
            weighting="residual",
            suppress_below=5,
        )
        tables.append(estimate_study(study).table)
    before, after = tables
    assert before["flag"][30:].eq("suppressed").all()
    assert before["unshrunk"][:30].notna().all()
    np.testing.assert_allclose(after["unshrunk"], before["unshrunk"], atol=1e-6)
