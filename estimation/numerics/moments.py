"""A weighted mean and spread that add over blocks of rows (Chan, Golub and LeVeque 1983)."""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.numerics.arrays import Floats


@dataclass(frozen=True)
class Moments:
    mass: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # about the mean

    @classmethod
    def of(cls, values: Floats, weight: Floats | None = None) -> "Moments":
        if not len(values):
            return cls()
        mean = float(np.average(values, weights=weight))
        gaps = values - mean
        if weight is None:
            return cls(len(values), mean, float(np.square(gaps, out=gaps).sum()))
        return cls(float(weight.sum()), mean, float(weight @ gaps**2))

    def __add__(self, other: "Moments") -> "Moments":
        mass, gap = self.mass + other.mass, other.mean - self.mean
        share = other.mass / (mass or 1)
        between = gap * gap * self.mass * share
        return Moments(mass, self.mean + gap * share, self.squares + other.squares + between)
