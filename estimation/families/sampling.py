"""What a sampling distribution must offer, and the interval that inverts its test."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtr

from manyarms.estimation.families.links import Link
from manyarms.estimation.numerics.arrays import Floats, Mask, divide

NEARLY_NORMAL = 1000  # degrees of freedom, beyond which Student's t is not worth computing
# On the link's scale, an interval's end is sought this far on its own side, and on the other.
FAR, NEAR = 24.0, 2.0
BISECTIONS = 28  # which find an end to seven digits


class Errors(ABC):
    """The sampling distributions of k estimates. The table's inference uses nothing else."""

    @property
    @abstractmethod
    def effect(self) -> Floats:
        """The estimates."""

    @property
    @abstractmethod
    def variance(self) -> Floats:
        """The estimates' sampling variances."""

    @abstractmethod
    def p_values(self) -> Floats:
        """Give the two-sided p-values of no effect."""

    @abstractmethod
    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Give the ends of the effects that a test at level `alpha` would not reject."""

    @property
    def std_error(self) -> Floats:
        """The estimates' standard errors."""
        return np.sqrt(self.variance)


class MeanErrors(Errors):
    """The sampling distributions of the levels' means, from which a baseline can be taken off."""

    df: Floats | float  # finite where the variance rests on few rows or clusters

    @abstractmethod
    def less(self, baseline: Floats, scale: Floats, added: Floats) -> Self:
        """Measure from a `baseline`, which turns each variance v into scale v + added."""

    def median(self, share: Floats) -> float:
        """Give the median estimate, with each level weighted by its `share`."""
        order = np.argsort(self.effect, kind="stable")
        return float(self.effect[order[np.searchsorted(np.cumsum(share[order]), 0.5)]])


class InvertedTest(Errors):
    """Errors of rates less an `origin`, whose intervals are found by inverting a test."""

    link: Link
    origin: Floats

    @property
    @abstractmethod
    def inside(self) -> Floats:
        """The rate, taken half an event in from the end of its scale."""

    @abstractmethod
    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """Give the two-sided p-value of a true rate, and whether the observed one is above it."""

    def p_values(self) -> Floats:
        """Give the p-values of a true rate at the origin."""
        return self.test(self.origin)[0]

    def interval(self, alpha: float) -> tuple[Floats, Floats]:
        """Find by bisection the least and greatest effects that the test does not reject."""
        seen = self.link.predictor(self.inside)
        low, high = seen - np.array([[FAR], [NEAR]]), seen + np.array([[NEAR], [FAR]])
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            p, too_low = self.test(self.link.mean(middle))
            beyond = np.where(p > alpha, [[True], [False]], ~too_low)  # the end that is sought
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        lower, upper = self.link.mean(low) - self.origin
        return np.minimum(lower, self.effect), np.maximum(upper, self.effect)


class Retested(InvertedTest):
    """The same rates as `own`, under another test."""

    def __init__(self, own: InvertedTest) -> None:
        self.own, self.link, self.origin = own, own.link, own.origin

    @property
    def effect(self) -> Floats:
        """The estimates, which the other test leaves as they are."""
        return self.own.effect

    @property
    def inside(self) -> Floats:
        """The estimated rates, kept off the ends of their scale."""
        return self.own.inside


class EventErrors(InvertedTest, MeanErrors):
    """The sampling distributions of rates that rest on counts of events."""

    @abstractmethod
    def upper_tail(self, mean: Floats) -> Floats:
        """Give P(more events) + P(as many) / 2 at a true rate: Lancaster's (1961) mid-p."""

    @abstractmethod
    def likelihood(self, mean: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the deviance, the score and the information at a true rate."""

    @abstractmethod
    def variance_function(self) -> tuple[Floats, float]:
        """Give (u, c) such that a rate of m u has a variance proportional to m + c m^2."""

    def smoothed_median(self, share: Floats, least: float, most: float) -> float:
        """Find the value that the levels are as likely to be above as below, but at most `most`.

        That is the median once they are large. Where most have no events, the plain one is zero.
        """

        def surplus(value: float) -> float:
            return float(share @ self.upper_tail(value + self.origin)) - 0.5

        if np.ptp(self.effect) == 0:
            return float(self.effect[0])
        return most if surplus(most) <= 0 else brentq(surplus, least, most, xtol=-1e-13 * least)

    def studentised(self, tail: Floats) -> Floats:
        """Give the same tail under Student's t, for a variance that is itself estimated."""
        return stdtr(self.df, ndtri(tail)) if np.any(self.df < NEARLY_NORMAL) else tail


def moderated(own: Floats, df: Floats, prior: Floats | float, prior_df: Floats | float) -> Floats:
    """Pull a variance towards a prior, each weighted by its degrees of freedom (Smyth 2004)."""
    return prior + divide(df, df + prior_df) * (own - prior)
