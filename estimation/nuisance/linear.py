"""Generalised linear regression within levels, with an effect for each value of a category."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from manyarms.estimation.data.covariates import Covariates
from manyarms.estimation.families.links import IDENTITY, Link
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums, summing_matrix
from manyarms.estimation.numerics.matrices import Matrix, cross, dense

LONGEST_STEP = 1.0  # of Newton's on a curved link, which can overshoot from further away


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
        """A level with no events would send its intercept to minus infinity."""
        return 1.0 if self.link.curved else 0.0

    def take(self, rows: Ints) -> "WithinLoss":
        outcome, weight, level = self.outcome[rows], self.weight[rows], self.level[rows]
        return WithinLoss(outcome, weight, level, self.levels, self.link)

    def sums(self, values: Floats) -> Floats:
        return group_sums(self.level, values, self.levels)

    def total(self, predictor: Floats) -> float:
        return float((self.weight * self.link.loss(self.outcome, predictor)).sum())

    def newton(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted residual (minus the gradient) and curvature at the full predictor."""
        if not self.link.curved:
            return self.weight * (self.outcome - predictor), self.weight
        mean = self.link.mean(predictor)
        return self.weight * (self.outcome - mean), self.weight * self.link.slope(mean)

    def intercept_step(self, residual: Floats, curvature: Floats, intercept: Floats) -> Floats:
        pull = self.sums(residual) - self.ridge * intercept
        step = divide(pull, self.sums(curvature) + self.ridge)
        return np.clip(step, -LONGEST_STEP, LONGEST_STEP) if self.link.curved else step


@dataclass(frozen=True)
class LinearFit:
    predictor: Floats  # (n,) for every row, trained on or not, without its level's intercept
    intercept: Floats  # (k,)
    category_effects: tuple[Floats, ...]  # (n,) each: the part of the predictor from one category


class _Design:
    """The dense columns and components, then an indicator for each value of each category."""

    def __init__(self, covariates: Covariates, components: Matrix | None) -> None:
        self.blocks: list[Matrix] = [covariates.dense]
        self.blocks += [] if components is None else [components]
        self.categories = covariates.categories
        self._ends = np.cumsum([block.shape[1] for block in self.blocks])
        self.widths = [self._ends[-1], *(int(codes.max()) + 1 for codes in self.categories)]

    def category_effects(self, slope: Floats) -> tuple[Floats, ...]:
        parts = np.split(slope, np.cumsum(self.widths)[:-1])[1:]
        return tuple(part[codes] for part, codes in zip(parts, self.categories, strict=True))

    def times(self, slope: Floats) -> Floats:
        parts = zip(self.blocks, np.split(slope, self._ends), strict=False)
        first, *rest = (block @ part for block, part in parts)
        return sum([*rest, *self.category_effects(slope)], first)

    def transposed(self, values: Floats) -> Floats:
        sums = (group_sums(codes, values) for codes in self.categories)
        return np.concatenate([*(values @ block for block in self.blocks), *sums])


