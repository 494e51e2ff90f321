"""What a vector is projected off, and its two scores, as dense regressions and against DoubleML."""

from dataclasses import replace

import numpy as np
import pytest
from formula_records import (
    DRUGS,
    VECTOR,
    close,
    codes_of,
    fitted,
    indicators,
    residuals,
    vector_records,
)
from parts import staged
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from manyarms.estimation.estimators import estimator_for
from manyarms.estimation.estimators.vectors.adjustment import adjustment
from manyarms.estimation.nuisance.basis import spline_basis
from manyarms.estimation.nuisance.outcome import Prediction
from manyarms.estimation.sparse.risk import Risks
from manyarms.estimation.sparse.tuning import fit_lasso

NAMES = VECTOR["treatment"]


def robinson(columns, treatment, outcome):
    return np.linalg.lstsq(residuals(columns, treatment), residuals(columns, outcome))[0]


def piloted(part, models, treatment):
    pilots = np.array([each.pilot for each in models])[part.folds.fold]
    return ((treatment - treatment.mean(axis=0)) * pilots).sum(axis=1)


def curves(sample, treatment):
    basis, room = spline_basis(sample.covariates, sample.outcome), len(treatment) // 50
    if basis.shape[1] <= room:
        return basis
    basis = residuals(sample.covariates.dense, basis)
    return basis @ np.linalg.svd(basis.T @ stats.zscore(treatment))[0][:, : min(room, 5)]


def test_the_partially_linear_estimator_matches_doubleml_on_the_same_folds():
    import doubleml

    frame = vector_records(1500)
    part, _, _, result = fitted(frame, **VECTOR)
    data = doubleml.DoubleMLData(frame[[*NAMES, "x", "z", "y"]], "y", NAMES)
    peer = doubleml.DoubleMLPLR(
        data, LinearRegression(), LinearRegression(), draw_sample_splitting=False
    )
    folds = [(np.flatnonzero(part.folds.fold != j), part.folds.rows(j)) for j in range(5)]
    peer.set_sample_splitting(folds).fit()
    # DoubleML projects out of fold and we on all rows. With p = 7 other columns the two differ by
    # about sqrt(p / n) = 0.07 of a standard error.
    assert np.abs((result.table["unshrunk"] - peer.coef) / peer.se).max() < 0.2
    close(result.table["std_error"], peer.se, 0.05)  # the rare drug's is moderated


@pytest.mark.parametrize("n", [200, 650])
def test_the_projection_has_curves_and_the_prognosis_if_its_slope_is_positive(n):
    frame = vector_records(n, curve=0.5)
    part, models, _ = staged(frame, **VECTOR | {"outcome_model": KNeighborsRegressor(), "folds": 2})
    treatment, outcome = frame[NAMES].to_numpy(), frame["y"].to_numpy()
    columns = np.c_[frame[["x", "z"]], curves(part.sample, treatment)]
    target = outcome - piloted(part, models, treatment)
    for sign in (1, -1):
        given = [
            replace(m, outcome=Prediction(m.outcome.linear, sign * m.outcome.curve)) for m in models
        ]
        curve = part.folds.gather([each.outcome.curve for each in given])
        used = np.c_[columns, curve] if residuals(columns, curve) @ target > 0 else columns
        estimator = estimator_for(part)
        table = estimator.fit(part, estimator.score(part, given)).table
        close(table["unshrunk"], robinson(used, treatment, outcome))


