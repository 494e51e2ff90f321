"""Clusters of rows that may be correlated, and the cells in which they meet the levels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels
from manyarms.estimation.data.covariates import Grouping
from manyarms.estimation.data.levels import SEPARATOR, Levels, compound_labels
from manyarms.estimation.errors import Caution, InputError, public
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums
from manyarms.estimation.options import Options

ROOM_NAME = re.compile(r"class|room|klasse|ward|section|team|group")
FEW_CLUSTERS = 30  # the usual point under which sandwich variances are no longer trusted
CROSSED = 1.5  # pairs for each value; with fewer, one column is nested but for a few who move


@dataclass(frozen=True)
class Cells:
    """A cell is the rows that one level has in one cluster. Without clusters each row is one."""

    level: Ints  # (cells,)
    code: Ints | None = None  # (n,)
    cluster: Ints | None = None  # (cells,), where a cluster's luck reaches several levels

    def sums(self, values: Floats) -> Floats:
        """Add up the rows' values within each cell."""
        return values if self.code is None else group_sums(self.code, values)

    @property
    def independent(self) -> Ints | None:
        """The (n,) codes of the groups of rows that are independent of each other."""
        return self.code if self.cluster is None else self.cluster[self.code]


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, for each way of clustering, with the columns' names and any warnings."""

    # (n,) codes: none; or the one way's; or each of two ways', and then their intersection's
    ways: list[Ints]
    names: list[str]
    keys: Ints | None  # each of the first way's clusters, as any period would name it
    warnings: list[Caution]


def encode_clusters(frame: pd.DataFrame, options: Options) -> Clusters:
    """Encode the clusters. With two ways, their intersection is added as a third."""
    second = [] if options.second_cluster is None else [options.second_cluster]
    columns = [list(dict.fromkeys(each)) for each in (options.cluster_columns, second) if each]
    encoded = [compound_labels(frame[each]) for each in columns]
    ways, names = [code for code, _ in encoded], [SEPARATOR.join(each) for each in columns]
    warnings = [x for way in zip(ways, names, strict=True) for x in _check_count(*way, options)]
    if second:
        ways.append(pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0])
        names.append(SEPARATOR.join(names))
    elif ways:
        warnings += _crossed(frame[columns[0]], options)
    keys = None
    if ways and options.period is not None:
        keys = pd.util.hash_array(np.array(encoded[0][1], object))
    return Clusters(ways, names, keys, warnings)


def _check_count(cluster: Ints, name: str, options: Options) -> list[Caution]:
    count, effective = int(cluster.max()) + 1, effective_count(cluster)
    if count < (fewest := options.fewest_units):
        raise InputError(
            '"{}" has {} clusters, and at least {} are needed.', public(name), count, fewest
        )
    if count >= FEW_CLUSTERS and effective >= FEW_CLUSTERS / 2:
        return []
    unequal = f", so unequal that they count as {effective:.0f}" if effective < count / 2 else ""
    text = (
        f'"{name}" has only {count:,} clusters{unequal}. With so few clusters the intervals have '
        "few degrees of freedom, so they are wide, and less sure than usual."
    )
    return [Caution("few clusters", text, name)]


def _crossed(frame: pd.DataFrame, options: Options) -> list[Caution]:
    """Warn of two columns that could each be a cluster, if neither lies within the other."""
    codes = {str(x): encode_labels(column)[0] for x, column in frame.items() if frame.shape[1] > 1}
    # Classes' numbers, which each school uses again, only look crossed.
    codes = {
        x: its
        for x, its in codes.items()
        if its.max() + 1 >= options.fewest_units and not ROOM_NAME.search(x.lower())
    }
    for (first, these), (second, those) in combinations(codes.items(), 2):
        pairs = len(pd.unique(these * (those.max() + 1) + those))
        if pairs > CROSSED * (max(these.max(), those.max()) + 1):
            text = (
                f'"{first}" and "{second}" are crossed, and only rows that share both are taken '
                f'to be correlated. If sharing either is enough, set cluster to "{first}" and '
                f'second_cluster to "{second}".'
            )
            return [Caution("crossed clusters", text, first)]
    return []


def effective_count(cluster: Ints) -> float:
    """Count how many equal clusters would hold as much information as these (Kish 1965)."""
    size = np.bincount(cluster).astype(float)
    return float(size.sum() ** 2 / (size @ size))


def find_cells(levels: Levels, cluster: Ints, groupings: Sequence[Grouping], name: str) -> Cells:
    """Find the cells in which levels meet clusters, and refuse clusters that hold whole levels."""
    k = len(levels.labels)
    code, pairs = pd.factorize(cluster * k + levels.code)
    if len(pairs) == k:
        raise InputError(
            'Every level lies within one cluster of "{}", so a cluster\'s luck cannot be told '
            "from a level's effect. Cluster on something finer, or not at all.",
            public(name),
        )
    # A covariate that tells the clusters apart takes out the luck that their levels share.
    absorbed = any(_lies_within(grouping.code, cluster) for grouping in groupings)
    shared = len(pairs) > cluster.max() + 1 and not absorbed
    return Cells(pairs % k, code, pairs // k if shared else None)


def _lies_within(inner: Ints, outer: Ints) -> bool:
    home = np.empty(inner.max() + 1, int)
    home[inner] = outer
    return bool((home[inner] == outer).all())
