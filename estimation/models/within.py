"""The loss that outcome models minimise: each level has its own intercept."""

from dataclasses import dataclass

from manyarms.estimation.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.models.links import IDENTITY, Link


@dataclass(frozen=True)
class WithinLoss:
    """The link's loss of `score + intercept[level]`. Rows of weight 0 do not count."""

    outcome: Floats
    weight: Floats
    level: Ints
    levels: int
    link: Link = IDENTITY

    @property
    def ridge(self) -> float:
        """A level with no events would send its intercept to minus infinity."""
        return 1.0 if self.link.curved else 0.0

    def take(self, rows: Ints) -> "WithinLoss":
        outcome, weight, level = self.outcome[rows], self.weight[rows], self.level[rows]
        return WithinLoss(outcome, weight, level, self.levels, self.link)

    def sums(self, values: Floats) -> Floats:
        return group_sums(self.level, values, self.levels)

    def per_row(self, score: Floats) -> Floats:
        return self.weight * self.link.loss(self.outcome, score)

    def newton(self, score: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted residual (minus the gradient) and curvature at the full score."""
        if not self.link.curved:
            return self.weight * (self.outcome - score), self.weight
        mean = self.link.mean(score)
        return self.weight * (self.outcome - mean), self.weight * self.link.slope(mean)

    def intercept_step(self, residual: Floats, curvature: Floats, intercept: Floats) -> Floats:
        pull = self.sums(residual) - self.ridge * intercept
        return divide(pull, self.sums(curvature) + self.ridge)