def test_a_linear_model_gets_curves_only_if_they_are_clear_and_move_an_effect():
    outcomes = set()
    for in_treatment in (0, 0.5):
        frame = vector_records(900, curve=in_treatment)
        frame[DRUGS] = frame[DRUGS].to_numpy()[::-1]
        part, treatment = staged(frame, **VECTOR, folds=2)[0], frame[NAMES].to_numpy()
        x, more = frame[["x", "z"]].to_numpy(), curves(part.sample, treatment)
        q = more.shape[1]
        for size in np.linspace(0.05, 0.3, 21):
            target = frame["y"].to_numpy() + (size - in_treatment) * x[:, 0] ** 2
            target -= treatment @ [0, 0, 0, -0.3, 0]
            before, after = residuals(x, target), residuals(np.c_[x, more], target)
            clear = stats.chi2.sf((before @ before - after @ after) / after.var(), q) < 1e-3
            moves = np.abs((before - after) @ stats.zscore(treatment)) / np.linalg.norm(after)
            assert adjustment(part, [], target)[0].df == 3 + q * (clear and moves.max() > 0.5)
            outcomes.add((bool(clear), bool(moves.max() > 0.5)))
    assert {(True, True), (False, True)} <= outcomes
    # A clear bend that no treatment follows; then ever more of one that a dose does follow.
    followed = treatment - residuals(np.c_[x, more], treatment)
    bend, along = residuals(np.c_[x, followed], x[:, 0] ** 2), residuals(x, followed[:, 3])
    along *= np.linalg.norm(after) / np.abs(along @ stats.zscore(treatment)).max()
    assert [adjustment(part, [], after + 5 * bend + t * along)[0].df for t in (0.49, 0.51)] == [
        3,
        3 + q,
    ]


def test_the_regions_that_trees_split_off_take_out_a_step():
    frame = vector_records(1500)
    step = 1.0 * (frame["x"] > 0.9)
    frame = frame.assign(d=frame["d"] + 3 * step, y=frame["y"] + 8 * step)
    _, _, scores, result = fitted(frame, **VECTOR | {"outcome_model": "boosting", "folds": 2})
    assert scores.covariates_df > 3 + 13 + 1
    expected = robinson(
        np.c_[frame[["x", "z"]], step], frame[NAMES].to_numpy(), frame["y"].to_numpy()
    )
    assert abs(result.table["unshrunk"][3] - expected[3]) < result.table["std_error"][3]


def test_a_large_category_is_absorbed_exactly():
    frame = vector_records(300)
    table = fitted(frame, **VECTOR | {"covariates": ["x", "code"], "folds": 2})[-1].table
    columns = np.c_[frame["x"], indicators(frame["site"])]
    close(table["unshrunk"], robinson(columns, frame[NAMES].to_numpy(), frame["y"].to_numpy()))


def test_a_users_propensities_are_taken_off_the_treatment_first():
    frame = vector_records(300)
    given = {"treatment": DRUGS, "propensity_model": LogisticRegression(), "folds": 2}
    part, models, _, result = fitted(frame, **VECTOR | given)
    design, outcome = frame[DRUGS].to_numpy(copy=True), frame["y"].to_numpy(copy=True)
    for fold, each in enumerate(models):
        design[part.folds.fold == fold] -= each.expected
        outcome[part.folds.fold == fold] -= each.expected @ each.pilot
    assert any(each.pilot.any() for each in models)
    close(result.table["unshrunk"], robinson(frame[["x", "z"]], design, outcome), 1e-6)


@pytest.mark.parametrize("score", ["dr", "ipw", "plugin"])
def test_the_ratio_score_regresses_its_pseudo_outcome_on_the_treatment(score):
    frame = vector_records(400)
    frame["d"] += 1.5 * frame["z"]
    part, models, _, result = fitted(
        frame, **VECTOR | {"weighting": "ratio", "score": score, "folds": 2}
    )
    treatment, outcome, fold = frame[NAMES].to_numpy(), frame["y"].to_numpy(), part.folds.fold
    ratio, prognosis = np.zeros((2, 400))
    for j, each in enumerate(models):
        ratio[fold == j] = each.ratio
        prognosis[fold == j] = each.outcome.whole + treatment.mean(axis=0) @ each.pilot
    bound = np.sqrt(400) / 2 * ratio.clip(max=np.percentile(ratio, 99)).mean()
    weight = ratio.clip(max=bound) / ratio.clip(max=bound).mean()
    effects = piloted(part, models, treatment)
    pseudo = {
        "dr": weight * (outcome - prognosis - effects) + prognosis.mean() + effects,
        "ipw": weight * (outcome - outcome.mean()) + outcome.mean(),
        "plugin": prognosis.mean() + effects,
    }[score]
    close(result.table["unshrunk"], LinearRegression().fit(treatment, pseudo).coef_)
    close(result.baseline, np.mean(pseudo - treatment @ result.table["effect"]))
    figures = [weight.max(), np.mean(ratio > bound), weight.sum() ** 2 / (weight @ weight) / 400]
    close(
        [result.diagnostics[x] for x in ("largest_weight", "share_bounded", "effective_share")],
        figures,
    )
    close(result.diagnostics["residual_variance"], np.sum(residuals(treatment, pseudo) ** 2) / 394)
    assert figures[1] > 0
    assert (
        ("no intervals" in codes_of(result))
        == result.table["ci_low"].isna().all()
        == (score == "plugin")
    )


