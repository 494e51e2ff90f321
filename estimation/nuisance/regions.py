"""Regions of the covariates that the trees split off, such as "over 65 and diabetic".

Trees fit a step only roughly, and a treatment that is given by the same rule is biased by what
they miss. As a column of the exact refit, the region leaves nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.indices import sharpened
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.stepwise import stepwise
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, row_blocks, thinned
from manyarms.estimation.numerics.threads import in_threads

Cut = tuple[int, float, bool]  # a column, a threshold, and whether the region lies above it
Region = tuple[Cut, ...]
Gains = dict[Region, float]

MOST_CANDIDATES, MOST_REGIONS = 150, 20  # each is a dense column, which costs time
ROWS_TO_CHOOSE_ON = 30_000  # a region that they miss is too weak to bias much


def region_gains(trees: Sequence[dict[str, Any]], columns: int) -> Gains:
    """Credit each split's gain to its two sides, alone and within the splits above it."""
    gains: Gains = defaultdict(float)

    def visit(node: dict[str, Any], above: Region) -> None:
        if "split_feature" not in node:
            return
        for side, child in ((False, node["left_child"]), (True, node["right_child"])):
            cut = (node["split_feature"], node["threshold"], side)
            usable = cut[0] < columns  # not a large category's effect
            for outer in {(), *((each,) for each in above), above[-2:]} if usable else ():
                if outer or side:
                    gains[tuple(sorted({*outer, cut}))] += node["split_gain"]
            visit(child, (*above, cut) if usable else above)

    for tree in trees:
        visit(tree, ())
    return dict(gains)


def with_regions(
    columns: Floats,
    gains: Sequence[Gains],
    sample: Sample,
    target: Floats,
    weight: Floats,
    level: Ints | None = None,
    offset: Floats | None = None,
) -> Floats:
    """Add to `columns` the indicators of the regions that clearly predict `target` beyond them.

    If the trees' fit has been taken off the target, that is the `offset`. An edge that they have
    blurred can replace their version only if it gets a slope too, so it is then a column.
    """
    total: Gains = defaultdict(float)
    for fold in gains:
        for region, gain in fold.items():
            total[region] += gain
    candidates = sorted(total, key=lambda region: (-total[region], region))[:MOST_CANDIDATES]
    if not candidates:
        return columns
    rows = thinned(len(target), ROWS_TO_CHOOSE_ON)
    some, within = sample.covariates.take(rows), None if level is None else level[rows]

    def chosen(indicators: list[Mask], beside: Floats) -> Ints:
        both = np.column_stack([*indicators, target[rows]])
        Projection(some, weight[rows], beside, within).residualise(both)
        both *= np.sqrt(weight[rows])[:, None]
        cluster = None if sample.cluster is None else sample.cluster[rows]
        return np.flatnonzero(stepwise(both[:, :-1], both[:, -1], MOST_REGIONS, cluster))

    whole, offsets = (target, []) if offset is None else (target + offset, [offset - offset.mean()])
    if edges := _edges(
        sample, candidates, rows, whole, Projection(some, weight[rows], None, within)
    ):
        beside = np.column_stack([columns[rows], *(each[rows] for each in offsets)])
        if clear := [edges[j] for j in chosen([edge[rows] for edge in edges], beside)]:
            columns = np.column_stack([columns, *offsets, *clear])
    regions = chosen(_indicators(candidates, sample.cut_on(rows)), columns[rows])
    if not len(regions):
        return columns
    kept, width = [candidates[j] for j in regions], columns.shape[1]
    joined = np.empty((len(target), width + len(kept)), columns.dtype)

    def fill(block: slice) -> None:
        joined[block, :width] = columns[block]
        joined[block, width:] = np.transpose(_indicators(kept, sample.cut_on(block)))

    in_threads(fill, row_blocks(*joined.shape), joined.size)
    return joined


def _edges(
    sample: Sample, candidates: list[Region], rows: slice, target: Floats, projection: Projection
) -> list[Mask]:
    """Sharpen each index's strongest cut, and mark the rows on one side of it."""
    dense, edges = sample.covariates.dense, []
    for j, index in enumerate(() if sample.indices is None else sample.indices.T, dense.shape[1]):
        cuts = (x[0][1] for x in candidates if len(x) == 1 and x[0][0] == j)
        if (cut := next(cuts, None)) is not None:
            edge = sharpened(np.append(-cut, index), dense[rows], target[rows], projection)
            edges += [] if edge is None else [dense @ edge[1:] > -edge[0]]
    return edges


def _indicators(regions: Sequence[Region], dense: Floats) -> list[np.ndarray]:
    sides = {cut: (dense[:, cut[0]] > cut[1]) == cut[2] for region in regions for cut in region}
    return [np.logical_and.reduce([sides[cut] for cut in region]) for region in regions]
