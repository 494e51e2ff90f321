"""Small seeded studies that cross the options, for telling whether a change moves any result."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

DRUGS, DOSES = [f"drug{j}" for j in range(6)], [f"dose{j}" for j in range(4)]
FAMILIES: dict[str, dict[str, Any]] = {
    "plain": {"outcome": "y"},
    "0/1": {"outcome": "event"},
    "counts": {"outcome": "count", "exposure": "days"},
    "trials": {"outcome": "passes", "trials": "tries"},
    "costs": {"outcome": "cost", "scale": "log"},
    "survival": {"outcome": "died", "duration": "time", "horizon": 1.0},
}
COMPETING = FAMILIES["survival"] | {"competing": "left"}
TWO_WAYS = {"cluster": "site", "second_cluster": "month"}
BANDS = {"on": "index", "cuts": [-1, 1], "labels": ["Low", "Usual", "High"]}
LEVELS: dict[str, dict[str, Any]] = {
    "default": {},
    "indirect": {"estimand": "indirect", "outcome_model": "linear"},
    "shared clusters": {"cluster": "site", "sample_weight": "weight", "outcome_model": "linear"},
}
PLAIN_LEVELS: dict[str, dict[str, Any]] = {
    "propensity": {"weighting": "propensity", "covariates": ["x", "z", "code"]},
    "ipw": {"score": "ipw", "weighting": "propensity", "baseline": "mean"},
    "plugin": {"score": "plugin", "method": "subset", "sparsity": 3},
    "own models": {"outcome_model": Ridge(), "propensity_model": LogisticRegression()},
    "paper": {"protocol": "paper", "level_weights": "equal"},
    "classes": {"cluster": "room", "method": "lasso", "sparsity": 1.0},
    "category": {"covariates": ["x", "z", "code"], "baseline": "level:3"},
    "category, 0/1": {"outcome": "event", "covariates": ["x", "code"], "baseline": 0.3},
    "category, indirect": {"covariates": ["x", "code"], "estimand": "indirect", "cluster": "site"},
    "missing": {"covariates": ["gappy", "z", "kind"]},
    "noisy": {"measurement_error": {"x": "error"}, "baseline": 0.0},
    "level covariates": {"level_covariates": ["sector", "x"], "parent": "district"},
    "from parent": {"parent": "district", "baseline": "parent"},
    "classmates": {"covariates": ["x", "peers"], "outcome_model": "linear"},
    "periods": {"period": "year", "cluster": "site", "outcome_model": "linear"},
    "periods, 0/1": {"outcome": "event", "period": "year", "control_outcome": "earlier"},
    "control": {"control_outcome": "earlier"},
    "ratios, named": {**FAMILIES["counts"], "scale": "log", "baseline": "level:3"},
    "large levels": {"treatment": "district", "covariates": ["x", "z", "kind"]},
    "small levels": {"treatment": "desk", "outcome_model": "linear"},
    "small levels, 0/1": {"outcome": "event", "treatment": "desk", "outcome_model": "linear"},
    "competing": COMPETING,
    "late entry": FAMILIES["survival"] | {"entry": "came"},
    "two ways": TWO_WAYS,
    "missing outcomes": {"outcome": "answer"},
    "diagnoses": {"covariates": ["x", "z", "diagnoses"]},
    "subgroups": {"subgroups": ["sex"], "parent": "district", "bands": BANDS},
    "subgroups, ratios": FAMILIES["counts"]
    | {"scale": "log", "subgroups": ["sex"], "cluster": "room"},
    "composite": {"by": "subject", "composite": "subject", "person_id": "person"},
    "similar": {"baseline": "similar", "level_covariates": ["x"]},
    "two arms": {"treatment": "drug0"},
    "edges": {"outcome": "stepped"},
}
VECTORS: dict[str, dict[str, Any]] = {
    "default": {},
    "0/1": FAMILIES["0/1"],
    "survival": FAMILIES["survival"],
    "ratios": {**FAMILIES["counts"], "scale": "log"},
    "costs": {**FAMILIES["costs"], "treatment": DRUGS + DOSES},
    "clusters": {"cluster": "site", "sample_weight": "weight", "covariates": ["x", "z", "code"]},
    "linear": {"outcome_model": "linear", "treatment": [*DRUGS, "kind"], "baseline": 0.0},
    "missing, noisy": {"covariates": ["gappy", "z"], "reliability": {"z": 0.8}},
    "density ratio": {"weighting": "ratio", "treatment": DRUGS[:2] + DOSES[:2]},
    "ipw": {"score": "ipw"},
    "own model": {"propensity_model": LogisticRegression(), "control_outcome": "earlier"},
    "paper": {"protocol": "paper", "treatment": DRUGS[:3]},
    "paper, doses": {"protocol": "paper", "treatment": DOSES},
    "indirect": {"estimand": "indirect"},
    "residual": {"weighting": "residual", "treatment": DRUGS + DOSES},
    "competing": COMPETING,
    "landmark": FAMILIES["survival"] | {"entry": 0.1},
    "two ways": TWO_WAYS,
    "missing outcomes": {"outcome": "answer"},
    "diagnoses": {"covariates": ["x", "z", "diagnoses"]},
    "a pair and a bend": {"outcome": "tangled", "treatment": DRUGS + DOSES},
    "edges": {"outcome": "stepped"},
}


def records(n: int = 3_000, k: int = 40) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.8, k)
    level, code, site = rng.choice(k, n, p=size / size.sum()), *rng.integers(60, size=(2, n))
    x, z = (rng.normal(size=(n, 2)) + 0.5 * rng.normal(size=(k, 2))[level]).T
    drugs = 1.0 * (rng.random((n, 6)) < expit(0.7 * x[:, None] - np.linspace(0, 5, 6)))
    doses = 0.4 * z[:, None] + rng.normal(size=(n, 4))
    risk = 0.6 * x + 0.3 * z**2 + 0.8 * (z > 0.5) - 0.8 + 0.4 * drugs[:, 0] + 0.2 * doses[:, 0]
    risk += (0.3 * rng.normal(size=(k, 2))[level] * np.c_[np.ones(n), 0.6 * x]).sum(axis=1)
    risk += 0.25 * rng.normal(size=60)[code] + 0.25 * rng.normal(size=60)[site]
    days, tries, rate = rng.uniform(1, 5, n), rng.integers(1, 12, n), np.exp(risk / 2)
    death, lost = rng.exponential(2 / rate), rng.exponential(2, n)
    lost = np.where(level == 0, np.minimum(lost, 0.3), lost)
    columns = {
        "y": risk + rng.gamma(3, 0.5, n),
        "event": 1 * (rng.random(n) < expit(risk - 1)),
        "count": rng.poisson(0.2 * days * rate * rng.gamma(2, 0.5, n)),
        "passes": rng.binomial(tries, expit(risk + 0.5 * rng.normal(size=n))),
        "cost": rate * rng.lognormal(0, 0.8, n) * (rng.random(n) < 0.7),
        "died": 1 * (death < lost),
        "time": np.minimum(death, lost),
        "earlier": 0.5 * x + 0.3 * risk + rng.normal(size=n),
        "gappy": np.where(rng.random(n) < 0.2, np.nan, x),
        "error": np.where(rng.random(n) < 0.1, np.nan, 0.3 + 0.1 * np.abs(x)),
        "peers": (np.bincount(level, x)[level] - x) / np.bincount(level)[level]
        + 0.02 * rng.normal(size=n),
        "kind": rng.choice(["a", "b", "c", None], n),
        "room": level * 5 + rng.integers(5, size=n),
        "desk": level * 20 + rng.integers(20, size=n),
        "year": rng.integers(2020, 2024, n),
        "weight": rng.uniform(0.3, 2, n),
    }
    codes = rng.integers(40, size=(n, 2))
    columns |= {
        "left": 1 * ((death >= lost) & (rng.random(n) < 0.4)),
        "came": columns["time"].clip(max=1) * rng.random(n) * (rng.random(n) < 0.3),
        "month": rng.integers(36, size=n),
        "answer": np.where(rng.random(n) < expit(x - 2 + 2 * (level == 1)), np.nan, columns["y"]),
        "diagnoses": [[f"D{code}" for code in sorted(set(each))] for each in codes],
        "sex": rng.choice(["f", "m"], n),
        "subject": np.tile(["maths", "reading"], n // 2),
        "person": np.arange(n) // 2,
        "stepped": columns["y"] + 3 * ((x > 0.3) & (z < 0.2)),
        "tangled": columns["y"] + drugs[:, 0] * drugs[:, 1] + 0.6 * np.abs(doses[:, 1]),
    }
    frame = pd.DataFrame(np.c_[drugs, doses, x, z], columns=[*DRUGS, *DOSES, "x", "z"])
    frame = frame.assign(**columns, level=level, site=site, days=days, tries=tries)
    return frame.assign(code=code.astype(str), sector=(level % 3).astype(str), district=level // 8)


def crossings() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each one's name, records and arguments to `estimate`."""
    frame = records()
    levels = {"outcome": "y", "treatment": "level", "covariates": ["x", "z"]}
    for family, its in FAMILIES.items():
        for name, options in LEVELS.items():
            yield f"levels, {family}, {name}", frame, levels | its | options
    for name, options in PLAIN_LEVELS.items():
        yield f"levels, {name}", frame, levels | options
    totals = frame.groupby("level", as_index=False)[["count", "days", "passes", "tries"]].sum()
    for family in ("counts", "trials"):
        yield f"totals, {family}", totals, {"treatment": "level", **FAMILIES[family]}
    for name, options in VECTORS.items():
        yield f"vector, {name}", frame, levels | {"treatment": DRUGS} | options
    rng = np.random.default_rng(1)
    for name, rows, given in (
        ("wide", 100, rng.normal(size=(100, 60))),
        ("rare", 3_000, 1.0 * (rng.random((3_000, 30)) < 0.02)),
    ):
        many = pd.DataFrame(given).add_prefix("a")
        some = pd.concat([frame[:rows], many], axis=1).assign(y=frame["y"][:rows] + many["a0"])
        yield f"vector, {name}", some, levels | {"treatment": list(many)}
