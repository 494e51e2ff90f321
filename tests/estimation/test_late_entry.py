"""Left-truncated risk sets, beside statsmodels' Kaplan and Meier and a plain Aalen and Johansen."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from manyarms.estimation import InputError, estimate

ROLES = {"outcome": "died", "treatment": "hospital", "duration": "days", "horizon": 30}


def transfers(n=6000, whole_days=True, slope=0.0, leaving=1e-9):
    """The hazard falls from onset, and hospital 0 gets most of its patients late."""
    rng = np.random.default_rng(0)
    hospital, x = rng.integers(4, size=n), rng.normal(size=n)
    death = 30 * (rng.exponential(size=n) / (0.4 * np.exp(slope * x))) ** 2
    came = (rng.random(n) < np.where(hospital == 0, 0.7, 0.1)) * rng.uniform(0, 10, n)
    times = np.array([death, rng.exponential(1 / leaving, n), came + rng.exponential(60, n)])
    days, ending = times.min(axis=0), times.argmin(axis=0)
    if whole_days:
        days, came = np.ceil(days), np.floor(came)
    frame = pd.DataFrame({"hospital": hospital, "x": x, "came": came, "days": days})
    return frame.assign(died=1 * (ending == 0), left=1 * (ending == 1))[days > came]


@pytest.mark.parametrize("whole_days, tolerance", [(True, 1e-6), (False, 2e-3)])
def test_with_no_covariates_it_is_the_truncated_kaplan_and_meier(whole_days, tolerance):
    frame = transfers(whole_days=whole_days)
    table = estimate(frame, **ROLES, entry="came", baseline=0.0).table
    for row, (_, own) in zip(table.itertuples(), frame.groupby("hospital"), strict=True):
        peer = SurvfuncRight(own["days"], own["died"], entry=own["came"])
        last = np.searchsorted(peer.surv_times, 30, "right") - 1
        assert row.unshrunk == pytest.approx(1 - peer.surv_prob[last], abs=tolerance)
        assert row.std_error == pytest.approx(peer.surv_prob_se[last], rel=0.1)
    assert estimate(frame, **ROLES, baseline=0.0).table["unshrunk"][0] < table["unshrunk"][0] - 0.05


def test_with_a_competing_event_it_is_the_truncated_aalen_and_johansen():
    frame = transfers(leaving=0.03)
    table = estimate(frame, **ROLES, entry="came", competing="left", baseline=0.0).table
    for ours, (_, own) in zip(table["unshrunk"], frame.groupby("hospital"), strict=True):
        risk, free = 0.0, 1.0
        for day in range(1, 31):
            at_risk = own[(own["came"] < day) & (day <= own["days"])]
            died, left = at_risk[at_risk["days"] == day][["died", "left"]].sum() / len(at_risk)
            risk, free = risk + free * died, free * (1 - died - left)
        assert ours == pytest.approx(risk, abs=1e-6)


def test_the_risk_is_of_everyone_at_onset_and_the_regression_is_coxs():
    frame = transfers(30_000, slope=1.2)
    frame = frame[(frame["came"] > 0) | (frame.index % 4 == 0)]
    table = estimate(frame, **ROLES, entry="came", covariates=["x"], baseline=0.0).table
    truth = -np.expm1(-0.4 * np.exp(1.2 * np.random.default_rng(1).normal(size=10**6))).mean()
    assert table["unshrunk"].mean() == pytest.approx(truth, abs=0.015)
    design = pd.get_dummies(frame["hospital"], drop_first=True, dtype=float).assign(x=frame["x"])
    died = frame["died"] * (frame["days"] <= 30)
    peer = PHReg(
        frame["days"].clip(upper=30), design.to_numpy(), died, entry=frame["came"] + 0.5
    ).fit()
    assert np.argsort(table["regression"]).tolist() == np.argsort([0, *peer.params[:3]]).tolist()


def test_a_number_is_a_landmark_and_those_who_miss_it_are_counted():
    frame = transfers().assign(came=0)
    ours, later = estimate(frame, **ROLES, entry=5), frame[frame["days"] > 5]
    theirs = estimate(later.assign(days=later["days"] - 5), **ROLES | {"horizon": 25})
    np.testing.assert_allclose(
        ours.table[["unshrunk", "ci_low"]], theirs.table[["unshrunk", "ci_low"]], atol=1e-9
    )
    assert ours.set_aside == {"an end that is not after its entry": len(frame) - len(later)}


@pytest.mark.parametrize(
    "options, said",
    [
        ({"entry": 30}, "before the horizon"),
        ({"entry": "came", "covariates": ["came"]}, "cannot be a covariate"),
        ({"entry": "came", "duration": None, "horizon": None}, "entry needs duration"),
    ],
)
def test_an_entry_that_makes_no_sense_is_refused(options, said):
    with pytest.raises(InputError, match=said):
        estimate(transfers(400), **ROLES | options)
