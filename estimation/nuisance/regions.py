"""Regions of the covariates that the trees split off, such as "over 65 and diabetic".

Trees fit a step only roughly, and a treatment that is given by the same rule is biased by what
they miss. As a column of the exact refit, the region leaves nothing.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from manyarms.estimation.data.sample import Sample
from manyarms.estimation.nuisance.projection import Projection
from manyarms.estimation.nuisance.stepwise import stepwise
from manyarms.estimation.numerics.arrays import Floats, Ints, thinned

Cut = tuple[int, float, bool]  # a dense column, a threshold, and whether the region lies above it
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
) -> Floats:
    """`columns`, and the indicators of the regions that clearly predict `target` beyond them."""
    total: Gains = defaultdict(float)
    for fold in gains:
        for region, gain in fold.items():
            total[region] += gain
    candidates = sorted(total, key=lambda region: (-total[region], region))[:MOST_CANDIDATES]
    if not candidates:
        return columns
    rows = thinned(len(target), ROWS_TO_CHOOSE_ON)
    some = sample.covariates.take(rows)
    cluster = None if sample.cluster is None else sample.cluster[rows]
    both = np.column_stack([*_indicators(candidates, some.dense), target[rows]])
    within = None if level is None else level[rows]
    Projection(some, weight[rows], columns[rows], within).residualise(both)
    both *= np.sqrt(weight[rows])[:, None]
    chosen = np.flatnonzero(stepwise(both[:, :-1], both[:, -1], MOST_REGIONS, cluster))
    regions = _indicators([candidates[j] for j in chosen], sample.covariates.dense)
    return np.column_stack([columns, *regions])


def _indicators(regions: Sequence[Region], dense: Floats) -> list[np.ndarray]:
    sides = {cut: (dense[:, cut[0]] > cut[1]) == cut[2] for region in regions for cut in region}
    return [np.logical_and.reduce([sides[cut] for cut in region]) for region in regions]
