"""What the paper's protocol reports for a vector, besides the minimum of its risk."""

import numpy as np
import pytest
from formula_records import DOSES, DRUGS, VECTOR, close, codes_of, fitted, vector_records

from manyarms.estimation.nuisance.basis import Ridge, spline_basis

PAPER = VECTOR | {"protocol": "paper", "weighting": "ratio"}


@pytest.mark.parametrize("names", [DRUGS, DOSES])
@pytest.mark.parametrize("score", ["dr", "ipw", "plugin"])
def test_the_weights_and_moments_come_from_the_first_fold_and_the_risk_from_the_second(
    names, score
):
    frame = vector_records()
    part, (models,), _, result = fitted(frame, **PAPER | {"treatment": names, "score": score})
    sample, first, second = part.sample, part.folds.fold == 0, part.folds.fold == 1
    a, y, weight = frame[names].to_numpy(), sample.outcome, models.weight
    ridge = Ridge(spline_basis(sample.covariates, y, sample.covariates.dense), 1.0 * first)
    expected = ridge.predict(ridge.fit(a), slice(None))
    if names == DRUGS:
        rate = (a[first].sum(axis=0) + 0.5) / 201
        on = expected.clip(rate / 10, 1 - (1 - rate) / 10)
        share = (a[:, None] == a[first]).all(axis=2).mean(axis=1)
        close(weight, share / np.where(a, on, 1 - on).prod(axis=1), 1e-5)  # single precision
        close(result.diagnostics["share_recurring"], np.mean(share[second] > 0))
        mean, moment, gram = a[first].mean(axis=0), *(a[x].T @ a[x] / 200 for x in (first, second))
    else:
        errors, mean = (a - expected)[first], expected[first].mean(axis=0)
        moment = errors.T @ errors / np.where(np.eye(2), 200, 204)
        gram = moment = moment + expected[first].T @ expected[first] / 200
    prognosis, pilot = ((score != "ipw") * x for x in (models.prognosis[second], models.pilot))
    residual, baseline = y[second] - prognosis - a[second] @ pilot, models.prognosis[second].mean()
    linear = (score != "plugin") * weight[second] * residual @ a[second] / 200
    linear += (prognosis.mean() - baseline) * mean + moment @ pilot
    close(result.table["unshrunk"], np.linalg.solve(gram, linear), 1e-7)
    figures = [
        result.diagnostics[x] for x in ("residual_variance", "largest_weight", "share_bounded")
    ]
    close([result.baseline, *figures], [baseline, np.mean(residual**2), weight[second].max(), 0])
    assert codes_of(result) == ["no intervals"]


def test_a_component_that_the_second_fold_lacks_has_no_effect_and_a_note():
    frame, given = vector_records(), PAPER | {"treatment": DRUGS}
    frame.loc[fitted(frame, **given)[0].folds.fold == 1, "b"] = 0
    table = fitted(frame, **given)[-1].table
    assert list(table["note"].str.startswith("never on")) == [False, True, False]
    assert list(table["unshrunk"] == 0) == [False, True, False]
