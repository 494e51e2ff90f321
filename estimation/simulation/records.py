"""Simulated records in the shape that agencies hold them, for the demos."""

import numpy as np
import pandas as pd


def pupils_by_year(schools: int = 150, years: int = 5, seed: int = 0) -> pd.DataFrame:
    """Simulate pupils who sort on ability, which a prior test shows noisily, over some years."""
    rng = np.random.default_rng(seed)
    drift = rng.normal(size=(schools, years))
    for t in range(1, years):
        drift[:, t] = 0.7 * drift[:, t - 1] + np.sqrt(1 - 0.7**2) * drift[:, t]
    effect = 2.4 * rng.normal(size=(schools, 1)) + 2 * drift + rng.normal(size=drift.shape)
    size = rng.poisson(rng.gamma(3, 12, (schools, 1)) + 5, drift.shape)
    size *= rng.random(drift.shape) > 0.05  # a school may miss a year
    school, year = np.divmod(np.repeat(np.arange(size.size), size.ravel()), years)
    ability = 20 * (rng.normal(size=len(year)) + 0.5 * rng.normal(size=schools)[school])
    poor = rng.normal(size=len(year)) > 0.6 + ability / 50
    error = np.round(6 + np.abs(ability) / 10, 1)
    score = 500 + 0.85 * ability - 2 * poor + effect[school, year] + 9 * rng.normal(size=len(year))
    columns = {
        "school": [f"school {number + 1}" for number in school],
        "year": 2020 + year,
        "prior": np.round(480 + ability + error * rng.normal(size=len(year))),
        "prior_error": error,
        "poor": poor,
        "score": np.round(score),
    }
    return pd.DataFrame(columns)


def hospital_stays(stays: int = 60_000, hospitals: int = 200, seed: int = 0) -> pd.DataFrame:
    """Simulate stays, in which sicker patients stay longer and go to certain hospitals.

    One hospital in ten differs from the rest.
    """
    rng = np.random.default_rng(seed)
    appeal = rng.gamma(2, size=hospitals)
    hospital = rng.choice(hospitals, stays, p=appeal / appeal.sum())
    severity = rng.normal(size=stays) + 0.4 * rng.normal(size=hospitals)[hospital]
    age = np.round(np.clip(65 + 14 * rng.normal(size=stays), 18, 100))
    days = np.ceil(rng.lognormal(1.7 + 0.3 * severity, 0.7))
    ratio = np.exp(0.6 * rng.normal(size=hospitals) * (rng.random(hospitals) < 0.1))
    rate = 0.012 * np.exp(0.5 * severity + 0.015 * (age - 65)) * ratio[hospital]
    columns = {
        "hospital": [f"hospital {number + 1}" for number in hospital],
        "age": age,
        "severity": np.round(severity, 2),
        "days": days,
        "infections": rng.poisson(days * rate * rng.gamma(2, 0.5, stays)),
    }
    return pd.DataFrame(columns)
