"""What a result keeps so that its levels' figures can be traced and compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.inference.contrasts import Contrasts, contrast
from manyarms.estimation.inference.workings import Workings

NO_ROWS = "A saved result keeps no individual records. Take its rows before you save it."


@dataclass(frozen=True)
class Trace:
    """Of one fit. It is pickled with a Result, so keep its path."""

    adjustments: pd.DataFrame
    contrasts: Contrasts
    workings: Workings | None  # which are individual records, and so are never pickled
    uncompared: pd.Series | None  # likewise: the label of each row that took no part

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.adjustments, self.contrasts, None, None)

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
        names, parts = _names(table), []
        for key, trace in self.traces.items():
            if trace.workings is None or trace.uncompared is None or self.place is None:
                raise InputError(NO_ROWS)
            rows = trace.workings.rows()
            if len(trace.uncompared):
                rows = pd.concat([rows, trace.uncompared.to_frame("treatment")])
            place = self.place(rows.index)
            rows = rows.assign(**dict(zip(names, key, strict=False))).set_axis(place.index)
            parts.append((rows[[*names, "expected", "weight", "contribution"]], place.to_numpy()))
        frames, places = zip(*parts, strict=True)
        return pd.concat(frames).iloc[np.argsort(np.concatenate(places))]

    def adjustments(self, table: pd.DataFrame) -> pd.DataFrame:
        names = _names(table)
        parts = [trace.adjustments for trace in self.traces.values()]
        whole = pd.concat(parts, keys=list(self.traces)) if len(names) > 1 else parts[0]
        rest = parts[0].columns[-1]
        whole = whole.fillna(0.0)[[*whole.columns.drop(rest), rest]].mask(
            whole[rest].isna(), axis=0
        )
        return whole.rename_axis(names).reindex(table.set_index(names).index)

    def compare(self, table: pd.DataFrame, first: object, second: object) -> pd.Series:
        pair = pd.DataFrame([_row(table, first), _row(table, second)])
        (*key, one), (*other_key, other) = pair[_names(table)].to_numpy().tolist()
        if (key, one) == (other_key, other):
            raise InputError('compare needs two levels, and was given "{}" twice.', one)
        effect = pair["unshrunk"].to_numpy(float)
        difference = float(effect[0] - effect[1])
        if key == other_key:
            found = self.traces[tuple(key)].contrasts.between(one, other, difference)
            if found is not None:
                return found
        low, high, error = pair[["ci_low", "ci_high", "std_error"]].to_numpy(float).T
        return contrast(
            difference, np.array([effect - low, high - effect, error]), np.full(2, np.inf)
        )


def _names(table: pd.DataFrame) -> list[str]:
    return list(table.loc[:, :"treatment"])


def _row(table: pd.DataFrame, wanted: object) -> pd.Series:
    """A level, after its group and period. Without a period, it is the level's latest."""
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
