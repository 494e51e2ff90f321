"""Records with a known truth, in which the types of outcome meet the other options at random."""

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
    "size": ["many small", "medium", "few large"],
    "effects": ["none", "real", "varying"],
    "score": ["exact", "noisy"],
    "shape": ["linear", "curved", "threshold"],
    "clusters": ["none", "wards", "wards and months"],
    "rule": ["default", "a publisher's"],
    "weights": ["none", "sampling"],
}
SIZES = {"many small": (6_000, 300), "medium": (12_000, 80), "few large": (15_000, 12)}
DRUGS = 20
HORIZON, MONTHS = 30, 48


@dataclass(frozen=True)
class Design:
    frame: pd.DataFrame
    options: dict[str, Any]
    ingredients: dict[str, str]
    truth: pd.Series | None  # a level's mean outcome if everyone went there, or a drug's effect


def crossed_design(seed: int, **fixed: str) -> Design:
    rng = np.random.default_rng([seed, 14])
    chosen = {name: str(rng.choice(values)) for name, values in INGREDIENTS.items()} | fixed
    if chosen["outcome"] == "plain":
        chosen["scale"] = "difference"
    if chosen["treatment"] == "levels, indirect":  # whose truth is otherwise not known
        chosen["effects"] = "none"
    if chosen["shape"] == "threshold":  # on the true score, which a noisy one could not show
        chosen["score"] = "exact"
    is_vector, varies = chosen["treatment"].startswith("vector"), chosen["effects"] == "varying"
    n, k = SIZES[chosen["size"]]
    appeal = rng.gamma(3, size=k)
    level = rng.choice(k, n, p=np.sort(appeal)[::-1] / appeal.sum())
    ward = level * 40 + rng.integers(min(max(n // k // 8, 4), 40), size=n)
    severity = rng.normal(size=n) + 0.4 * rng.normal(size=k)[level]
    age = rng.normal(size=n) + 0.3 * rng.normal(size=k)[level]
    risk = 0.5 * severity + 0.3 * age
    if chosen["shape"] == "curved":
        risk += 0.4 * (age > 0.8) + 0.3 * np.tanh(2 * severity)
    risk += 0.3 * rng.normal(size=40 * k)[ward] * (chosen["clusters"] != "none")
    month, by_month = rng.integers(MONTHS, size=n), chosen["clusters"] == "wards and months"
    risk += by_month * 0.2 * rng.normal(size=MONTHS)[month]
    risk += by_month * 0.15 * rng.normal(size=(k, MONTHS))[level, month]
    referred = (0.8 * severity + 0.6 * age > 0.7) * (chosen["shape"] == "threshold")
    risk += 0.8 * referred
    # Each level's or drug's effect, and its slope on age. Four drugs have one.
    count = DRUGS if is_vector else k
    effect, slope = rng.normal(size=(2, count)) * [
        [0.3 * (chosen["effects"] != "none")],
        [0.25 * varies],
    ]
    given = np.eye(k, dtype=bool)[level]
    if is_vector:
        effect[4:] = slope[4:] = 0
        pull = 0.6 * severity + 0.5 * age + 1.2 * referred
        fashion = by_month * 0.4 * rng.normal(size=(MONTHS, DRUGS))[month]
        given = rng.random((n, DRUGS)) < expit(
            pull[:, None] + fashion + rng.uniform(-4.5, -1.5, DRUGS)
        )
    own = given @ effect + given @ slope * age

    frame = pd.DataFrame(
        {"level": level.astype(str), "ward": ward, "severity": severity, "age": age}
    )
    options: dict[str, Any] = {"outcome": "y", "treatment": "level", "scale": chosen["scale"]}
    options["covariates"] = ["severity", "age"]
    if chosen["rule"] != "default":
        options |= {"flag_by": "p_value", "alpha": 0.01}
        if chosen["outcome"] in ("counts", "trials") and not is_vector:
            options["overdispersion"] = False  # and the records then have none
    size = _add_outcome(frame, options, chosen["outcome"], risk + own, level, rng)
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

    def true_value(j: int) -> float:
        its = effect[j] + slope[j] * age
        if not is_vector:
            return np.average(_mean(chosen["outcome"], risk + its), weights=size)
        without, whom = risk + own - given[:, j] * its, given[:, j] if "estimand" in options else 1
        on, off = (
            np.average(_mean(chosen["outcome"], x), weights=size * whom)
            for x in (without + its, without)
        )
        return np.log(on / off) if chosen["scale"] == "log" else on - off

    labels = options["treatment"] if is_vector else np.arange(k).astype(str)
    truth = pd.Series([true_value(j) for j in range(count)], labels)
    return Design(frame, options, chosen, None if chosen["effects"] == "none" else truth)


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
