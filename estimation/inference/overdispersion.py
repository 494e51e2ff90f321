"""Overdispersion between levels that are one row each, as in a published table of hospitals.

Such rows cannot show their own noise, so a flag means unusual among the levels (Spiegelhalter
2005). Ordinary levels differ normally on the link's scale, so twice the usual rate is no odder
than half. A gap is split between that spread and the level's own luck in the likeliest way.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri, stdtr

from manyarms.estimation.families.sampling import EventErrors, MeanErrors, Retested
from manyarms.estimation.numerics.arrays import Floats, Mask, divide

FEWEST_LEVELS = 10  # fewer cannot show what is ordinary
TELLING = 1 / 3  # variance over squared mean, that of three expected events: less shows no spread
EDGE = -ndtri(0.1)  # the wildest tenth on each side is winsorised, so that it cannot hide itself
WINSORISED_SQUARE = 0.678  # the mean square of a standard normal that is winsorised like that
EFFICIENCY = 0.63  # of the variance that this gives, beside that from all the squares
SPREADS = (0.25, 0.5, 1, 2, 4)  # to search within; the last is a factor of 55 between levels


@dataclass(frozen=True)
class Overdispersion:
    """The spread of ordinary levels on the link's scale, and its degrees of freedom."""

    spread: float  # a standard deviation on the link's scale
    df: float  # on which it rests


class OverdispersedErrors(Retested):
    """Errors that count the spread between ordinary levels as noise."""

    own: EventErrors

    def __init__(self, own: MeanErrors, between: Overdispersion) -> None:
        assert isinstance(own, EventErrors)
        super().__init__(own)
        self.between = between

    @property
    def variance(self) -> Floats:
        """The estimates' variances, with the spread between levels added."""
        return self.own.variance + (self.between.spread * self.link.slope(self.inside)) ** 2

    def test(self, mean: Floats) -> tuple[Floats, Mask]:
        """Test whether each level is one of ordinary levels that lie round this mean."""
        link, own, spread = self.link, self.own, self.between.spread
        centre = link.predictor(mean)
        size, observed = link.slope(own.inside) / own.variance, self.effect + own.origin
        truth = link.predictor(own.inside) + np.zeros_like(centre)
        for _ in range(12):  # Newton's method, for the likeliest true rate
            mean = link.mean(truth)
            pull = size * (observed - mean) - (truth - centre) / spread**2
            truth += np.clip(pull / (size * link.slope(mean) + 1 / spread**2), -3, 3)
        luck = -ndtri(np.clip(own.upper_tail(link.mean(truth)), 1e-300, 1 - 1e-16))
        apart = (truth - centre) / spread
        total = luck * np.abs(luck) + apart * np.abs(apart)
        # Satterthwaite: only the part that is put down to the spread shares in its error.
        share = divide(apart**2, luck**2 + apart**2)
        df = 1 / (share**2 / self.between.df + 1 / own.df + 1e-9)
        return 2 * stdtr(df, -np.sqrt(np.abs(total))), total > 0


def fit_overdispersion(own: MeanErrors, relative_variance: Floats) -> Overdispersion | None:
    """Find the spread at which the levels' winsorised z-scores are as wide as a standard normal's.

    A level whose `relative_variance` is NaN has no say.
    """
    telling = relative_variance < TELLING
    telling |= (telling.sum() < FEWEST_LEVELS) & ~np.isnan(relative_variance)
    df = EFFICIENCY * telling.sum()

    def excess(spread: float) -> float:
        errors = OverdispersedErrors(own, Overdispersion(spread, df)) if spread else own
        z = (-ndtri(np.clip(errors.p_values(), 1e-300, 1) / 2) * np.sign(errors.effect))[telling]
        return float(np.mean(np.minimum(np.abs(z - np.median(z)), EDGE) ** 2)) - WINSORISED_SQUARE

    if len(telling) < FEWEST_LEVELS or excess(0) <= 0:
        return None
    widest = next((each for each in SPREADS if excess(each) < 0), None)
    return Overdispersion(brentq(excess, 0, widest, xtol=1e-4) if widest else SPREADS[-1], df)
