"""Find rows that are totals of other rows, by their words and by their sums.

Where both agree the rows are set aside. Where only one shows it, they are kept, with a warning.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import listed
from manyarms.estimation.numerics.arrays import Ints, Mask
from manyarms.tasks.ingest.columns.cells import TEXT
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks
from manyarms.tasks.ingest.engine import ask_of
from manyarms.tasks.ingest.readers.part import MOST_OTHERS
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.study.settings import Study

MOST_COLUMNS, MOST_AT_ONCE = 7, 4  # that cut the table into cells
MOST_FIGURES = 300_000  # rows, over all the ways to cut it
PLAIN_FIGURES = 20_000  # the same, where nothing says that a row may be many people
MOST_ROWS = 200_000  # a longer table holds people, and only its labels are looked at
ROUNDED, EXACT = 1e-3, 1e-9  # how nearly sums must agree, with decimals and without
SALT = np.uint64(0x9E3779B97F4A7C15)
REMEDY = "If they are totals they are counted twice: leave them out with a query."


def find_totals(
    stacks: Stacks,
    study: Study,
    records: pa.Table,
    others: dict[str, pa.ChunkedArray],
    notes: list[str],
) -> Mask:
    """The rows to set aside."""
    named = [x for x in study.label_columns if x not in (*study.by, *study.categorical)]
    is_table = len(records) <= MOST_ROWS
    names = records.column_names if is_table and records.num_columns <= MOST_OTHERS else named
    own = {
        name: values.cast(TEXT) if values.type == pa.string() else values
        for name in set(names).intersection(records.column_names) - set(study.quantity_columns)
        if not pa.types.is_nested((values := records[name]).type)
    }
    table = _Table(stacks, study, records, others | own if is_table else own)
    summed, doubtful = {}, {}
    for name, (marked, clear) in table.marks().items():
        is_sum, is_likely = table.judged(name, marked) if is_table else (marked & False,) * 2
        summed[name], doubtful[name] = is_sum, is_likely | (clear & (name in named))
    totals = np.any([np.zeros(len(records), bool), *summed.values()], axis=0)
    if totals.any():
        notes.append(
            f"{totals.sum():,} rows are labelled as a total in {_columns(summed)} and are the sum "
            "of other rows, so they were set aside."
        )
    doubtful = {name: rows & ~totals for name, rows in doubtful.items()}
    if kept := np.any([totals & False, *doubtful.values()], axis=0).sum():
        notes.append(
            f"{kept:,} rows are labelled as a total in {_columns(doubtful)}, and were kept as "
            f"records. {REMEDY}"
        )
    elif is_table and study.baseline not in table.words:
        notes += table.unlabelled(~totals)
    return totals


def summed_totals(stacks: Stacks, source: SourceTable, named: list[str]) -> list[str]:
    """For a query that adds up a source's rows: totals marked in a column that it never names."""
    if (source.account().rows or 0) > MOST_ROWS:
        return []
    marked = []
    for name, values in sorted(source.others(named).items()):
        labels = pa.chunked_array([values.unique()])
        found = stacks.ask("find_total_words", Piece(labels)).to_pylist() if len(labels) > 2 else []
        if any(each["is_clear"] or each["text"] == "All" for each in found):
            marked.append(f'"{name}"')
    text = f"The query adds up rows of {source.name}, and some are labelled as a total in"
    return [f"{text} {listed(marked)}. {REMEDY}"] if marked else []


def _columns(rows: dict[str, Mask]) -> str:
    return listed([f'"{name}"' for name in sorted(rows) if rows[name].any()])


