"""Records on which intervals are hard to get right, each with a known truth."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from manyarms.estimation.numerics.arrays import Floats, Ints
from manyarms.estimation.simulation.scenarios import Scenario, regimens, schools

Noise = Callable[[np.random.Generator, Ints], Floats]


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    options: dict[str, Any] = field(default_factory=dict)


def levels_of(case: Scenario) -> Ints:
    return case.truth.index.get_indexer(case.frame["school"])


def with_noise(seed: int, rows: int, noise: Noise, curved: bool = True) -> Case:
    case = schools(rows, 1000, curved=curved, seed=seed)
    score = case.mean + 0.7 * noise(np.random.default_rng([seed, 1]), levels_of(case))
    return Case(replace(case, frame=case.frame.assign(score=score)))


def unequal(rng: np.random.Generator, level: Ints) -> Floats:
    return rng.lognormal(0, 0.5, level.max() + 1)[level] * rng.standard_normal(len(level))


def heavy(rng: np.random.Generator, level: Ints) -> Floats:
    return rng.standard_t(3, len(level)) / np.sqrt(3)


def skewed(rng: np.random.Generator, level: Ints) -> Floats:
    return (rng.lognormal(0, 0.8, len(level)) - np.exp(0.32)) / 1.3


def events(seed: int, rows: int, levels: int, intercept: float, **options: Any) -> Case:
    """A logistic risk, which one level in twenty multiplies or divides by three or more."""
    case = schools(rows, levels, seed=seed)
    frame, level = case.frame, levels_of(case)
    risk = intercept + 0.7 * frame["prior"] + 0.3 * frame["income"] + 0.1 * frame["income"] ** 2
    shift = 2.5 * case.effect
    truth = shift.map({value: expit(risk + value).mean() for value in shift.unique()})
    mean = expit(risk.to_numpy() + shift.to_numpy()[level])
    died = np.random.default_rng([seed, 1]).random(rows) < mean
    return Case(
        replace(case, frame=frame.assign(score=1.0 * died), truth=truth, mean=mean), options
    )


def classrooms(seed: int) -> Case:
    """Classes of about twelve share a shock with a fifth of the noise's variance."""
    case, rng = schools(40_000, 500, seed=seed), np.random.default_rng([seed, 1])
    room = levels_of(case) * 1000 + case.frame.groupby("school").cumcount().to_numpy() // 12
    score = case.frame["score"] + rng.normal(0, 0.35, room.max() + 1)[room]
    return Case(replace(case, frame=case.frame.assign(score=score, room=room)), {"cluster": "room"})


def sampled(seed: int) -> Case:
    """Pupils with low prior scores are oversampled, and weighted back."""
    case = schools(120_000, 500, seed=seed)
    chance = np.where(case.frame["prior"] < 0, 0.6, 0.15)
    frame = case.frame.assign(weight=1 / chance)
    frame = frame[np.random.default_rng([seed, 1]).random(len(frame)) < chance]
    seen = case.truth.index.isin(frame["school"])
    sample = replace(case, frame=frame, truth=case.truth[seen], effect=case.effect[seen])
    return Case(sample, {"sample_weight": "weight"})


def indirect(base: Case) -> Case:
    """The true excess: each level's mean of E[Y|X, A] - E[Y|X] over its own people."""
    case, level = base.scenario, levels_of(base.scenario)
    pupils = case.frame[case.covariates].to_numpy()
    logits = pupils @ case.assignment.T + np.log(np.bincount(level))
    propensity = np.exp(logits - (case.assignment**2).sum(axis=1) / 2)
    propensity /= propensity.sum(axis=1, keepdims=True)
    if case.frame["score"].nunique() == 2:
        odds = (case.mean / (1 - case.mean) / np.exp(2.5 * case.effect.to_numpy())[level])[:, None]
        odds = odds * np.exp(2.5 * case.effect.to_numpy())
        means = odds / (1 + odds)
    else:
        means = np.broadcast_to(case.effect.to_numpy(), propensity.shape)
    gaps = means - (propensity * means).sum(axis=1, keepdims=True)
    excess = (propensity * gaps).sum(axis=0) / propensity.sum(axis=0)
    return Case(replace(case, truth=pd.Series(excess, case.truth.index)), {"estimand": "indirect"})


def drugs(seed: int, rows: int, components: int, noise: Noise) -> Case:
    case = regimens(rows, components, seed=seed)
    recovery = case.mean + noise(np.random.default_rng([seed, 1]), np.arange(rows))
    return Case(replace(case, frame=case.frame.assign(recovery=recovery)))


def repeat_visits(seed: int) -> Case:
    """Each patient comes five times, with the same drugs and a lasting shock."""
    case, rng = regimens(2_000, 100, seed=seed), np.random.default_rng([seed, 1])
    frame = case.frame.assign(patient=np.arange(2_000)).loc[np.repeat(np.arange(2_000), 5)]
    frame = frame.assign(recovery=frame["recovery"] + rng.standard_normal(len(frame)))
    return Case(replace(case, frame=frame), {"cluster": "patient"})


def rare_harm(seed: int) -> Case:
    case = regimens(20_000, 100, seed=seed)
    slope = case.truth.abs() / 20
    risk = 0.04 * expit(case.frame["severity"]) + case.frame[case.treatment] @ slope
    harmed = 1.0 * (np.random.default_rng([seed, 1]).random(len(risk)) < risk)
    return Case(replace(case, frame=case.frame.assign(recovery=harmed), truth=slope, effect=slope))


def normal(rng: np.random.Generator, level: Ints) -> Floats:
    return rng.standard_normal(len(level))


CASES: dict[str, Callable[[int], Case]] = {
    "Linear, equal noise, 20 rows a level": lambda seed: with_noise(seed, 20_000, normal, False),
    "The same, with a normal effect at every level": lambda seed: Case(
        schools(20_000, 1000, active=1, curved=False, seed=seed)
    ),
    "Curved, 100 rows a level": lambda seed: with_noise(seed, 100_000, normal),
    "4 rows a level": lambda seed: with_noise(seed, 4_000, normal),
    "Noise differs between levels": lambda seed: with_noise(seed, 20_000, unequal),
    "Heavy tails (t, 3 d.f.)": lambda seed: with_noise(seed, 20_000, heavy),
    "Heavy tails, 4 rows a level": lambda seed: with_noise(seed, 4_000, heavy),
    "Skewed noise (lognormal)": lambda seed: with_noise(seed, 20_000, skewed),
    "0/1, 30% events, 40 rows a level": lambda seed: events(seed, 20_000, 500, -1.1),
    "0/1, 3% events, 200 rows a level": lambda seed: events(seed, 100_000, 500, -4.1),
    "0/1, 3% events, 40 rows a level": lambda seed: events(seed, 20_000, 500, -4.1),
    "Clustered in classes": classrooms,
    "Sample weights": sampled,
    "Indirect, poor overlap": lambda seed: indirect(
        Case(schools(25_000, 500, curved=False, sorting=1.2, seed=seed))
    ),
    "Indirect, 0/1, 3% events": lambda seed: indirect(events(seed, 60_000, 300, -4.1)),
    "Vector, heavy tails": lambda seed: drugs(seed, 5_000, 200, heavy),
    "Vector, k > n": lambda seed: drugs(seed, 500, 600, normal),
    "Vector, clustered": repeat_visits,
    "Vector, rare 0/1": rare_harm,
}
