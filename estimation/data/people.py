"""What is known of each level's people apart from the fit: their kinds, identities and means."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import encode_labels, holds_numbers, natural_order
from manyarms.estimation.data.levels import Levels
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.errors import InputError
from manyarms.estimation.numerics.arrays import Floats, Ints, divide, group_sums
from manyarms.estimation.options import Options

MISSING = "(missing)"  # the kind of those who have no value
MOST_KINDS = 30  # in one column of subgroups; more are a measure or an id
# A category's share is described for so many of its values, if each has so much of the weight.
DESCRIBED_VALUES, LEAST_DESCRIBED = 3, 0.05


@dataclass(frozen=True)
class Kinds:
    """The values of one column of `subgroups`."""

    code: Ints  # (n,)
    labels: list[str]


@dataclass(frozen=True)
class People:
    """The rows of a sample of levels, as the tables beside the main one need them."""

    kinds: dict[str, Kinds]
    identity: Ints | None  # (n,) the same number for a person in every group, for a composite
    means: pd.DataFrame  # by level: each covariate's mean, or a category's share


def describe_people(
    frame: pd.DataFrame, levels: Levels, weight: Floats, options: Options
) -> People:
    """Encode the subgroups and any identities, and average the covariates within levels."""
    identity = None
    if names := options.identity_columns:
        identity = pd.util.hash_pandas_object(
            frame[names], index=False, categorize=False
        ).to_numpy()
        if (nameless := frame[names].isna().any(axis=1).to_numpy()).any():
            raise InputError(
                'composite needs to know who is who, and "{}" is missing in {:,} rows.',
                names[0],
                int(nameless.sum()),
            )
    means: dict[str, Floats] = {}
    for name in sorted({*options.covariates, *options.level_covariates}):
        means |= _level_means(frame[name], levels, weight)
    kinds = {name: encode_kinds(frame[name]) for name in options.subgroups}
    return People(kinds, identity, pd.DataFrame(means, levels.labels))


def encode_kinds(column: pd.Series) -> Kinds:
    """Encode a column of `subgroups`. Those who have no value are a kind of their own."""
    code, labels = encode_labels(column)
    if len(labels) > MOST_KINDS:
        raise InputError(
            '"{}" has {:,} values, and subgroups allows {}. Put them in bands with a query.',
            column.name,
            len(labels),
            MOST_KINDS,
        )
    if (code < 0).any():
        code, labels = np.where(code < 0, len(labels), code), [*labels, MISSING]
    return Kinds(code, labels)


def _level_means(column: pd.Series, levels: Levels, weight: Floats) -> dict[str, Floats]:
    """Give a number's mean, or the shares of a category's commonest values."""
    name = str(column.name)
    if holds_numbers(column):
        values = column.to_numpy(float, na_value=np.nan)
        if (missing := np.isnan(values)).any():
            values, weight = np.where(missing, 0, values), weight * ~missing
        return {name: divide(levels.sums(weight * values), levels.sums(weight), np.nan)}
    if column.dtype.kind in "mM" or holds_lists(column):
        return {}
    code, labels = encode_labels(column)
    share = group_sums(code + 1, weight, len(labels) + 1)[1:] / weight.sum()
    order = np.array(natural_order(labels)[::-1], int)  # of two values, the last is "yes" or 1
    order = order[:1] if len(labels) == 2 else order[np.argsort(-share[order], kind="stable")]
    shown = [
        j for j in order[:DESCRIBED_VALUES] if LEAST_DESCRIBED <= share[j] <= 1 - LEAST_DESCRIBED
    ]
    mass = levels.sums(weight)
    return {f"{name}: {labels[j]}": levels.sums(weight * (code == j)) / mass for j in shown}
