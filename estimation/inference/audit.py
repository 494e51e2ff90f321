"""What a result keeps so that its levels' figures can be traced and compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.contributions import Contributions
from manyarms.estimation.inference.sums import Summands
from manyarms.estimation.inference.table import ALPHA

NO_ROWS = "A saved result keeps no individual records. Take its rows before you save it."


@dataclass(frozen=True)
class Trace:
    """What is kept of one fit of levels. Only the levels' figures are pickled with a Result."""

    adjustments: pd.DataFrame  # indexed by the levels' labels, in the order of the summands
    summands: Summands
    parent: pd.Series | None  # by level: its parent's label, if it has one
    means: pd.DataFrame  # by level: its people's mean of each covariate
    contributions: Contributions | None  # which are individual records, and so are never pickled
    uncompared: pd.Series | None  # likewise: the label of each row that took no part

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.adjustments, self.summands, self.parent, self.means, None, None)

    def __deepcopy__(self, memo: object) -> Self:
        return self


@dataclass(frozen=True)
class Audit:
    """Each fit is keyed by its group's labels and its period. Keep this path too."""

    traces: dict[tuple[str, ...], Trace]
    # What turns the positions of rows into a series of them, under the index of the user's frame.
    place: Callable[[pd.Index], pd.Series] | None = None

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.traces,)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give each record's expectation, weight and contribution, in the records' own order."""
        names, parts = _names(table), []
        for key, trace in self.traces.items():
            if trace.contributions is None or trace.uncompared is None or self.place is None:
                raise InputError(NO_ROWS)
            rows = trace.contributions.rows()
            if len(trace.uncompared):
                rows = pd.concat([rows, trace.uncompared.to_frame("treatment")])
            place = self.place(rows.index)
            rows = rows.assign(**dict(zip(names, key, strict=False))).set_axis(place.index)
            parts.append((rows[[*names, "expected", "weight", "contribution"]], place.to_numpy()))
        frames, places = zip(*parts, strict=True)
        return pd.concat(frames).iloc[np.argsort(np.concatenate(places))]

    def adjustments(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give each covariate's part in each level's adjustment, in the table's order.

        The last column is the rest. A covariate that one fit lacks has no part there, and a level
        with no figure has none at all.
        """
        names = _names(table)
        parts = [trace.adjustments for trace in self.traces.values()]
        whole = pd.concat(parts, keys=list(self.traces)) if len(names) > 1 else parts[0]
        rest = parts[0].columns[-1]
        whole = whole.fillna(0.0)[[*whole.columns.drop(rest), rest]].mask(
            whole[rest].isna(), axis=0
        )
        return whole.rename_axis(names).reindex(table.set_index(names).index)

    def compare(self, table: pd.DataFrame, first: object, second: object) -> pd.Series:
        """Give one level's `unshrunk` less another's, with its interval."""
        pair, names = pd.DataFrame([_row(table, first), _row(table, second)]), _names(table)
        (*key, one), (*other_key, other) = pair[names].to_numpy().tolist()
        if (key, one) == (other_key, other):
            raise InputError('compare needs two levels, and was given "{}" twice.', one)
        if (pair[[x for x in names[:-1] if x != "period"]].nunique() > 1).any():
            raise InputError(
                "Each group of by has its own baseline, so their figures cannot be compared. For "
                "a gap between kinds of people, use subgroups."
            )
        traces = [self.traces[each] for each in dict.fromkeys([tuple(key), tuple(other_key)])]
        summands, start = traces[0].summands, len(traces[0].adjustments) * (len(traces) - 1)
        if len(traces) > 1:
            summands = Summands.stacked([trace.summands for trace in traces], None)
        places = [traces[0].adjustments.index.get_loc(one)]
        places.append(start + traces[-1].adjustments.index.get_loc(other))
        weights, effects = np.zeros((2, len(summands.df)))
        weights[places], effects[places] = (1, -1), pair["unshrunk"]
        found = summands.sums(csr_array(weights[None]), effects)
        figures = [found.effect, found.std_error, *found.interval(ALPHA), found.p_values()]
        return pd.Series(
            np.ravel(figures), ["difference", "std_error", "ci_low", "ci_high", "p_value"]
        )


def _names(table: pd.DataFrame) -> list[str]:
    return list(table.loc[:, :"treatment"])


def _row(table: pd.DataFrame, wanted: object) -> pd.Series:
    """Find the table's row for a level, named after its group and period.

    Without a period, it is the level's latest row.
    """
    names = _names(table)
    given = [as_text(each) for each in (wanted if isinstance(wanted, tuple) else (wanted,))]
    if len(given) == len(names) - 1 and "forecast" in table:
        names.remove("period")
    if len(given) != len(names):
        raise InputError("Name each level by a tuple: ({}).", ", ".join(_names(table)))
    found = table[(table[names] == given).all(axis=1)]
    if found.empty:
        hint = did_you_mean(given[-1], table["treatment"][:50_000])
        raise InputError('There is no level "{}".{}', " / ".join(given), hint)
    if np.isnan((row := found.iloc[-1])["unshrunk"]):
        raise InputError('"{}" is not estimable: {}.', given[-1], row["note"])
    return row
