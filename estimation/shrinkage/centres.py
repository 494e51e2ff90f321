"""Where each level is expected to lie, from the other levels alone.

The model is linear and mixed (Fay and Herriot 1979): a free mean, a shrunken slope for each level
covariate, a shrunken effect for each parent, and the outcome model's errors that the levels share.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from manyarms.estimation.data.level_covariates import LevelCovariates
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.numerics.matrices import summing_matrix


@dataclass(frozen=True)
class Centres:
    """Where each level is expected to lie, how surely, and the part of its error that is shared."""

    mean: Floats  # (k,) expected true effect
    variance: Floats  # (k,) its variance
    error: Floats  # (k,) expected shared error in the level's estimate
    error_variance: Floats  # (k,)
    from_covariates: float  # variance between levels that those explain

    def take(self, levels: Ints) -> "Centres":
        """Give the centres of some levels."""
        true, shared = (self.mean[levels], self.variance[levels]), self.error[levels]
        return Centres(*true, shared, self.error_variance[levels], self.from_covariates)


@dataclass(frozen=True)
class CentreModel:
    """A regression of the levels' effects on their covariates, parents and shared errors."""

    covariates: Floats  # (k, p) the level covariates, centred
    source: Ints  # (p,) which covariate each column is of
    parent: Ints | None  # (k,)
    loadings: Floats  # (k, r) on shared errors of variance 1
    slope_variance: Floats  # for each covariate
    parent_variance: float

    @classmethod
    def starting_from(cls, variance: float, known: LevelCovariates, loadings: Floats) -> Self:
        """Make a model whose slopes and parents all start with this variance."""
        slopes = np.full(len(np.unique(known.source)), variance)
        parent = known.parent
        if parent is not None and not 0 < parent.max() < len(parent) - 1:
            parent = None  # one family, or only children: neither can be told from the rest
        of_parents = variance * (parent is not None)
        return cls(known.values, known.source, parent, loadings, slopes, of_parents)

    @property
    def has_variances(self) -> bool:
        """Whether it has any variance to fit, which it has with level covariates or a parent."""
        return bool(len(self.source)) or self.parent is not None

    def fit(self, effect: Floats, weight: Floats) -> tuple[Centres, "CentreModel"]:
        """Give the centres, and the model with its variances moved a step towards the likeliest.

        The columns are scaled by their prior deviations, so each coefficient has variance 1.
        """
        k, p = self.covariates.shape
        scale = np.sqrt(self.slope_variance[self.source])
        design = np.column_stack([np.ones(k), self.covariates * scale, self.loadings])
        parent = np.zeros(k, int) if self.parent is None else self.parent
        mass = group_sums(parent, weight)
        give = self.parent_variance / (1 + self.parent_variance * mass)  # a parent's variance
        sums = summing_matrix(parent, weight, len(mass)) @ design
        rest = design - (give[:, None] * sums)[parent]

        prior = np.diag(np.append(0, np.ones(design.shape[1] - 1)))
        precision = (rest.T * weight) @ design + prior
        unit = 1 / np.sqrt(precision.diagonal())
        covariance = np.linalg.inv(precision * np.outer(unit, unit)) * np.outer(unit, unit)
        slopes = covariance @ ((weight * effect) @ rest)
        families = give * group_sums(parent, weight * (effect - design @ slopes))
        fitted = design @ slopes + families[parent]

        # Take each level's own row back out, apart for the shared errors and for the rest.
        reach, shared = rest @ covariance, slice(1 + p, None)
        whole = (reach * rest).sum(axis=1) + give[parent]
        with_error = (reach[:, shared] * self.loadings).sum(axis=1)
        of_error = ((self.loadings @ covariance[shared, shared]) * self.loadings).sum(axis=1)
        pull = weight / np.maximum(1 - weight * whole, 1e-9)
        error = self.loadings @ slopes[shared]
        explained = design[:, 1 : 1 + p] @ slopes[1 : 1 + p]
        centres = Centres(
            mean=fitted - error - (whole - with_error) * pull * (effect - fitted),
            variance=np.maximum(whole - 2 * with_error + of_error, 0)
            + (whole - with_error) ** 2 * pull,
            error=error - with_error * pull * (effect - fitted),
            error_variance=of_error + with_error**2 * pull,
            from_covariates=float(explained.var()),
        )

        # MacKay's (1992) update: a variance is its slopes' squares over how many the data decide.
        decided = group_sums(self.source, 1 - covariance.diagonal()[1 : 1 + p])
        squares = group_sums(self.source, slopes[1 : 1 + p] ** 2)
        shrunk = give[:, None] * sums
        unknown = give + ((shrunk @ covariance) * shrunk).sum(axis=1)
        parents = np.sum(1 - divide(unknown, self.parent_variance, 1.0))
        return centres, replace(
            self,
            slope_variance=self.slope_variance * divide(squares, decided * (decided > 1e-9), 1.0),
            parent_variance=float(divide(families @ families, parents * (parents > 1e-9))),
        )
