"""The quadratic risk that every estimator in the paper minimises (its section 5.1):

    R(beta) = -2 b'beta + beta' G beta

For levels, b_a = share_a mean(phi_a) and G = diag(share). For a vector, they are the moments of
its design with its pseudo-outcome, and with itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from manyarms.estimation.numerics.arrays import Floats, Ints

SINGULAR = 1e-10  # a column that keeps less of its variance than this adds nothing new


@dataclass(frozen=True)
class Risk:
    """The risk beta'G beta - 2 b'beta, where G may be a diagonal. If G_jj is 0, so is beta_j."""

    linear: Floats  # b, (k,)
    gram: Floats  # G, (k, k), or its diagonal (k,) when that is all there is

    @property
    def is_diagonal(self) -> bool:
        """Whether G is held as its diagonal alone."""
        return self.gram.ndim == 1

    @property
    def diagonal(self) -> Floats:
        """The diagonal of G."""
        return self.gram if self.is_diagonal else self.gram.diagonal()

    def value(self, effects: Floats) -> Floats:
        """Give the risk of one (k,) vector of effects, or of each row of an (m, k) array."""
        if self.is_diagonal:
            return effects**2 @ self.gram - 2 * (effects @ self.linear)
        used = np.flatnonzero(np.atleast_2d(effects).any(axis=0))
        part = effects[..., used]
        curvature = part @ self.gram[np.ix_(used, used)]
        return ((curvature - 2 * self.linear[used]) * part).sum(axis=-1)

    def take(self, columns: Ints) -> "Risk":
        """Give the risk of only some of the columns."""
        gram = self.gram[columns] if self.is_diagonal else self.gram[np.ix_(columns, columns)]
        return Risk(self.linear[columns], gram)

    def minimiser(self, support: Ints) -> Floats:
        """Give the unpenalised effects, with all but `support` held at zero."""
        effects = np.zeros(len(self.linear))
        part, scale = self.take(support), np.sqrt(self.diagonal[support])
        gram = part.gram / np.outer(scale, scale)
        effects[support] = np.linalg.solve(gram, part.linear / scale) / scale
        return effects


@dataclass(frozen=True)
class Split:
    """The risk to fit on and the risk to tune on, and the share of the rows that the second has."""

    train: Risk
    test: Risk
    share: float  # this split's weight in the cross-validated risk


@dataclass(frozen=True)
class Risks:
    """The risk to minimise, and the splits that tune its sparsity."""

    whole: Risk
    splits: tuple[Split, ...]
    paper: bool = False  # tune the plain L1 bound, as the paper does

    @classmethod
    def from_fold_sums(cls, linear: Floats, gram: Floats, mass: Floats) -> "Risks":
        """Leave each fold out in turn. The arrays hold sums over rows, one fold per entry."""
        b, g, total = linear.sum(axis=0), gram.sum(axis=0), mass.sum()
        splits = tuple(
            Split(
                Risk((b - linear[j]) / (total - mass[j]), (g - gram[j]) / (total - mass[j])),
                Risk(linear[j] / mass[j], gram[j] / mass[j]),
                float(mass[j] / total),
            )
            for j in np.flatnonzero(mass)
        )
        return cls(Risk(b / total, g / total), splits)

    def take(self, columns: Ints) -> "Risks":
        """Give the risks of only some of the columns."""
        splits = (Split(x.train.take(columns), x.test.take(columns), x.share) for x in self.splits)
        return Risks(self.whole.take(columns), tuple(splits), self.paper)

    def moved(self, columns: Ints, steps: Floats) -> "Risks":
        """Move the minimisers of some columns by the sum of the (splits, columns) `steps`."""

        def by(risk: Risk, step: Floats) -> Risk:
            return Risk(risk.linear + step @ risk.gram[columns], risk.gram)

        whole = steps.sum(axis=0)
        splits = (
            Split(by(x.train, (whole - own) / (1 - x.share)), by(x.test, own / x.share), x.share)
            for x, own in zip(self.splits, steps, strict=True)
        )
        return Risks(by(self.whole, whole), tuple(splits))

    def with_noisy_steps(
        self, least: Floats, columns: Ints, steps: Floats, noise: Floats
    ) -> "Risks":
        """Give the risk of the minimiser `least`, moved by steps that each bring their own noise.

        The moved estimate has a variance in proportion to G^-1 + diag(noise), so the inverse of
        that is its G (Wang and Leng 2007). Under the old G, one column's noise would be spread over
        all that are correlated with it. Each split differs from the whole by its own rows'
        influence.
        """
        gram, whole = self.whole.gram, np.zeros(len(least))
        whole[columns] = steps.sum(axis=0)
        unit = np.sqrt(self.whole.diagonal)
        factors = lu_factor(np.eye(len(least)) + gram / unit[:, None] * noise * unit)

        def damped(values: Floats) -> Floats:
            return (lu_solve(factors, (values.T / unit).T).T * unit).T

        new_gram = damped(gram)
        new = Risk(damped(self.whole.linear + gram @ whole), (new_gram + new_gram.T) / 2)
        splits = []
        for split, own in zip(self.splits, steps, strict=True):
            test, share = split.test, split.share
            pull = test.linear - test.gram @ least + gram[:, columns] @ own / share - gram @ whole
            pull = damped(pull)
            train = Risk(new.linear - pull * share / (1 - share), new.gram)
            splits.append(Split(train, Risk(new.linear + pull, new.gram), share))
        return Risks(new, tuple(splits))

    @classmethod
    def held_out(cls, fitting: Risk, tuning: Risk) -> "Risks":
        """Make the paper's one split, which fits on the second fold and tunes on the third."""
        return cls(fitting, (Split(fitting, tuning, 1.0),), paper=True)