@pytest.mark.parametrize("share, warned", [(0.099, True), (0.101, False)])
def test_ratios_that_leave_under_a_tenth_of_the_rows_get_a_warning(share, warned):
    part, _, scores = staged(vector_records(200), **VECTOR | {"weighting": "ratio", "folds": 2})
    effects = estimator_for(part).fit(part, replace(scores, diagnostics={"effective_share": share}))
    assert [each.code for each in effects.warnings] == ["few effective rows"] * warned


def test_the_folds_risks_choose_the_method_and_the_even_folds_forecast_the_odd():
    frame = vector_records()
    part, _, _, result = fitted(frame, **VECTOR)
    design, target = (residuals(frame[["x", "z"]], frame[name].to_numpy()) for name in (NAMES, "y"))
    masks, figures = indicators(part.folds.fold).T, result.diagnostics
    linear, gram = masks * target @ design, np.array([design.T * mask @ design for mask in masks])
    lasso = fit_lasso(Risks.from_fold_sums(linear, gram, masks.sum(axis=1)))
    close([*result.table["lasso"], figures["cv_risk_lasso"]], [*lasso.effects, lasso.risk], 1e-6)
    assert result.method == min(["lasso", "subset"], key=lambda name: figures[f"cv_risk_{name}"])
    close(result.table["effect"], result.table[result.method])
    kept = design[:, result.table["effect"] != 0]
    close(figures["smallest_eigenvalue"], np.linalg.eigvalsh(np.corrcoef(kept.T))[0], 1e-6)
    even, odd = (
        fit_lasso(Risks.from_fold_sums(linear[::2], gram[::2], np.ones(3))),
        masks[1] + masks[3] > 0,
    )
    close(
        figures["forecast_slope"], np.polyfit(design[odd] @ even.effects, target[odd], 1)[0], 1e-6
    )


def test_components_that_cannot_be_told_apart_are_named_and_the_rest_unmoved():
    frame = vector_records(300)
    plain = fitted(frame, **VECTOR, folds=2)[-1].table
    frame = frame.assign(f=frame["x"] - 2 * frame["z"], g=frame["d"] + frame["x"], h=frame["a"])
    result = fitted(frame, **VECTOR | {"treatment": [*NAMES, "f", "g", "h"], "folds": 2})[-1]
    table = result.table.set_index("treatment")
    assert list(table.index[table["flag"] == "not estimable"]) == ["d", "f", "g", "h"]
    assert table["note"]["f"].startswith('absorbed by "x" and "z"')
    assert table["note"]["d"] == "absorbed by the covariates, together with g"
    assert table["note"]["h"] == "duplicates a"
    rest = table.loc[["a", "b", "c", "e"]]
    close(rest["unshrunk"], plain["unshrunk"].drop(3), 1e-6)
    close(rest["q_value"], stats.false_discovery_control(rest["p_value"]))


def test_fewer_than_ten_rows_on_or_off_get_a_note():
    row = np.arange(200)
    frame = vector_records(200).assign(a=1 * (row < 9), b=1 * (row % 20 == 1), c=1 * (row < 191))
    notes = fitted(frame, **VECTOR, folds=2)[-1].table["note"]
    assert list(notes.str.contains("fewer than ten")) == [True, False, True, False, False]
