"""Keep estimates and intervals within what the outcome allows."""

from collections.abc import Mapping

import numpy as np

from manyarms.estimation.arrays import Floats

EFFECTS = (
    "effect",
    "effect_low",
    "effect_high",
    "unshrunk",
    "lasso",
    "subset",
    "bayes",
    "ci_low",
    "ci_high",
    "forecast",
    "other_periods",
)
PILE = 5  # rows that must share the least or greatest value to show that it ends the scale


def outcome_range(outcome: Floats) -> tuple[float, float]:
    """The least and the most that a mean of the outcome could be."""
    low, high = float(outcome.min()), float(outcome.max())
    if ((outcome == low) | (outcome == high)).all():
        return low, high
    if np.count_nonzero(outcome == low) < PILE:
        low = 0.0 if low >= 0 else -np.inf
    return low, high if np.count_nonzero(outcome == high) >= PILE else np.inf


def confine(
    columns: Mapping[str, np.ndarray], low: Floats | float, high: Floats | float
) -> dict[str, np.ndarray]:
    """Clip the columns that hold effects. Zero is always allowed, so the flags still agree."""
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    return {
        name: np.clip(values, low, high) if name in EFFECTS else values
        for name, values in columns.items()
    }
