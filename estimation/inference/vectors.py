"""From each row's influence on a vector's effects to their sampling distributions.

If row i moves effect j by h_ij times its residual e_i, the sandwich (White 1980; Liang and Zeger
1986) is the sum over clusters, or else rows, of (sum_i h_ij e_i)^2. Where few units carry an effect
it is moderated towards the pooled variance, and allows for skew, as a small level's is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from manyarms.estimation.families.sampling import moderated
from manyarms.estimation.families.student import StudentErrors
from manyarms.estimation.inference.sandwich import PRIOR_DF, cluster_correlation, skew_slope
from manyarms.estimation.inference.two_way import two_way
from manyarms.estimation.numerics.arrays import Floats, Ints, Rows, row_blocks, whole_groups
from manyarms.estimation.numerics.matrices import summing_matrix
from manyarms.estimation.numerics.threads import in_threads

CELLS = 500_000  # in a block of rows
LEAST_KEPT = 0.25  # of the residuals' variance: the correction for what was fitted stops there


@dataclass(frozen=True)
class VectorInfluence:
    """A vector's estimates, and how each row moves them.

    Row i moves estimate j by size_j rows(i)_j residual_i.
    """

    estimate: Floats  # (k,)
    size: Floats  # (k,)
    rows: Callable[[Rows], Floats]  # (rows, k), near 1 and in single precision
    residual: Floats  # (n,)
    effects_df: int  # that the effects took from the residuals
    covariates_df: float  # likewise
    # (ways of clustering, k) the share of each one's sandwich that fitting the covariates hides
    leverage: Floats
    extra: Floats | float = 0.0  # (k,) variance that is not from the residuals


@dataclass(frozen=True)
class VectorErrors:
    """The sampling distributions of a vector's effects, with their effective sizes."""

    own: StudentErrors
    typical: Floats  # (k,) the variance if a component's rows were as noisy as the others
    effective_n: Floats
    diagnostics: dict[str, float]


@dataclass(frozen=True)
class _Sums:
    """Each is (k,). A unit is a cluster if there are any, and else a row."""

    own: Floats  # of the units' squared scores
    total: Floats  # the same, expected of noise with variance 1
    cubes: Floats
    units: Floats  # how many carry the effect
    rows: Floats  # likewise
    clumping: Floats  # how much larger the clusters' summed influences are than chance makes them


def clustered_errors(influence: VectorInfluence, ways: Sequence[Ints | None]) -> VectorErrors:
    """Give the errors under one way of clustering, or under two and their intersection."""
    found = [vector_errors(influence, cluster, way) for way, cluster in enumerate(ways)]
    if len(found) == 1:
        return found[0]
    first, second = found[0].own, found[1].own
    own = StudentErrors(
        first.estimate,
        two_way([way.own.variance for way in found]),
        np.minimum(first.df, second.df),
        np.where(first.variance > second.variance, first.skew, second.skew),
    )
    return replace(found[0], own=own, typical=two_way([way.typical for way in found]))


def vector_errors(influence: VectorInfluence, cluster: Ints | None, way: int = 0) -> VectorErrors:
    """Give the moderated sandwich errors of a vector's effects, under one way of clustering."""
    residual, size, used = influence.residual, influence.size, influence.effects_df
    n = len(residual)
    spare = max(n - used - influence.covariates_df, 1)
    pooled, correlation = float(residual @ residual / spare), 0.0
    if cluster is not None:
        correlation = cluster_correlation(residual, cluster, np.zeros(cluster.max() + 1, int))
    sums = _sum_powers(influence, cluster, correlation)
    units, clumping, most = sums.units, sums.clumping.mean(), float(spare)
    if cluster is not None:
        count = int(cluster.max()) + 1
        most = max(count - 1 - max(used * (clumping - 1) * count / n, 0), 1)
    # Fitting a column that is constant within clusters costs a cluster, not a row.
    others = (used - 1) * max(clumping, 1) / n
    own = sums.own / np.maximum(1 - influence.leverage[way] - others, LEAST_KEPT)
    # Large clusters need no prior, and may hold an effect of their own that it knows nothing of.
    prior_df = np.maximum(PRIOR_DF * np.minimum(units / sums.rows, 1), 2 - units)
    df, typical = units - 1 + prior_df, pooled * sums.total
    # A column carried by m units has m - 1 degrees of freedom, and squared residuals that are too
    # small by (m - 1) / m.
    variance = moderated(own, units, typical, prior_df) * (df + 1) / df
    skew = skew_slope(residual * np.sqrt(n / spare), sums.rows, (units - 1) / df)
    skew *= size * sums.cubes / sums.total
    variance, typical = (each * size**2 + influence.extra for each in (variance, typical))
    errors = StudentErrors(influence.estimate, variance, np.minimum(df, most), skew)
    summary = {"residual_variance": pooled, "cluster_correlation": correlation}
    return VectorErrors(errors, typical, sums.rows, summary)


def _sum_powers(influence: VectorInfluence, cluster: Ints | None, correlation: float) -> _Sums:
    k, at = len(influence.size), influence.rows
    cells = len(influence.residual) * k
    noise = float(np.sqrt(np.mean(influence.residual**2))) or 1.0
    residual = (influence.residual / noise).astype(np.float32)
    if cluster is None:
        blocks = row_blocks(len(residual), k, CELLS)
        parts = in_threads(lambda rows: _powers(at(rows), residual[rows]), blocks, cells)
        own, total, cubes, fourths = sum(parts, np.zeros((4, k)))
        rows = total**2 / fourths
        return _Sums(own * noise**2, total, cubes, rows, rows, np.ones(k))

    def of_clusters(rows: Ints) -> Floats:
        code = cluster[rows] - cluster[rows[0]]
        powers, (scores, apart, sums) = np.zeros((4, k)), np.zeros((3, code[-1] + 1, k))
        for block in row_blocks(len(rows), k, 2 * CELLS):
            part, errors = at(rows[block]), residual[rows[block]]
            powers += _powers(part, errors)
            adding = summing_matrix(code[block], np.ones_like(errors), len(sums))
            scores += summing_matrix(code[block], errors, len(sums)) @ part
            apart += adding @ part**2
            sums += adding @ part
        together = sums**2
        each = (1 - correlation) * apart + correlation * together
        pairs = ((scores, scores), (sums, sums), (together, sums), (each, each))
        return np.vstack([powers[1:], *(np.einsum("ij,ij->j", *pair) for pair in pairs)])

    parts = in_threads(of_clusters, whole_groups(cluster, CELLS // k + 1), cells)
    apart, cubes, fourths, own, together, joint_cubes, concentration = sum(parts, np.zeros((7, k)))
    total = apart + correlation * (together - apart)
    # A cluster's rows are skewed alone, and together as far as they are correlated.
    cubes += correlation * (joint_cubes - cubes)
    units, rows = total**2 / concentration, apart**2 / fourths
    return _Sums(own * noise**2, total, cubes, units, rows, together / apart)


def _powers(part: Floats, residual: Floats) -> Floats:
    """Give the (4, k) sums of the squared scores, and of the influences' powers from 2 to 4."""
    squares = np.square(part)
    seconds = np.stack([residual**2, np.ones_like(residual)]) @ squares
    return np.vstack([seconds, *(np.einsum("ij,ij->j", squares, its) for its in (part, squares))])
