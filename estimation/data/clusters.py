"""Clusters of rows that may be correlated, and the cells in which they meet the levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.covariates import Grouping
from manyarms.estimation.data.levels import SEPARATOR, Levels, compound_labels
from manyarms.estimation.errors import Caution, InputError
from manyarms.estimation.numerics.arrays import Floats, Ints, group_sums
from manyarms.estimation.options import Options

FEW_CLUSTERS = 30  # the usual point under which sandwich variances are no longer trusted


@dataclass(frozen=True)
class Cells:
    """A cell is the rows that one level has in one cluster. Without clusters each row is one."""

    level: Ints  # (cells,)
    code: Ints | None = None  # (n,)
    cluster: Ints | None = None  # (cells,), where a cluster's luck reaches several levels

    def sums(self, values: Floats) -> Floats:
        return values if self.code is None else group_sums(self.code, values)

    @property
    def independent(self) -> Ints | None:
        """(n,) codes of the groups of rows that are independent of each other."""
        return self.code if self.cluster is None else self.cluster[self.code]


def encode_clusters(frame: pd.DataFrame, options: Options) -> tuple[Ints | None, list[Caution]]:
    if not options.cluster_columns:
        return None, []
    cluster, labels = compound_labels(frame[list(dict.fromkeys(options.cluster_columns))])
    name, count = SEPARATOR.join(options.cluster_columns), len(labels)
    if count < (fewest := options.fewest_units):
        raise InputError(f'"{name}" has {count} clusters, and at least {fewest} are needed.')
    effective = effective_count(cluster)
    if count >= FEW_CLUSTERS and effective >= FEW_CLUSTERS / 2:
        return cluster, []
    unequal = f", so unequal that they count as {effective:.0f}" * bool(effective < count / 2)
    text = (
        f'"{name}" has only {count:,} clusters{unequal}. With so few clusters the intervals have '
        "few degrees of freedom, so they are wide, and less sure than usual."
    )
    return cluster, [Caution("few clusters", text, name)]


def effective_count(cluster: Ints) -> float:
    """How many equal clusters would hold as much information (Kish 1965)."""
    size = np.bincount(cluster).astype(float)
    return float(size.sum() ** 2 / (size @ size))


def find_cells(
    levels: Levels, cluster: Ints | None, groupings: Sequence[Grouping], options: Options
) -> Cells:
    if cluster is None:
        return Cells(levels.code)
    k = len(levels.labels)
    code, pairs = pd.factorize(cluster * k + levels.code)
    if len(pairs) == k:
        raise InputError(
            f'Every level lies within one cluster of "{SEPARATOR.join(options.cluster_columns)}", '
            "so a cluster's luck cannot be told from a level's effect. Cluster on something "
            "finer, or not at all."
        )
    # A covariate that tells the clusters apart takes out the luck that their levels share.
    absorbed = any(_lies_within(grouping.code, cluster) for grouping in groupings)
    shared = len(pairs) > cluster.max() + 1 and not absorbed
    return Cells(pairs % k, code, pairs // k if shared else None)


def _lies_within(inner: Ints, outer: Ints) -> bool:
    home = np.empty(inner.max() + 1, int)
    home[inner] = outer
    return bool((home[inner] == outer).all())
