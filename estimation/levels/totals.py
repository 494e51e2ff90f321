"""Levels that are one row each, as in a published table of hospitals."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from manyarms.estimation.arrays import Floats, divide
from manyarms.estimation.inference.usual import Usual
from manyarms.estimation.levels.baseline import Baseline
from manyarms.estimation.levels.errors import errors_from
from manyarms.estimation.levels.scores import LevelScores
from manyarms.estimation.models.links import Link

FEWEST_LEVELS = 10  # fewer cannot show what is usual
TELLING = 1 / 3  # variance over squared mean, which is that of three expected events
EDGE = -ndtri(0.1)  # the wildest tenth on each side is pulled in, so that it cannot hide itself
USUAL_SQUARE = 0.678  # the mean square of a standard normal that is pulled in like that
EFFICIENCY = 0.63  # of the variance that this gives, beside that from all the squares


def with_usual_spread(
    baseline: Baseline, scores: LevelScores, link: Link
) -> tuple[Baseline, float]:
    """Add the spread between ordinary levels to each one's error (Spiegelhalter).

    Nothing else can show overdispersion. Also return that spread, as a share of the baseline.
    """
    centre = np.abs(baseline.value + scores.columns.get("expected", 0.0))
    telling = scores.null_variance < TELLING * centre**2
    telling |= telling.sum() < FEWEST_LEVELS

    def widened(spread: float) -> Baseline:
        usual = Usual(link, spread, EFFICIENCY * telling.sum()) if spread else None
        return replace(baseline, usual=usual)

    def excess(spread: float) -> float:
        errors = errors_from(widened(spread), scores)
        z = (-ndtri(np.clip(errors.p_values(), 1e-300, 1) / 2) * np.sign(errors.effect))[telling]
        return float(np.mean(np.minimum(np.abs(z - np.median(z)), EDGE) ** 2)) - USUAL_SQUARE

    if len(centre) < FEWEST_LEVELS or excess(0) <= 0:
        return baseline, 0.0
    widest = next((each for each in (0.25, 0.5, 1, 2, 4) if excess(each) < 0), None)
    spread = 4.0 if widest is None else float(brentq(excess, 0, widest, xtol=1e-4))
    return widened(spread), spread * float(divide(link.slope(centre).sum(), centre.sum()))


def split_totals(parts: int, mass: Floats, variance: Floats, seed: int) -> tuple[Floats, Floats]:
    """(parts, k) weights and weighted deviations, as if each total came in independent parts."""
    noise = np.random.default_rng(seed).normal(size=(parts, len(mass)))
    deviation = (noise - noise.mean(axis=0)) * np.sqrt(parts * variance)
    return np.tile(mass / parts, (parts, 1)), mass / parts * deviation
