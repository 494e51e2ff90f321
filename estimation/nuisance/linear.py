"""Generalised linear regression within levels, with an effect for each value of a category."""

from dataclasses import dataclass

import numpy as np

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.families.links import IDENTITY, Link
from manyarms.estimation.numerics.absorb import Absorber
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.numerics.matrices import Matrix, cross

LONGEST_STEP = 1.0  # of Newton's on a curved link, which can overshoot from further away
MOST_STEPS, SETTLED = 25, 1e-5  # the fit stops once a step gains less than this share of the loss
LEAST_RIDGE = 1e-3  # rows, which only decide what levels and categories could share either way
RIDGES = (0.1, 1e4)  # rows: from all but no shrinkage of a category, to all but leaving it out


@dataclass(frozen=True)
class WithinLoss:
    """The link's loss of `predictor + intercept[level]`. Rows of weight 0 do not count."""

    outcome: Floats
    weight: Floats
    level: Ints
    levels: int
    link: Link = IDENTITY

    @property
    def ridge(self) -> float:
        """The penalty on each coefficient, which under a curved link is a standard normal prior.

        Without it, a level with no events would send its intercept to minus infinity.
        """
        return 1.0 if self.link.curved else 0.0

    def take(self, rows: Ints) -> "WithinLoss":
        """Give the same loss on only some rows."""
        outcome, weight, level = self.outcome[rows], self.weight[rows], self.level[rows]
        return WithinLoss(outcome, weight, level, self.levels, self.link)

    def sums(self, values: Floats) -> Floats:
        """Add up the rows' values within each level."""
        return group_sums(self.level, values, self.levels)

    def total(self, predictor: Floats) -> float:
        """Give the weighted loss of a predictor, summed over the rows."""
        return float((self.weight * self.link.loss(self.outcome, predictor)).sum())

    def newton(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Give each row's weighted residual, which is minus the gradient, and its curvature."""
        if not self.link.curved:
            return self.weight * (self.outcome - predictor), self.weight
        mean = self.link.mean(predictor)
        return self.weight * (self.outcome - mean), self.weight * self.link.slope(mean)

    def intercept_step(self, residual: Floats, curvature: Floats, intercept: Floats) -> Floats:
        """Give one bounded Newton step for the levels' intercepts."""
        pull = self.sums(residual) - self.ridge * intercept
        step = divide(pull, self.sums(curvature) + self.ridge)
        return np.clip(step, -LONGEST_STEP, LONGEST_STEP) if self.link.curved else step


@dataclass(frozen=True)
class LinearFit:
    """A fitted linear predictor, with each level's intercept and each category's effects."""

    predictor: Floats  # (n,) for every row, trained on or not, without its level's intercept
    intercept: Floats  # (k,)
    category_effects: tuple[Floats, ...]  # (n,) each: the part of the predictor from one category


def fit_linear(
    covariates: Covariates, loss: WithinLoss, shrink: bool = True, components: Matrix | None = None
) -> LinearFit:
    """Fit the model by Newton's method with step halving. Squared loss takes one step.

    Shrunken category effects predict new rows better, and keep a curved link's fit finite.
    """
    blocks = [covariates.dense, *([] if components is None else [components])]
    factors = [loss.level, *covariates.categories]
    mean = loss.weight @ loss.outcome / loss.weight.sum()
    offset, information = float(loss.link.predictor(mean)), float(loss.link.slope(mean))
    rows = [_category_ridge(codes, loss) if shrink else LEAST_RIDGE for codes in factors[1:]]
    ridges = [loss.ridge, *(max(each * information, loss.ridge) for each in rows)]
    # The coefficients are each block's slopes, the intercepts, and each category's effects.
    widths = [*(block.shape[1] for block in blocks), *(int(codes.max()) + 1 for codes in factors)]
    penalty = np.repeat([*[loss.ridge] * len(blocks), *ridges], widths)

    def unpacked(coefficients: Floats) -> LinearFit:
        parts = np.split(coefficients, np.cumsum(widths)[:-1])
        intercept, *effects = parts[len(blocks) :]
        each = tuple(its[codes] for its, codes in zip(effects, factors[1:], strict=True))
        slopes = (block @ part for block, part in zip(blocks, parts, strict=False))
        return LinearFit(sum([*slopes, *each], np.array(offset)), intercept, each)

    def objective(coefficients: Floats) -> tuple[float, Floats]:
        fit = unpacked(coefficients)
        predictor = fit.predictor + fit.intercept[loss.level]
        return loss.total(predictor) + float(penalty @ coefficients**2) / 2, predictor

    coefficients, predictor = np.zeros(len(penalty)), np.full(len(loss.level), offset)
    before = loss.total(predictor) if loss.link.curved else 0.0
    for _ in range(MOST_STEPS):
        residual, curvature = loss.newton(predictor)
        absorber = Absorber(loss.level, covariates.categories, curvature, ridges)
        step = _newton_step(blocks, absorber, residual, loss.ridge, penalty * coefficients)
        if not loss.link.curved:
            return unpacked(step)
        while (after := objective(coefficients + step))[0] > before + 1e-9:
            step /= 2
        coefficients, predictor = coefficients + step, after[1]
        if before - after[0] < SETTLED * abs(before):
            break
        # What all levels share belongs in the offset, which has no penalty.
        intercept = unpacked(coefficients).intercept  # a view
        offset, before = offset + intercept.mean(), after[0]
        before -= loss.ridge * len(intercept) * intercept.mean() ** 2 / 2
        intercept -= intercept.mean()
    return unpacked(coefficients)


def _newton_step(
    blocks: list[Matrix], absorber: Absorber, residual: Floats, ridge: float, restraint: Floats
) -> Floats:
    """Solve for the slopes with the factors absorbed. `restraint` is the penalty's gradient."""
    curvature = absorber.weight
    gram = np.block([[cross(left, right, curvature) for right in blocks] for left in blocks])
    pull = [*(residual @ x for x in blocks), *(group_sums(x, residual) for x in absorber.factors)]
    of_slopes, of_effects = np.split(np.concatenate(pull) - restraint, [len(gram)])
    sums = np.hstack([absorber.sums(block) for block in blocks])
    squares = np.append(gram.diagonal(), residual @ residual / curvature.mean())
    solved = absorber.solve(np.column_stack([sums, of_effects]), squares)
    absorbed, lift = solved[:, :-1], solved[:, -1]
    values, vectors = np.linalg.eigh(gram + ridge * np.eye(len(gram)) - sums.T @ absorbed)
    # A direction that does not vary within the training levels gets no slope.
    give = divide(1, values * (values > 1e-9 * curvature.sum()))
    slopes = vectors @ (give * ((of_slopes - lift @ sums) @ vectors))
    return np.append(slopes, lift - absorbed @ slopes)


def _category_ridge(codes: Ints, loss: WithinLoss) -> float:
    """Give a category's penalty: the noise's variance over that between its values."""
    unit = loss.weight.sum() / np.count_nonzero(loss.weight) if loss.link.curved else 1.0
    weight = loss.weight / unit
    means = divide(loss.sums(weight * loss.outcome), loss.sums(weight))
    residual = loss.outcome - means[loss.level]
    mass, total = group_sums(codes, weight), weight.sum()
    between = divide(group_sums(codes, weight * residual) ** 2, mass).sum()
    seen = np.count_nonzero(mass)
    noise = (weight @ residual**2 - between) / max(total - seen, 1)
    signal = (between - seen * noise) / max(total - mass @ mass / total, 1)
    return unit * (float(np.clip(noise / signal, *RIDGES)) if signal > 0 else RIDGES[1])
