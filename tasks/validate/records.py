"""The analysis table as the checks see it, so that they span all parts and never hold it whole."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, chain

import numpy as np
import pandas as pd
import pyarrow as pa

from manyarms.estimation.data.tables import Table, tally
from manyarms.estimation.numerics.arrays import Ints, Mask
from manyarms.tasks.ingest.engine import BATCH_ROWS, block_as_frame
from manyarms.tasks.ingest.shelf import mapped, shelved
from manyarms.tasks.ingest.snapshot import Snapshot

BLOCK_ROWS, BLOCK_CELLS = 500_000, 4_000_000  # the most that a check holds at once
DIGESTS_AT_ONCE = 8_000_000  # among which repeats are sought


@dataclass(frozen=True)
class _Coded:
    """A column of labels. Text is slow to read, so it is read once, and its codes are shelved."""

    codes: pa.ChunkedArray
    dtype: pd.CategoricalDtype

    @classmethod
    def of(cls, snapshot: Snapshot, name: str) -> "_Coded | None":
        """None if the labels hardly recur, as ids do."""
        texts = snapshot.batches([name], BLOCK_ROWS)
        own = (pa.record_batch(x[0].dictionary_encode().chunks, [name]) for x in texts)
        first = next(own)
        if len(first[0].dictionary) > BLOCK_ROWS / 2:
            return None
        blocks = shelved(chain([first], own), first.schema)[0]
        # Each block's own labels are numbered among all of them.
        shared = pa.chunked_array([x.dictionary for x in blocks.chunks]).dictionary_encode()
        shared = shared.combine_chunks()
        starts = accumulate((len(x.dictionary) for x in blocks.chunks), initial=0)
        codes = mapped(
            lambda x: shared.indices[next(starts) :].take(x.indices).fill_null(-1),
            blocks,
            pa.int32(),
        )
        return cls(codes, pd.CategoricalDtype(pd.Index(shared.dictionary, dtype="str")))

    def block(self, start: int, rows: int) -> pd.Categorical:
        codes = self.codes.slice(start, rows).to_numpy()
        return pd.Categorical.from_codes(codes, dtype=self.dtype, validate=False)


@dataclass(frozen=True)
class StoredRecords:
    """A snapshot's rows, or some of them."""

    snapshot: Snapshot
    kept: Mask | None = None
    coded: dict[str, _Coded | None] = field(default_factory=dict)  # shared with its subsets

    def __len__(self) -> int:
        return self._stored if self.kept is None else int(np.count_nonzero(self.kept))

    def __getitem__(self, rows: Mask) -> "StoredRecords":
        if self.kept is None:
            return replace(self, kept=rows)
        kept = self.kept.copy()
        kept[self.kept] = rows
        return replace(self, kept=kept)

    @cached_property
    def dtypes(self) -> pd.Series:
        return self.snapshot.dtypes()

    def blocks(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        names = list(dict.fromkeys(names))
        labels = {name: coded for name in names if (coded := self._coded(name))}
        others = [name for name in names if name not in labels]
        size = min(BLOCK_ROWS, max(BLOCK_CELLS // len(names), BATCH_ROWS))
        batches, start = self.snapshot.batches(others, size), 0
        while start < self._stored:
            block = block_as_frame(next(batches)) if others else pd.DataFrame()
            rows = len(block) or size
            columns = {x: labels[x].block(start, rows) if x in labels else block[x] for x in names}
            block = pd.DataFrame(columns, copy=False)
            yield block if self.kept is None else block[self.kept[start : start + rows]]
            start += rows

    def repeated(self, names: Sequence[str]) -> int:
        """Rows that are alike have one digest, so each range of digests is searched alone."""
        ranges, rows = len(self) // DIGESTS_AT_ONCE + 1, 0
        for turn in range(ranges):
            ordered = np.concatenate([x[x % ranges == turn] for x in self._digests(names)])
            ordered.sort()
            if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
                shared = pd.Index(twice).unique()
                suspect = np.concatenate([shared.get_indexer(x) >= 0 for x in self._digests(names)])
                times = tally(self[suspect], names).sums["rows"]
                rows += int(times[times > 1].sum())
        return rows

    @cached_property
    def _stored(self) -> int:
        return self.snapshot.ledger().rows

    def _coded(self, name: str) -> _Coded | None:
        if name not in self.coded and isinstance(self.dtypes.get(name), pd.StringDtype):
            self.coded[name] = _Coded.of(self.snapshot, name)
        return self.coded.get(name)

    def _digests(self, names: Sequence[str]) -> Iterator[Ints]:
        start = 0
        for digests in self.snapshot.digests_of(names, BLOCK_ROWS):
            yield digests if self.kept is None else digests[self.kept[start:][: len(digests)]]
            start += len(digests)


def repeated(records: Table, names: list[str]) -> int:
    """How many rows share their values with another."""
    if isinstance(records, StoredRecords):
        return records.repeated(names)
    assert isinstance(records, pd.DataFrame)
    return int(records.duplicated(names, keep=False).sum())


def with_text(block: pd.DataFrame) -> pd.DataFrame:
    """Its labels as the snapshot has them, and not as categories."""
    return block.astype(dict.fromkeys(block.select_dtypes("category"), "str"))
