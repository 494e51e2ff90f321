"""Give a query its sources, with each column in the type that its values have."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.columns.cells import (
    EITHER,
    EXACT,
    INTEGERS,
    NUMBERS,
    POINTS,
    TEXT,
    Cells,
    Column,
    Type,
    stacked,
)
from manyarms.tasks.ingest.columns.dates import holds_dates, load_dates
from manyarms.tasks.ingest.columns.labels import refuse_rounded_ids
from manyarms.tasks.ingest.columns.stacks import Piece, Stacks
from manyarms.tasks.ingest.columns.types import count_columns, found_type, load, profile
from manyarms.tasks.ingest.query.names import Names, origins
from manyarms.tasks.ingest.readers.part import Wanted, fold
from manyarms.tasks.ingest.source_table import SourceTable
from manyarms.tasks.study.settings import Study

MOST_ORDERED = 10_000  # a column with more labels holds ids, whose order means nothing


@dataclass(eq=False)
class Typed:
    """A column as the query sees it, with what is needed to use it in another way."""

    source: str
    column: Column
    values: pa.ChunkedArray
    numeric: bool = False  # text, all of which spells numbers
    whole: bool = False
    twins: bool = False  # two spellings of one number, as 007 and 7
    order: dict[str, float] = field(default_factory=dict)  # label -> its code, in order
    spellings: dict[date, str] = field(default_factory=dict)  # of dates that were text

    @property
    def is_text(self) -> bool:
        return self.values.type in (pa.string(), TEXT)

    @property
    def is_coded(self) -> bool:
        """It shows value labels."""
        return bool(self.order) and not self.numeric


@dataclass(frozen=True)
class Uses:
    """Which of the sources' columns the study and its query use, and as what."""

    named: Wanted
    labels: Wanted
    quantities: Wanted
    measured: Wanted  # a quantity or a covariate is computed from it
    counts: Wanted  # it becomes the events or the trials as it is
    outcome: Wanted  # the outcome is computed from it
    tested: Wanted
    keys: Wanted
    sorted: Wanted
    links: list[tuple[str, str]]

    @classmethod
    def of(cls, study: Study, names: Names, shared: Iterable[str] = ()) -> "Uses":
        def behind(wanted: Iterable[str], pairs: list[tuple[str, str]]) -> Wanted:
            return Wanted(sorted(origins(wanted, pairs)))

        compared = [*names.compared, *((name, name) for name in shared)]
        keys = [name for pair in compared for name in pair]
        fitted = [name for name in study.columns if name not in study.label_columns]
        labels = [*study.label_columns, *set(study.key) - set(fitted)]
        lists = origins(study.component_columns, names.renamed)
        labels += [item for name, item in names.listed if name in lists]
        computed = {new for new, _ in set(names.derived) - set(names.renamed)}
        return cls(
            named=behind([*names.columns, *study.wanted_columns, *keys], names.renamed),
            counts=Wanted(sorted(origins(count_columns(study), names.renamed) - computed)),
            outcome=behind([study.outcome], names.derived),
            tested=behind(names.tested, names.renamed),
            labels=behind(labels, names.renamed),
            quantities=behind(study.quantity_columns, names.renamed),
            measured=behind(fitted, names.derived),
            keys=behind(keys, names.renamed),
            sorted=behind(names.sorted, names.derived),
            links=[*compared, *names.renamed],
        )


def type_sources(
    stacks: Stacks, sources: list[SourceTable], uses: Uses, every: bool
) -> list[Typed]:
    """The columns that are named or, with `every`, all that can be read without a fault."""
    typed = []
    for source in sources:
        named = uses.named.among(source.header)
        typed += _typed(stacks, source, named, uses)
        for name in source.header if every else []:
            with suppress(InputError):
                typed += [] if name in named else _typed(stacks, source, [name], uses)
    _match_keys(stacks, typed, uses)
    return typed


def untyped(source: SourceTable, name: str) -> pa.ChunkedArray | None:
    """A column that nothing names, as its files have it. Its faults are no matter."""
    parts = [part.columns.get(name) for part in source.parts]
    if any(part is None for part in parts):
        return None
    tables = [pa.table({"values": part}) for part in parts]
    with suppress(pa.ArrowException):
        return pa.concat_tables(tables, promote_options="permissive")["values"]
    with suppress(pa.ArrowException):
        return stacked([table["values"].cast(TEXT) for table in tables])
    return None


def _typed(stacks: Stacks, source: SourceTable, names: list[str], uses: Uses) -> list[Typed]:
    labels, quantities = set(uses.labels.among(names)), set(uses.quantities.among(names))
    keys = set(uses.keys.among(names)) - quantities
    measured, ordered = set(uses.measured.among(names)), set(uses.sorted.among(names))
    counts, outcome = set(uses.counts.among(names)), set(uses.outcome.among(names))
    columns = [source.column(name, name in labels | keys) for name in names]
    profile(stacks, columns)
    types: dict[Column, Type] = {}
    for column in columns:
        name, column.is_key = column.name, column.name in keys
        column.is_count, column.is_outcome = name in counts, name in outcome
        if column.declared:
            types[column] = column.declared
        elif name in labels or (name in keys and not column.present <= NUMBERS - {"padded"}):
            types[column] = _label_type(stacks, column, name in ordered)
        elif name in quantities and _is_mostly_numbers(column):
            types[column], column.is_quantity = "number", True
        else:
            types[column] = _lossless_type(stacks, column, name in measured)
    loaded = load(stacks, types)
    for column in loaded:
        if types[column] == "number" and uses.tested.among([column.name]):
            loaded[column] = _as_written(column, loaded[column])
    return [
        _described(
            stacks, Typed(source.name, column, values), types[column], column.name in ordered
        )
        for column, values in loaded.items()
    ]


