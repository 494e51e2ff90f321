"""Records with a known truth, in which the types of outcome meet the other options at random."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from manyarms.estimation.numerics.arrays import Floats

INGREDIENTS = {
    "outcome": ["plain", "0/1", "counts", "trials", "survival", "competing", "costs", "rare costs"],
    "scale": ["difference", "log"],
    "treatment": [
        "levels",
        "levels, indirect",
        "levels, named baseline",
        "vector",
        "vector, indirect",
    ],
    "size": ["many small", "medium", "few large", "two or three"],
    "effects": ["none", "real", "by age", "by a threshold", "by clinic", "a pair"],
    "drugs": ["apart", "correlated"],
    "missing outcomes": ["none", "of the old"],
    "tables": ["none", "subgroups and parents", "composite"],
    "score": ["exact", "noisy"],
    "shape": ["linear", "curved", "threshold"],
    "clusters": ["none", "wards", "wards and months"],
    "rule": ["default", "a publisher's"],
    "weights": ["none", "sampling"],
}
SIZES = {
    "many small": (6_000, 300),
    "medium": (12_000, 80),
    "few large": (15_000, 12),
    "two or three": (4_000, 3),
}
DRUGS, WORKING = 20, 4
HORIZON, MONTHS, CLINICS = 30, 48, 25
PAIR_EFFECT = 0.6  # of the first two drugs together, beyond their own


@dataclass(frozen=True)
class Design:
    frame: pd.DataFrame
    options: dict[str, Any]
    ingredients: dict[str, str]
    # Gives each level's mean outcome if all of some rows went there, or each drug's effect on them.
    truth: Callable[[pd.DataFrame], pd.Series]


def choose_ingredients(rng: np.random.Generator, fixed: dict[str, str]) -> dict[str, str]:
    """Draw each ingredient, and replace those that make no sense together."""
    chosen = {name: str(rng.choice(values)) for name, values in INGREDIENTS.items()}
    chosen["effects"] = "none" if rng.random() < 0.25 else chosen["effects"]
    chosen |= fixed
    if chosen["outcome"] == "plain":
        chosen["scale"] = "difference"
    if chosen["outcome"] in ("survival", "competing"):  # whose outcomes are censored instead
        chosen["missing outcomes"] = "none"
    if chosen["treatment"].startswith("vector"):
        chosen["tables"] = "none"
    else:
        chosen["drugs"] = "apart"
        chosen["effects"] = chosen["effects"].replace("a pair", "real")
    if chosen["treatment"] == "levels, indirect":  # whose truth is otherwise not known
        chosen["effects"] = "none"
    if chosen["shape"] == "threshold":  # on the true score, which a noisy one could not show
        chosen["score"] = "exact"
    return chosen


def crossed_design(seed: int, **fixed: str) -> Design:
    rng = np.random.default_rng([seed, 14])
    chosen = choose_ingredients(rng, fixed)
    is_vector, effects = chosen["treatment"].startswith("vector"), chosen["effects"]
    n, k = SIZES[chosen["size"]]
    if chosen["size"] == "two or three":
        k -= rng.integers(2)
    appeal = rng.gamma(3, size=k)
    level = rng.choice(k, n, p=np.sort(appeal)[::-1] / appeal.sum())
    ward = level * 40 + rng.integers(min(max(n // k // 8, 4), 40), size=n)
    severity = rng.normal(size=n) + 0.4 * rng.normal(size=k)[level]
    age = rng.normal(size=n) + 0.3 * rng.normal(size=k)[level]
    clinic = rng.integers(CLINICS, size=n)
    risk = 0.5 * severity + 0.3 * age
    if chosen["shape"] == "curved":
        risk += 0.4 * (age > 0.8) + 0.3 * np.tanh(2 * severity)
    if chosen["clusters"] != "none":
        risk += 0.3 * rng.normal(size=40 * k)[ward]
    if chosen["tables"] == "composite":  # what a person brings to both subjects
        risk += 0.5 * rng.normal(size=n)
    month, by_month = rng.integers(MONTHS, size=n), chosen["clusters"] == "wards and months"
    if by_month:
        risk += 0.2 * rng.normal(size=MONTHS)[month]
        risk += 0.15 * rng.normal(size=(k, MONTHS))[level, month]
    referred = (0.8 * severity + 0.6 * age > 0.7) * (chosen["shape"] == "threshold")
    risk += 0.8 * referred

    # Each level's or drug's effect, and its slope on whatever the effects vary with.
    modifier = {
        "by age": age,
        "by a threshold": 2.0 * (age > 0.8),
        "by clinic": rng.normal(size=CLINICS)[clinic],
    }.get(effects, np.zeros(n))
    count = DRUGS if is_vector else k
    effect = rng.normal(0, 0 if effects == "none" else 0.3, count)
    slope, given = rng.normal(0, 0.25, count), np.eye(k, dtype=bool)[level]
    if is_vector:
        effect[WORKING:] = slope[WORKING:] = 0
        pull = 0.6 * severity + 0.5 * age + 1.2 * referred
        pull += 0.6 * modifier if effects == "by clinic" else 0
        pull += 1.5 * rng.normal(size=n) if chosen["drugs"] == "correlated" else 0
        fashion = by_month * 0.4 * rng.normal(size=(MONTHS, DRUGS))[month]
        usual = rng.uniform(-4.5, -1.5, DRUGS)
        usual[:2] = -1.2 if effects == "a pair" else usual[:2]
        given = rng.random((n, DRUGS)) < expit(pull[:, None] + fashion + usual)

    def score(taken: np.ndarray) -> Floats:
        together = PAIR_EFFECT * taken[:, 0] * taken[:, 1] if effects == "a pair" else 0
        return risk + taken @ effect + taken @ slope * modifier + together

    frame = pd.DataFrame(
        {"level": level.astype(str), "ward": ward, "severity": severity, "age": age}
    )
    options: dict[str, Any] = {"outcome": "y", "treatment": "level", "scale": chosen["scale"]}
    options["covariates"] = ["severity", "age"]
    if effects == "by clinic":
        frame["clinic"] = [f"clinic {each}" for each in clinic]
        options["covariates"].append("clinic")
    if chosen["rule"] != "default":
        options |= {"flag_by": "p_value", "alpha": 0.01}
        if chosen["outcome"] in ("counts", "trials") and not is_vector:
            options["overdispersion"] = False  # and the records then have none
    size = _add_outcome(frame, options, chosen["outcome"], score(given), level, rng)
    if chosen["score"] == "noisy":
        frame["error"] = 0.3 + 0.12 * np.abs(severity)
        frame["severity"] += frame["error"] * rng.normal(size=n)
        options["measurement_error"] = {"severity": "error"}
    if chosen["clusters"] != "none":
        options["cluster"] = "ward"
    if by_month:
        frame["month"], options["second_cluster"] = month, "month"
    if chosen["weights"] == "sampling":
        frame["weight"], options["sample_weight"] = rng.lognormal(0, 0.4, n), "weight"
        size = size * frame["weight"].to_numpy()
    options |= {"estimand": "indirect"} if chosen["treatment"].endswith("indirect") else {}
    options |= {"baseline": "level:0"} if chosen["treatment"].endswith("baseline") else {}
    if is_vector:
        options["treatment"] = [f"drug {j}" for j in range(DRUGS)]
        frame[options["treatment"]] = given
    if chosen["tables"] != "none":
        options.setdefault("baseline", "mean")  # whose truth is known for any kind of people
    if chosen["tables"] == "subgroups and parents":
        frame["older"] = np.where(age + rng.normal(size=n) > 0.5, "yes", "no")
        frame["district"] = level // 5
        options |= {"subgroups": ["older"], "parent": "district"}
    frame["mass"] = size
    if chosen["tables"] == "composite":
        frame["person"], second = np.arange(n), frame.drop(columns="size", errors="ignore")
        second["mass"] = _add_outcome(second, options, chosen["outcome"], score(given), level, rng)
        second["mass"] *= frame.get("weight", 1)
        both = [frame.assign(subject="first"), second.assign(person=np.arange(n), subject="second")]
        frame = pd.concat(both)
        options |= {"by": ["subject"], "composite": "subject", "person_id": "person"}
    if chosen["missing outcomes"] != "none":
        is_lost = rng.random(len(frame)) < expit(frame["age"].to_numpy() - 2.2)
        frame["y"] = np.where(is_lost, np.nan, frame["y"])

    def truth(rows: pd.DataFrame) -> pd.Series:
        at = rows.index.to_numpy()

        def mean_outcome(taken: np.ndarray, among: Floats | float = 1.0) -> float:
            return np.average(_mean(chosen["outcome"], taken)[at], weights=rows["mass"] * among)

        if not is_vector:
            means = [mean_outcome(risk + effect[j] + slope[j] * modifier) for j in range(k)]
            return pd.Series(means, np.arange(k).astype(str))
        values = []
        for j in range(DRUGS):
            whom, is_own = given[at, j] if "estimand" in options else 1.0, np.arange(DRUGS) == j
            on, off = (mean_outcome(score(x), whom) for x in (given | is_own, given & ~is_own))
            values.append(np.log(on / off) if chosen["scale"] == "log" else on - off)
        return pd.Series(values, options["treatment"])

    return Design(frame, options, chosen, truth)


def _mean(outcome: str, score: Floats) -> Floats:
    if outcome in ("0/1", "trials"):
        return expit(score - 1.5)
    if outcome == "survival":
        return -np.expm1(-np.exp(score - 1.5))
    if outcome == "competing":
        dying, leaving = np.exp(score - 1.5), np.exp(0.3 - 0.4 * score)
        return dying / (dying + leaving) * -np.expm1(-dying - leaving)
    return {"plain": score, "counts": np.exp(score - 3)}.get(outcome, np.exp(score + 6))


def _add_outcome(
    frame: pd.DataFrame,
    options: dict[str, Any],
    outcome: str,
    score: Floats,
    level: np.ndarray,
    rng: np.random.Generator,
) -> Floats:
    """Also return each row's size."""
    n, mean = len(score), _mean(outcome, score)
    habit = rng.normal(size=level.max() + 1)[level]  # of keeping patients long, or losing them
    size = np.ceil(rng.lognormal(1.5 + 0.3 * habit + 0.2 * frame["severity"].to_numpy(), 0.7))
    frail = options.get("overdispersion", True)
    if outcome == "counts":
        frame["y"] = rng.poisson(size * mean * (rng.gamma(2, 0.5, n) if frail else 1))
    elif outcome == "trials":
        frame["y"] = rng.binomial(
            size.astype(int), rng.beta(9 * mean, 9 * (1 - mean)) if frail else mean
        )
    elif outcome in ("survival", "competing"):
        ends = HORIZON * (rng.exponential(size=n) / np.exp(score - 1.5)) ** 0.7
        leaves = HORIZON * rng.exponential(size=n) / np.exp(0.4 * frame["age"] + 0.5 * habit - 1)
        frame["y"], frame["days"] = 1.0 * (ends <= leaves), np.minimum(ends, leaves)
        options |= {"duration": "days", "horizon": HORIZON}
        if outcome == "competing":
            other = HORIZON * (rng.exponential(size=n) / np.exp(0.3 - 0.4 * score)) ** 0.7
            frame["left"], options["competing"] = 1.0 * (other < frame["days"]), "left"
            frame["y"], frame["days"] = (
                frame["y"] * (1 - frame["left"]),
                np.minimum(frame["days"], other),
            )
    elif outcome.endswith("costs"):
        share = 0.8 if outcome == "costs" else 0.2
        frame["y"] = mean * rng.lognormal(-0.5, 1, n) * (rng.random(n) < share) / share
    else:
        frame["y"] = 1.0 * (rng.random(n) < mean) if outcome == "0/1" else mean + rng.normal(size=n)
    if outcome not in ("counts", "trials"):
        return np.ones(n)
    frame["size"], options["exposure" if outcome == "counts" else "trials"] = size, "size"
    return size
