"""Error that the levels' estimates share, and the variance of a difference between them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.arrays import Floats, divide

POOLED_FREEDOM = 4.0  # the weight of all levels' clusters beside a level's own


@dataclass(frozen=True)
class SharedError:
    # (k, r) how far each of r independent errors of the outcome model moves each level
    loadings: Floats
    # (k, clusters) each level's weighted residuals, where a cluster's luck reaches several
    totals: csr_array | None = None

    def against(self, pull: Floats) -> Floats:
        """The loadings of each estimate less the `pull`-weighted sum of them all."""
        return self.loadings - pull @ self.loadings

    def pairing(self, pull: Floats) -> Floats:
        """What sharing clusters multiplies the variance of that difference by.

        This is the sandwich of the difference over the sandwich that ignores the sharing. A
        level in few clusters takes the ratio mostly from the others.
        """
        if self.totals is None:
            return np.ones(len(pull))
        squares, pooled = self.totals.power(2).sum(axis=1), pull @ self.totals
        apart = (1 - 2 * pull) * squares + pull**2 @ squares
        together = np.maximum(squares - 2 * (self.totals @ pooled) + pooled @ pooled, 0)
        freedom = np.maximum(divide(squares**2, self.totals.power(4).sum(axis=1)) - 1, 0)
        own = divide(together, apart * (apart > 1e-12 * squares), 1.0)
        freedom = freedom * (pull < 1)
        usual = float(divide(freedom @ own, freedom.sum(), 1.0))
        borrowed = POOLED_FREEDOM * (1 - divide(freedom, freedom.sum()))
        return divide(freedom * own + borrowed * usual, freedom + borrowed, 1.0)
