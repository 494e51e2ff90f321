"""Sum the powers of each row's influence on each effect, a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from manyarms.estimation.arrays import Floats, Ints, row_blocks, summing_matrix, whole_groups
from manyarms.estimation.threads import in_threads

Influence = Callable[[Ints | slice], Floats]  # rows -> (rows, k), in single precision
CELLS = 500_000


@dataclass(frozen=True)
class Sums:
    """Each is (k,). A unit is a cluster if there are any, and else a row."""

    own: Floats  # of the units' squared scores
    total: Floats  # the same, expected of noise with variance 1
    cubes: Floats
    units: Floats  # how many carry the effect
    rows: Floats  # likewise
    clumping: Floats  # how much larger the clusters' summed influences are than chance makes them


def influence_sums(
    influence: Influence, k: int, residual: Floats, cluster: Ints | None, correlation: float
) -> Sums:
    cells = len(residual) * k
    noise = float(np.sqrt(np.mean(residual**2))) or 1.0
    residual = (residual / noise).astype(np.float32)
    if cluster is None:
        blocks = row_blocks(len(residual), k, CELLS)
        parts = in_threads(lambda rows: _powers(influence(rows), residual[rows]), blocks, cells)
        own, total, cubes, fourths = sum(parts, np.zeros((4, k)))
        rows = total**2 / fourths
        return Sums(own * noise**2, total, cubes, rows, rows, np.ones(k))

    def of_clusters(rows: Ints) -> Floats:
        code = cluster[rows] - cluster[rows[0]]
        powers, (scores, apart, sums) = np.zeros((4, k)), np.zeros((3, code[-1] + 1, k))
        for block in row_blocks(len(rows), k, 2 * CELLS):
            part, errors = influence(rows[block]), residual[rows[block]]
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
    return Sums(own * noise**2, total, cubes, units, rows, together / apart)


def _powers(part: Floats, residual: Floats) -> Floats:
    """(4, k): the sums of the squared scores, and of the influences' second to fourth powers."""
    squares = np.square(part)
    seconds = np.stack([residual**2, np.ones_like(residual)]) @ squares
    return np.vstack([seconds, *(np.einsum("ij,ij->j", squares, its) for its in (part, squares))])
