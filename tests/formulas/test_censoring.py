"""The pseudo-outcome for a risk under censoring, row by row (Robins and Rotnitzky 1992):

Y uncensored / G(T) + sum_t Q(t) (censored at t - at risk at t * hazard of censoring) / G(t)
"""

import numpy as np
import pytest
from formula_records import LEVELS, VECTOR, close, indicators, level_records, vector_records
from parts import sample_of
from scipy.optimize import minimize

from manyarms.estimation.families.plain import Ending
from manyarms.estimation.nuisance.censoring import _grid, with_pseudo_outcome
from manyarms.estimation.nuisance.hazards import Hazard, Incidence, RiskSets, fit_hazard


def risk_sets(time):
    return RiskSets.of(Ending(time, time < 0, time < 0, 0 * time))


def followed(frame, options=LEVELS, leaving=1.0, digits=9):
    """The sample before censoring is dealt with, its times, and who was censored before time 1."""
    rng = np.random.default_rng(6)
    level = frame["level"].to_numpy() if "level" in frame else np.ones(len(frame), int)
    death = rng.exponential(np.exp(-0.5 * frame["x"] + 0.5 * (level % 3)))
    lost = rng.exponential(np.exp(1.2 * frame["z"]) / leaving)
    lost = np.where(level == 0, np.minimum(lost, 0.4), lost)
    time = np.minimum(death, lost).clip(10**-digits, 1).round(digits)
    frame = frame.assign(died=1 * (death < lost.clip(max=1)))
    sample = sample_of(frame, **options | {"outcome": "died", "sample_weight": "weight"})
    return sample, time, (sample.outcome == 0) & (time < 1)


@pytest.mark.parametrize(
    "kind, n", [("levels", 300), ("levels", 80), ("vector", 400), ("vector", 180)]
)
def test_a_hazard_is_two_rounds_of_breslows_baseline_and_a_penalised_poisson_fit(kind, n):
    frame = level_records(n, 4) if kind == "levels" else vector_records(n)
    sample, time, _ = followed(frame, LEVELS if kind == "levels" else VECTOR)
    level, x = sample.levels.code if kind == "levels" else np.zeros(n, int), sample.covariates.dense
    event, weight, columns = (
        sample.outcome == 1,
        sample.weight,
        np.c_[x, (np.minimum(x**2, 16) - 1) / 5],
    )
    if kind == "vector" and event.sum() >= 90:
        columns = np.c_[columns, sample.components.standardised()]
    assert (event.sum() >= (40 if kind == "levels" else 90)) == (n > 200)
    design = np.c_[np.ones(n), indicators(level), columns if event.sum() >= 40 else x[:, :0]]

    def baseline(rate):
        at_risk = (time[:, None] <= time) @ (weight * rate)
        return (time[:, None] >= time) @ (weight * event / at_risk)

    def cost(slopes, exposure):
        loss = weight @ (exposure * np.exp(design @ slopes) - event * (design @ slopes))
        return loss + slopes[1:] @ slopes[1:] / 2

    rate = np.ones(n)
    for _ in range(2):
        rate = np.exp(design @ minimize(cost, np.zeros(design.shape[1]), baseline(rate)).x)
    ours = fit_hazard(sample, level, risk_sets(time), event)
    # The product's Newton steps stop early.
    close(ours.relative * ours.of_level[level] * ours.by(time), rate * baseline(rate), 5e-3)


def rounded(times):
    """Over 32 distinct times are grouped, half by their rank and half by their size."""
    if len(set(times)) <= 32:
        return times
    rank = np.array([np.mean(times < t) + np.mean(times == t) / 2 for t in times])
    group = np.floor(16 * (rank + (times - times.min()) / np.ptp(times)))
    return np.array([times[group == g].mean() for g in group])


