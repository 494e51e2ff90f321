"""The analysis table as the checks see it, so that they span all parts and never hold it whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from manyarms.estimation.numerics.arrays import Mask
from manyarms.tasks.ingest.snapshot import Snapshot


@dataclass(frozen=True)
class Records:
    """Some columns are at hand. Each of the others is read from the snapshot when it is needed."""

    frame: pd.DataFrame  # indexed by the rows' places in the table
    snapshot: Snapshot | None = None  # None if every column is at hand
    kept: Mask | None = None  # which of the table's rows the frame has, if not all

    @classmethod
    def of(cls, snapshot: Snapshot, at_hand: Sequence[str]) -> "Records":
        return cls(snapshot.columns(list(dict.fromkeys(at_hand)), compact=True), snapshot)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> pd.Series:
        if self.snapshot is None or name in self.frame:
            return self.frame[name]
        return self.snapshot.columns([name], self.kept, compact=True)[name].set_axis(
            self.frame.index
        )

    @cached_property
    def dtypes(self) -> pd.Series:
        return self.frame.dtypes if self.snapshot is None else self.snapshot.dtypes()

    def as_stored(self, names: Sequence[str] | None) -> pd.DataFrame:
        """These columns, or all, with labels as text."""
        if self.snapshot is None:
            return self.frame
        return self.snapshot.columns(names or self.snapshot.ledger().columns, self.kept)

    def narrowed_to(self, frame: pd.DataFrame) -> "Records":
        """`frame` has some of the table's rows."""
        if len(frame) == len(self):
            return self
        kept = np.zeros(len(self), bool)
        kept[frame.index] = True
        return replace(self, frame=frame, kept=kept)

    def repeated(self, names: list[str]) -> Mask:
        """The rows that share their values with another. Only those whose digests do are read."""
        if self.snapshot is None:
            return self.frame.duplicated(names, keep=False).to_numpy()
        digests = self.snapshot.row_digests(names)
        ordered = np.sort(digests)
        suspect = pd.Series(digests, copy=False).isin(ordered[1:][ordered[1:] == ordered[:-1]])
        rows = suspect.to_numpy() & (True if self.kept is None else self.kept)
        if rows.any():
            rows[rows] = self.snapshot.columns(names, rows).duplicated(keep=False)
        return rows if self.kept is None else rows[self.kept]