def _as_written(column: Column, values: pa.ChunkedArray) -> pa.ChunkedArray:
    """So that `dose = 0.1` finds what single precision keeps as 0.100000001."""
    if not any(cells.is_number for cells in column.cells):
        return values
    single = values.cast(pa.float32(), safe=False)
    is_single = pc.all(pc.equal(single, values)).as_py()
    if not is_single or pc.all(pc.equal(pc.floor(values), values)).as_py():
        return values
    return single.cast(TEXT).cast(pa.float64())


def _is_mostly_numbers(column: Column) -> bool:
    """Words are left for the query, which may recode them."""
    kinds = column.kinds
    numbers = sum(kinds[kind] for kind in column.present & NUMBERS)
    return numbers > sum(kinds[kind] for kind in column.present) / 2


def _label_type(stacks: Stacks, column: Column, is_sorted: bool) -> Type:
    """Dates that cannot be read may stay text, unless the query sorts them."""
    if not holds_dates(stacks, column):
        return "text"
    try:
        load_dates(stacks, column)
    except InputError:
        if is_sorted:
            raise
        return "text"
    return "date"


def _lossless_type(stacks: Stacks, column: Column, is_measured: bool) -> Type:
    """The query may yet make labels of it, so it is a number only where that loses nothing."""
    special = [c for c in column.cells if not (c.is_text or c.is_number or c.is_date)]
    if special and not pa.types.is_boolean(special[0].raw.type):
        return "stored" if len({cells.raw.type for cells in column.cells}) == 1 else "text"
    if (found := found_type(stacks, column)) != "number":
        return found
    for cells in column.cells if column.is_key else []:
        refuse_rounded_ids(stacks, cells)
    if any(cells.is_too_long for cells in column.cells) and not (
        is_measured and column.present & POINTS
    ):
        return "text"
    if not is_measured and any(_has_twin_decimals(stacks, cells) for cells in column.cells):
        return "text"
    return "number"


def _has_twin_decimals(stacks: Stacks, cells: Cells) -> bool:
    if not cells.count(POINTS | EITHER):
        return False
    return stacks.ask("find_twin_decimals", Piece(cells.text))[0][0].as_py()


def _described(stacks: Stacks, typed: Typed, kind: Type, is_sorted: bool) -> Typed:
    column, values = typed.column, typed.values
    if kind == "truth":
        typed.values = values.cast(pa.bool_())
    elif kind == "number":
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), float(EXACT)))
        typed.values = values if pc.all(whole).as_py() is False else values.cast(pa.int64())
    elif kind == "date" and all(cells.is_text for cells in column.cells):
        _keep_spellings(typed)
    elif kind == "text":
        _describe_text(stacks, typed, is_sorted)
        if column.declared is None and typed.numeric and _is_plain(stacks, typed):
            return Typed(typed.source, column, values.cast(pa.int64()))
    return typed


def _is_plain(stacks: Stacks, typed: Typed) -> bool:
    """Whole numbers that are spelled as numbers are."""
    if typed.column.present <= INTEGERS:
        return True
    return stacks.ask("profile_numeric_labels", Piece(typed.values))["plain"][0].as_py()


def _describe_text(stacks: Stacks, typed: Typed, is_sorted: bool) -> None:
    cells, present = typed.column.cells, typed.column.present
    codes = None
    if present <= NUMBERS - {"labelled", "labelled truth"}:
        found = stacks.ask("profile_numeric_labels", Piece(typed.values)).to_pylist()[0]
        typed.numeric, typed.whole, typed.twins = found["numeric"], found["whole"], found["twins"]
        if not (typed.numeric and is_sorted and found["different"] <= MOST_ORDERED):
            return
    elif all(each.behind is not None and not each.part.typed_by_hand for each in cells):
        codes = pa.chunked_array([each.behind for each in cells])
    else:
        return
    order = stacks.ask("order_labels", Piece(typed.values, codes))
    if not order["code"].null_count:
        typed.order = dict(zip(order["text"].to_pylist(), order["code"].to_pylist(), strict=True))


def _keep_spellings(typed: Typed) -> None:
    if pa.types.is_date(typed.values.type):
        text = stacked([cells.text for cells in typed.column.cells])
        pairs = pa.table({"date": typed.values, "text": text}).drop_null()
        first = pairs.group_by("date").aggregate([("text", "min")]).to_pydict()
        typed.spellings = dict(zip(first["date"], map(str.strip, first["text_min"]), strict=True))


def _match_keys(stacks: Stacks, typed: list[Typed], uses: Uses) -> None:
    """Make keys that meet alike. DuckDB would match "007" with 7, and no label with its code."""
    for each in typed:
        if not each.column.is_key or each.column.declared:
            continue
        both_ways = [*uses.links, *((right, left) for left, right in uses.links)]
        linked = origins([each.column.name], both_ways)
        partners = [t for t in typed if t is not each and fold(t.column.name) in linked]
        if each.is_coded and any(is_number(other) or other.numeric for other in partners):
            codes = stacked([pa.chunked_array([cells.behind]) for cells in each.column.cells])
            each.values, each.order = pc.if_else(each.values.is_valid(), codes, None), {}
            _described(stacks, each, "number", False)
        if is_number(each) and any(other.is_text and not other.is_coded for other in partners):
            if pa.types.is_integer(each.values.type):
                each.values, each.numeric, each.whole = each.values.cast(TEXT), True, True
            else:
                each.values, each.numeric = load(stacks, {each.column: "text"})[each.column], True


def is_number(typed: Typed) -> bool:
    return pa.types.is_integer(typed.values.type) or pa.types.is_floating(typed.values.type)
