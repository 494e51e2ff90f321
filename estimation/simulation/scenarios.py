"""Simulated records with a known truth, for the demos, the tests and the benchmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from manyarms.estimation.numerics.arrays import Floats, row_blocks

PUPIL_COVARIATES = ["prior", "attendance", "income", "age", "travel", "siblings", "height", "moves"]
PATIENT_COVARIATES = ["severity", "age", "weight", "pressure", "visits", "income"]
# A root of three variables' correlations of 0.5. It is written out because two eigenvalues tie, so
# that a computed root, and with it a seed's records, would differ between processors.
CASE_MIX_ROOT = np.array([[-1, -1, -1], [2, -1, -1], [0, -1, 1]]) / np.sqrt([[1.5], [12.0], [4.0]])


@dataclass(frozen=True)
class Scenario:
    """Simulated records, with the roles of their columns and the truth about their treatments."""

    frame: pd.DataFrame
    outcome: str
    treatment: str | list[str]
    covariates: list[str]
    truth: pd.Series  # by label: E[Y^a] for levels, the slope for components
    effect: pd.Series  # by label: the same, less what an ordinary level would give
    mean: Floats  # (n,) E[Y | X, A]
    # Levels: (k, p) mean covariates of each. Vectors: (n, k) E[A|X].
    assignment: Floats


def schools(
    rows: int = 50_000,
    levels: int = 500,
    *,
    active: float = 0.05,
    curved: bool = True,
    sorting: float = 0.45,
    seed: int = 0,
) -> Scenario:
    """Simulate pupils who sort into schools of unequal size by prior score, attendance and income.

    A share `active` of the schools has an effect. If `curved`, scores are not linear in the
    covariates and each school has its own slope on the prior score.
    """
    rng = np.random.default_rng(seed)
    appeal = rng.gamma(3.0, size=levels)
    school = rng.choice(levels, rows, p=appeal / appeal.sum())
    case_mix = np.zeros((levels, len(PUPIL_COVARIATES)))
    case_mix[:, :3] = sorting * rng.standard_normal((levels, 3)) @ CASE_MIX_ROOT
    pupils = rng.standard_normal((rows, len(PUPIL_COVARIATES)))
    pupils += case_mix[school]
    prior, attendance, income, age = pupils.T[:4]

    if active == 1:
        effect = rng.normal(0.12 * case_mix[:, 2], 0.2)
    else:
        effect = rng.uniform(0.3, 0.7, levels) * rng.choice([-1, 1], levels)
        effect *= rng.permutation(levels) < round(active * levels)
    mean = 0.65 * prior + 0.25 * attendance + 0.15 * income + 0.15 * age
    if curved:
        mean += 0.5 * np.tanh(2 * attendance) + 0.18 * income**2 - 0.15 * prior * income
    truth = mean.mean() + effect
    mean += effect[school] + curved * rng.normal(0, 0.15, levels)[school] * (prior - prior.mean())

    labels = pd.Index([f"school {number + 1}" for number in range(levels)])
    frame = pd.DataFrame(pupils, columns=PUPIL_COVARIATES)
    frame = frame.assign(school=labels[school], score=mean + rng.normal(0, 0.7, rows))
    seen = np.bincount(school, minlength=levels) > 0
    truth, effect = (pd.Series(values, labels)[seen] for values in (truth, effect))
    return Scenario(frame, "score", "school", PUPIL_COVARIATES, truth, effect, mean, case_mix[seen])


def true_propensity(case: Scenario) -> Floats:
    """Give pi_A(X) in `schools`, where each school's pupils are normal around its case mix."""
    level = case.truth.index.get_indexer(case.frame[case.treatment])
    pupils, case_mix = case.frame[case.covariates].to_numpy(), case.assignment
    offset = np.log(np.bincount(level)) - (case_mix**2).sum(axis=1) / 2
    propensity = np.empty(len(level))
    for rows in row_blocks(len(level), len(case_mix)):
        logits = pupils[rows] @ case_mix.T + offset
        own = logits[np.arange(len(logits)), level[rows]]
        propensity[rows] = np.exp(own - logsumexp(logits, axis=1))
    return propensity


def prescriptions(rows: int, drugs: int, seed: int = 0) -> tuple[Scenario, pd.DataFrame]:
    """Simulate patients, and a row for each drug that one takes. Each drug is taken by 1% to 2%.

    Ten drugs change recovery, and a third of all drugs go more often to sicker patients. The
    scenario's frame has no column for a drug: those come from the second table.
    """
    rng = np.random.default_rng(seed)
    patients = rng.standard_normal((rows, len(PATIENT_COVARIATES)))
    severity, age = patients.T[:2]
    need = np.cumsum(expit(severity + 0.4 * age - 1))
    takers = []
    for count in rng.binomial(rows, rng.uniform(0.01, 0.02, drugs)):
        draws = rng.random(count)
        is_targeted = rng.random() < 1 / 3
        chosen = np.searchsorted(need, draws * need[-1]) if is_targeted else draws * rows
        takers.append(np.unique(chosen.astype(np.int32)))
    slope = rng.uniform(0.3, 0.6, drugs) * rng.choice([-1, 1], drugs)
    slope *= rng.permutation(drugs) < 10
    patient, drug = np.concatenate(takers), np.repeat(np.arange(drugs), list(map(len, takers)))
    mean = np.bincount(patient, slope[drug], rows) + _untreated(severity, age)

    names = [f"drug_{number + 1}" for number in range(drugs)]
    frame = pd.DataFrame(patients, columns=PATIENT_COVARIATES)
    frame = frame.assign(patient=np.arange(rows), recovery=mean + rng.standard_normal(rows))
    long = pd.DataFrame({"patient": patient, "drug": pd.Categorical.from_codes(drug, names)})
    truth, unknown = pd.Series(slope, names), np.empty((rows, 0))
    return Scenario(frame, "recovery", names, PATIENT_COVARIATES, truth, truth, mean, unknown), long


def _untreated(severity: Floats, age: Floats) -> Floats:
    return -0.8 * severity - 0.4 * np.logaddexp(0, 2 * severity) - 0.3 * age**2


def regimens(
    rows: int = 10_000, components: int = 200, *, binary: bool = True, seed: int = 0
) -> Scenario:
    """Simulate patients on many drugs: six change recovery, and a third go to the sicker."""
    rng = np.random.default_rng(seed)
    patients = rng.standard_normal((rows, len(PATIENT_COVARIATES)))
    severity, age = patients.T[:2]
    targeted = rng.random(components) < 1 / 3
    expected = np.outer(severity + 0.4 * age, targeted * rng.uniform(0.2, 0.7, components))
    if binary:
        expected = expit(expected + rng.uniform(-2.5, -0.5, components))
        given = (rng.random(expected.shape) < expected).astype(np.int8)
    else:
        given = expected + rng.standard_normal(expected.shape)

    slope = np.zeros(components)
    working = rng.choice(components, min(6, components), replace=False)
    slope[working] = rng.uniform(0.3, 0.6, len(working)) * rng.choice([-1, 1], len(working))
    slope *= 1 if binary else 0.4
    mean = given @ slope + _untreated(severity, age)

    names = [f"{'drug' if binary else 'dose'}_{number + 1}" for number in range(components)]
    parts = [pd.DataFrame(patients, columns=PATIENT_COVARIATES), pd.DataFrame(given, columns=names)]
    frame = pd.concat(parts, axis=1).assign(recovery=mean + rng.standard_normal(rows))
    truth = pd.Series(slope, names)
    return Scenario(frame, "recovery", names, PATIENT_COVARIATES, truth, truth, mean, expected)