def fit_linear(
    covariates: Covariates, loss: WithinLoss, shrink: bool = True, components: Matrix | None = None
) -> LinearFit:
    """Newton's method, which for squared loss ends after one step.

    Shrunken category effects predict new rows better, and keep a curved link's fit finite.
    """
    design = _Design(covariates, components)
    mean = loss.weight @ loss.outcome / loss.weight.sum()
    offset = float(loss.link.predictor(mean))
    ridge = np.full(design.widths[0], loss.ridge)
    for codes, width in zip(design.categories, design.widths[1:], strict=True):
        rows = _category_ridge(codes, loss) if shrink else 1e-3
        rows *= float(loss.link.slope(mean))
        ridge = np.append(ridge, np.full(width, max(rows, loss.ridge)))

    def objective(slope: Floats, intercept: Floats) -> float:
        fit = loss.total(offset + design.times(slope) + intercept[loss.level])
        return float(fit + (ridge @ slope**2 + loss.ridge * intercept @ intercept) / 2)

    slope, intercept = _newton_step(design, loss, ridge, offset, None, np.zeros(loss.levels))
    if loss.link.curved:
        step, lift = slope, intercept
        slope, intercept = np.zeros_like(step), np.zeros_like(lift)
        before = objective(slope, intercept)
        for _ in range(25):
            while (after := objective(slope + step, intercept + lift)) > before + 1e-9:
                step, lift = step / 2, lift / 2
            slope, intercept = slope + step, intercept + lift
            if before - after < 1e-5 * abs(before):
                break
            # What all levels share belongs in the offset, which has no penalty.
            offset, intercept = offset + intercept.mean(), intercept - intercept.mean()
            before = objective(slope, intercept)
            step, lift = _newton_step(design, loss, ridge, offset, slope, intercept)
    return LinearFit(offset + design.times(slope), intercept, design.category_effects(slope))


def _newton_step(
    design: _Design,
    loss: WithinLoss,
    ridge: Floats,
    offset: float,
    slope: Floats | None,
    intercept: Floats,
) -> tuple[Floats, Floats]:
    """Solve for the slopes with the intercepts eliminated, then for the intercepts."""
    if slope is None:
        slope, predictor = np.zeros(len(ridge)), np.full(len(loss.outcome), offset)
    else:
        predictor = offset + design.times(slope) + intercept[loss.level]
    residual, curvature = loss.newton(predictor)
    give = divide(1, loss.sums(curvature) + loss.ridge)
    lift = give * (loss.sums(residual) - loss.ridge * intercept)
    pull = design.transposed(residual - curvature * lift[loss.level]) - ridge * slope

    blocks, p = design.blocks, design.widths[0]
    adding = summing_matrix(loss.level, curvature, loss.levels)
    sums = np.hstack([dense(adding @ block) for block in blocks])
    gram = np.block([[cross(left, right, curvature) for right in blocks] for left in blocks])
    gram += np.diag(ridge[:p]) - (sums.T * give) @ sums
    values, vectors = np.linalg.eigh(gram)
    # A direction that does not vary within the training levels gets no slope.
    varies = values > 1e-9 * curvature.sum()
    inverse = (vectors[:, varies] / values[varies]) @ vectors[:, varies].T
    if not design.categories:
        step = inverse @ pull
        return step, lift - give * (sums @ step)

    def product(direction: Floats) -> Floats:
        moved = design.times(direction)
        moved -= (give * loss.sums(curvature * moved))[loss.level]
        return design.transposed(curvature * moved) + ridge * direction

    diagonal = (design.transposed(curvature) + ridge)[p:]
    shape = (len(pull), len(pull))
    rough = LinearOperator(
        shape, lambda v: np.append(inverse @ v[:p], v[p:] / diagonal), dtype=float
    )
    step = cg(LinearOperator(shape, product, dtype=float), pull, rtol=1e-6, maxiter=300, M=rough)[0]
    return step, lift - give * loss.sums(curvature * design.times(step))


def _category_ridge(codes: Ints, loss: WithinLoss) -> float:
    """Noise variance over between-category variance, by one-way analysis of variance."""
    unit = loss.weight.sum() / np.count_nonzero(loss.weight) if loss.link.curved else 1.0
    weight = loss.weight / unit
    means = divide(loss.sums(weight * loss.outcome), loss.sums(weight))
    residual = loss.outcome - means[loss.level]
    mass, total = group_sums(codes, weight), weight.sum()
    between = divide(group_sums(codes, weight * residual) ** 2, mass).sum()
    seen = np.count_nonzero(mass)
    noise = (weight @ residual**2 - between) / max(total - seen, 1)
    signal = (between - seen * noise) / max(total - mass @ mass / total, 1)
    return unit * (float(np.clip(noise / signal, 0.1, 1e4)) if signal > 0 else 1e4)