@dataclass
class _Table:
    stacks: Stacks
    study: Study
    records: pa.Table
    labels: dict[str, pa.ChunkedArray]

    @cached_property
    def distinct(self) -> dict[str, pa.Array]:
        """The values of the columns that vary."""
        distinct = {name: self.labels[name].unique() for name in sorted(self.labels)}
        return {name: each for name, each in distinct.items() if len(each) > 1}

    @cached_property
    def codes(self) -> dict[str, Ints]:
        return {
            name: pc.index_in(self.labels[name], each).to_numpy()
            for name, each in self.distinct.items()
        }

    @property
    def texts(self) -> dict[str, pa.Array]:
        return {name: each for name, each in self.distinct.items() if each.type == TEXT}

    @cached_property
    def words(self) -> dict[str, bool]:
        """Each label that is a word for a total, and whether it clearly is."""
        labels = pa.chunked_array(list(self.texts.values()), TEXT)
        labels = labels.filter(pc.match_substring_regex(labels, r"\pL\pL|_T"))
        if not len(labels):
            return {}
        found = self.stacks.ask("find_total_words", Piece(labels)).to_pydict()
        return dict(zip(found["text"], found["is_clear"], strict=True))

    def marks(self) -> dict[str, tuple[Mask, Mask]]:
        """By column, the rows with such a word, and with a clear one. Groups and baselines stay."""
        words = {x: is_clear for x, is_clear in self.words.items() if x != self.study.baseline}
        marks = {}
        for name in self.texts if words else ():
            marked, clear = (
                pc.is_in(self.labels[name], pa.array(some, TEXT)).to_numpy()
                for some in (list(words), [word for word in words if words[word]])
            )
            if marked.any() and not marked.all() and name not in self.study.by:
                marks[name] = marked, clear
        return marks

    def judged(self, name: str, marked: Mask) -> tuple[Mask, Mask]:
        """Which of the marked rows are sums of others, and which are likely to be totals."""
        # A column in which the totals have values of their own cannot put them with their parts.
        shared = [
            other
            for other in self._cutting()
            if other != name
            and np.isin((code := self.codes[other])[marked], code[~marked]).mean() >= 0.5
        ]
        rows = np.arange(len(marked))
        figures = self._figures(self._ways(shared), rows, row=rows, marked=marked)
        arguments = {"tolerance": self._tolerance(), "has_sizes": bool(self._size)}
        found = ask_of(self.stacks.connection, "find_worded_totals", figures, arguments)
        is_sum, is_likely = np.zeros((2, len(marked)), bool)
        for flags, column in ((is_sum, "is_sum"), (is_likely, "is_likely")):
            flags[found["row"].filter(found[column]).to_numpy()] = True
        return is_sum, is_likely

    def unlabelled(self, rows: Mask) -> list[str]:
        ways = self._ways(self._cutting())[: None if self._size else PLAIN_FIGURES // len(rows)]
        if not ways or len(rows) < 4:  # a sum of two shows nothing
            return []
        figures = self._figures(ways, np.flatnonzero(rows))
        found = ask_of(
            self.stacks.connection, "find_summed_totals", figures, {"tolerance": self._tolerance()}
        )
        return [
            f"{each['totals']:,} rows are the sum of all the other rows"
            + "".join(
                f' {"and" if j else "with their"} "{x}"' for j, x in enumerate(ways[each["way"]])
            )
            + f", as totals are. {REMEDY}"
            for each in found.to_pylist()
        ]

    @property
    def _size(self) -> str | None:
        return self.study.trials or self.study.exposure or self.study.sample_weight

    def _tolerance(self) -> float:
        size = self.records[self._size or self.study.outcome]
        is_whole = pc.all(pc.equal(pc.floor(size), size)).as_py()
        return EXACT if is_whole or not self._size else ROUNDED

    def _cutting(self) -> list[str]:
        """The columns whose values recur: the study's own, and then those with the fewest."""
        count = {name: len(each) for name, each in self.distinct.items()}
        names = [x for x in count if count[x] <= len(self.records) / 2 and x not in self.study.by]
        return sorted(names, key=lambda x: (x not in self.study.label_columns, count[x]))

    def _ways(self, names: list[str]) -> list[tuple[str, ...]]:
        """Totals never reach across the groups, which are fitted apart."""
        by = tuple(name for name in self.study.by if name in self.distinct)
        sets = (s for n in range(MOST_AT_ONCE + 1) for s in combinations(names[:MOST_COLUMNS], n))
        ways = sorted(sets, key=lambda way: sum(2 ** names.index(name) for name in way))
        return [by + way for way in ways[: max(MOST_FIGURES // len(self.records), 2)]]

    def _figures(
        self, ways: list[tuple[str, ...]], rows: Ints, **more: np.ndarray
    ) -> dict[str, pa.Array]:
        """The rows, once for each way. Without sizes, it is the outcome that would add up."""
        study, cells = self.study, np.zeros((len(ways), len(rows)), np.uint64)
        for cell, way in zip(cells, ways, strict=True):
            for name in way:
                cell[:] = cell * SALT + self.codes[name][rows].astype(np.uint64)
        outcome = self.records[study.outcome].to_numpy()[rows]
        more["size"] = self.records[self._size or study.outcome].to_numpy()[rows]
        more["events"] = outcome if study.trials or study.exposure else np.zeros(len(rows))
        return {
            "way": pa.array(np.repeat(np.arange(len(ways)), len(rows))),
            "cell": pa.array(cells.ravel()),
            **{name: pa.array(np.tile(x, len(ways)), from_pandas=True) for name, x in more.items()},
        }