@pytest.mark.parametrize("leaving, digits", [(1.3, 9), (3, 1)])
def test_each_rows_pseudo_outcome_and_its_added_variance(leaving, digits):
    sample, time, censored = followed(level_records(400, 5), leaving=leaving, digits=digits)
    level, weight, event = sample.levels.code, sample.weight, sample.outcome == 1
    events = fit_hazard(sample, level, risk_sets(time), event)
    relative = fit_hazard(sample, level, risk_sets(time), censored).relative
    until = np.where(event, time, np.inf)
    until[censored] = rounded(time[censored])
    exits = np.unique(until[censored])
    goes = censored[:, None] & (until[:, None] == exits)
    there = (until[:, None] > exits) | goes

    def staying(rows):
        return np.cumprod(1 - weight * rows @ goes / (weight * rows @ there).clip(1e-300))

    ends = np.full(5, np.inf)
    for a in range(5):
        ends[a] = exits[staying(level == a) < staying(True) / 10].min(initial=np.inf)
    goes = (goes & (exits <= ends[level, None])) | (there & (exits == ends[level, None]))
    there &= exits <= ends[level, None]

    rate, whole = events.relative * events.of_level[level], events.cumulative[-1]
    member, risk = indicators(level).T, 1 - np.exp(-rate * whole)
    mass, gone = member * weight @ there, member * weight @ goes
    usual = (member * weight * relative @ there + (mass == 0)) / np.where(mass, mass, 1)
    outcome, added = np.zeros((2, 400))
    for i, a in enumerate(level):
        later, power = 1 - np.exp(-rate[i] * (whole - events.by(exits))), relative[i] / usual[a]
        kept, share = 1.0, gone[a] / mass[a].clip(1e-300)
        for j in np.flatnonzero(there[i]):
            if goes[i, j]:
                outcome[i] += later[j] / kept
            else:
                stays = (1 - share[j]) ** min(power[j], 20)
                kept *= stays
                outcome[i] -= later[j] * (1 - stays) / kept
        outcome[i] += (event[i] and not goes[i].any()) / kept
        stays = (1 - gone[a] / (mass[a] + 1)) ** power.clip(max=5)
        added[i] = (1 - risk[i]) * later @ np.diff(1 / np.cumprod(stays).clip(1e-3), prepend=1)

    # Where follow-up ends early, the variance is at most that of carrying the hazard ratio over.
    seen, ratio = (
        member @ (rate * events.by(np.minimum(time, ends[level]))),
        np.log(events.of_level),
    )
    spread = np.cov(ratio, aweights=seen, ddof=0) - np.average(seen / (seen + 1) ** 2, weights=seen)
    assert spread > 0 and np.isfinite(ends[0]) and np.isinf(ends).any()
    for a in np.flatnonzero(np.isfinite(ends)):
        rows, unseen = level == a, 1 - events.by(ends[a]) / whole
        slope = weight[rows] @ (rate * whole * (1 - risk))[rows]
        carried = slope**2 / np.sum(weight[rows] ** 2) * (1 / seen[a] + unseen**2 * spread)
        added[rows] = np.clip(carried - risk * (1 - risk), 0, added)[rows]

    ours = with_pseudo_outcome(sample, Ending(time, censored, np.zeros(400, bool), 0 * time))
    close(ours.outcome, outcome, 1e-7)
    close(1 / ours.precision, 1 + added / (risk * (1 - risk)), 1e-7)
    assert list(ours.followed.share < 1) == list(np.isfinite(ends))
    reached = np.mean(time[~event] == 1)
    assert (reached < 0.2) == (leaving == 3) and reached < 0.4
    assert [x.code for x in ours.warnings] == ["few followed"] * (leaving == 3) + [
        "follow-up ends early"
    ]
    assert leaving != 3 or f"{reached:.1%}" in str(ours.warnings[0])


def test_a_time_of_censoring_that_stands_alone_is_not_rounded():
    """Or rounding would decide whether an event at that very time comes first."""
    lone = np.array([0.7, 1.1, 2.3, 3.3, 5.9])
    times = np.concatenate([np.linspace(0, 0.1, 200), np.repeat(lone, [3, 7, 3, 11, 3])])
    assert set(lone) <= set(_grid(times, 32)[0])


def test_under_two_hazards_the_incidence_is_the_exponentials():
    times, rates = np.array([0.5, 1.0, 2.0]), np.array([[0.2, 1.5], [0.7, 0.1]])
    first, second = (Hazard(each, np.ones(1), times, times) for each in rates)
    risk, free = np.array(list(Incidence(np.zeros(2, int), first, second).course(times))).swapaxes(
        0, 1
    )
    close(free, np.exp(-np.outer(times, rates.sum(axis=0))))
    close(risk, rates[0] / rates.sum(axis=0) * (1 - free))
