"""Rows that may be correlated in two ways, such as by site and by month.

The variance is the first way's plus the second's, less that of their intersection, on the fewer
degrees of freedom (Cameron, Gelbach and Miller 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from manyarms.estimation.inference.sandwich import Sandwich
from manyarms.estimation.inference.shared import Reference, SharedError
from manyarms.estimation.numerics.arrays import Floats, divide


def two_way(variances: Sequence[Floats] | Floats) -> Floats:
    """Combine the variances under two ways of clustering and their intersection, or pass on one.

    The sum less the intersection can be negative, so the lesser way is a floor.
    """
    if len(variances) == 1:
        return variances[0]
    first, second, both = variances
    return np.maximum(first + second - both, np.minimum(first, second))


@dataclass(frozen=True, kw_only=True)
class TwoWayError(SharedError):
    """Shared error under two ways of clustering, with each way's variances."""

    ways: Sequence[SharedError]
    variances: Floats  # (3, k)

    def by_way(self) -> tuple[list[csr_array | None], Floats | None]:
        """Give the totals of each way and of both, with their shares of the variance."""
        return [way.totals for way in self.ways], divide(self.variances, two_way(self.variances), 1)

    def pairing(self, reference: Reference) -> Floats:
        """Give what shared clusters multiply a difference's variance by, under both ways."""
        paired = self.variances * [way.pairing(reference) for way in self.ways]
        return divide(two_way(paired), two_way(self.variances), 1.0)


def combined(
    sandwiches: Sequence[Sandwich], shared: Sequence[SharedError]
) -> tuple[Sandwich, SharedError]:
    """Combine the sandwiches and shared errors of each way of clustering into one of each."""
    if len(sandwiches) == 1:
        return sandwiches[0], shared[0]
    first, second = sandwiches[:2]
    summed = ("variance", "own", "typical", "design_effect")
    changes = {name: two_way([getattr(way, name) for way in sandwiches]) for name in summed}
    changes |= {x: np.minimum(getattr(first, x), getattr(second, x)) for x in ("df", "own_df")}
    noise = replace(
        max(first, second, key=lambda way: way.variance.sum()),
        pooled_df=min(first.pooled_df, second.pooled_df),
        **changes,  # type: ignore[arg-type]
    )
    loadings = np.sign(shared[0].loadings) * np.sqrt(two_way([x.loadings**2 for x in shared]))
    ways = [replace(way, loadings=loadings[:, :0]) for way in shared]
    variances = np.array([way.variance for way in sandwiches])
    return noise, TwoWayError(loadings, ways=ways, variances=variances)
