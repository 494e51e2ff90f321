"""The loss that outcome models minimise: each level has its own intercept."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from manyarms.estimation.arrays import Floats, Ints, divide, group_sums

WIDEST_LOGIT = 15.0


@dataclass(frozen=True)
class WithinLoss:
    """Squared or logistic loss of `score + intercept[level]`. Rows of weight 0 do not count."""

    outcome: Floats
    weight: Floats
    level: Ints
    levels: int
    logistic: bool

    @property
    def ridge(self) -> float:
        """A level with no events would send a logistic intercept to minus infinity."""
        return 1.0 if self.logistic else 0.0

    def take(self, rows: Ints) -> "WithinLoss":
        outcome, weight, level = self.outcome[rows], self.weight[rows], self.level[rows]
        return WithinLoss(outcome, weight, level, self.levels, self.logistic)

    def sums(self, values: Floats) -> Floats:
        return group_sums(self.level, values, self.levels)

    def per_row(self, score: Floats) -> Floats:
        if self.logistic:
            return self.weight * (np.logaddexp(0, score) - self.outcome * score)
        return self.weight * (self.outcome - score) ** 2 / 2

    def newton(self, score: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted residual (minus the gradient) and curvature at the full score."""
        if not self.logistic:
            return self.weight * (self.outcome - score), self.weight
        risk = probability(score)
        return self.weight * (self.outcome - risk), self.weight * risk * (1 - risk)

    def intercept_step(self, residual: Floats, curvature: Floats, intercept: Floats) -> Floats:
        pull = self.sums(residual) - self.ridge * intercept
        return divide(pull, self.sums(curvature) + self.ridge)


def probability(score: Floats) -> Floats:
    return expit(np.clip(score, -WIDEST_LOGIT, WIDEST_LOGIT))
