"""Give a query its sources, with each column in the type that its values have."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date

from manyarms.estimation.errors import InputError
from manyarms.sql import call
from manyarms.tasks.query.names import Names, origins
from manyarms.tasks.read.columns.cells import (
    EITHER,
    FLOATS,
    INTEGERS,
    NUMBERS,
    POINTS,
    Column,
    RawColumn,
    Type,
    Typed,
    profile,
    select,
)
from manyarms.tasks.read.columns.dates import as_dates, holds_dates
from manyarms.tasks.read.columns.labels import as_labels, refuse_rounded_ids
from manyarms.tasks.read.columns.types import count_columns, found_type, read_as
from manyarms.tasks.read.names import Wanted, fold
from manyarms.tasks.read.source import SourceTable
from manyarms.tasks.study.settings import Study

MOST_ORDERED = 10_000  # a column with more labels holds ids, whose order means nothing


@dataclass(eq=False)
class Offered:
    """A column as the query sees it, with what is needed to use it in another way."""

    source: str
    typed: Typed
    numeric: bool = False  # text, all of which spells numbers
    whole: bool = False
    twins: bool = False  # two spellings of one number, as 007 and 7
    order: dict[str, float] = field(default_factory=dict)  # label -> its code, in order
    spellings: dict[date, str] = field(default_factory=dict)  # of dates that were text

    @property
    def column(self) -> Column:
        """The source's column that is offered."""
        return self.typed.column

    @property
    def is_text(self) -> bool:
        """Whether the query sees text."""
        return self.typed.type == "VARCHAR"

    @property
    def is_number(self) -> bool:
        """Whether the query sees numbers."""
        return self.typed.type in ("BIGINT", *FLOATS)

    @property
    def is_coded(self) -> bool:
        """Whether it shows value labels in place of its codes."""
        return bool(self.order) and not self.numeric


@dataclass(frozen=True)
class Uses:
    """The ways in which the study and its query use each of the sources' columns."""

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
        """Trace each role back through the query to the sources' columns."""

        def behind(wanted: Iterable[str], pairs: list[tuple[str, str]]) -> Wanted:
            return Wanted(sorted(origins(wanted, pairs)))

        compared = [*names.compared, *((name, name) for name in shared)]
        keys = [name for pair in compared for name in pair]
        are_labels = set(study.label_columns)
        fitted = [name for name in study.columns if name not in are_labels]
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


def type_sources(sources: list[SourceTable], uses: Uses, every: bool) -> list[Offered]:
    """Type the columns that are named or, with `every`, all that can be read without a fault."""
    offered = []
    for source in sources:
        named = uses.named.among(source.header)
        offered += _offered(source, named, uses)
        for name in source.header if every else []:
            with suppress(InputError):
                offered += [] if name in named else _offered(source, [name], uses)
    _match_keys(offered, uses)
    return offered


def _offered(source: SourceTable, names: list[str], uses: Uses) -> list[Offered]:
    labels, quantities = set(uses.labels.among(names)), set(uses.quantities.among(names))
    keys = set(uses.keys.among(names)) - quantities
    measured, ordered = set(uses.measured.among(names)), set(uses.sorted.among(names))
    counts, outcome = set(uses.counts.among(names)), set(uses.outcome.among(names))
    columns = [source.column(name, name in labels | keys) for name in names]
    profile(cells for column in columns for cells in column.cells if cells.is_text)
    offered = []
    for column in columns:
        name, column.is_key = column.name, column.name in keys
        column.is_count, column.is_outcome = name in counts, name in outcome
        kind: Type
        if column.declared:
            kind = column.declared
        elif column.cells[0].is_list:
            kind = "stored"
        elif name in labels or (name in keys and not column.present <= NUMBERS - {"padded"}):
            kind = _label_type(column, name in ordered)
        elif name in quantities and _is_mostly_numbers(column):
            kind, column.is_quantity = "number", True
        else:
            kind = _lossless_type(column, name in measured)
        each = Offered(source.name, read_as(column, kind))
        if kind == "truth":
            each.typed = each.typed.cast("BOOLEAN")
        elif kind == "number":
            each.typed = _as_written(each.typed, is_tested=bool(uses.tested.among([name])))
        elif each.typed.type == "DATE" and all(cells.is_text for cells in column.cells):
            each.spellings = {x.day: x.spelling for x in each.typed.ask("query/date_spellings")}
        elif kind == "text":
            each = _described(each, name in ordered)
        offered.append(each)
    return offered


def _as_written(numbers: Typed, is_tested: bool) -> Typed:
    """Give numbers the type that they were written in, so that whole numbers are integers.

    And `dose = 0.1` finds what single precision keeps as 0.100000001.
    """
    (facts,) = numbers.ask("query/number_facts")
    if facts.is_whole:
        return numbers.cast("BIGINT")
    if is_tested and facts.is_single and any(cells.is_number for cells in numbers.column.cells):
        return numbers.cast("FLOAT").cast("VARCHAR").cast("DOUBLE")
    return numbers


def _is_mostly_numbers(column: Column) -> bool:
    """Say whether most of a column is numbers. Its words are left for the query to recode."""
    kinds = column.kinds
    numbers = sum(kinds[kind] for kind in column.present & NUMBERS)
    return numbers > sum(kinds[kind] for kind in column.present) / 2


def _label_type(column: Column, is_sorted: bool) -> Type:
    """Choose a label's type. Unreadable dates may stay text, unless the query sorts them."""
    if not holds_dates(column):
        return "text"
    try:
        as_dates(column)
    except InputError:
        if is_sorted:
            raise
        return "text"
    return "date"


def _lossless_type(column: Column, is_measured: bool) -> Type:
    """Choose a type that loses nothing, since the query may yet make labels of the column."""
    special = [c for c in column.cells if not (c.is_text or c.is_number or c.is_date)]
    if special and special[0].field.type != "BOOLEAN":
        return "stored" if len({cells.field.type for cells in column.cells}) == 1 else "text"
    if (found := found_type(column)) != "number":
        return found
    for cells in column.cells if column.is_key else []:
        refuse_rounded_ids(cells)
    if any(cells.is_too_long for cells in column.cells) and not (
        is_measured and column.present & POINTS
    ):
        return "text"
    if not is_measured and any(_has_twin_decimals(cells) for cells in column.cells):
        return "text"
    return "number"


def _has_twin_decimals(cells: RawColumn) -> bool:
    if not cells.count(POINTS | EITHER):
        return False
    return cells.database.one("query/twin_decimals", cells=select([cells])).has_twins


def _described(text: Offered, is_sorted: bool) -> Offered:
    """Find how text may be used as numbers. Labels that are spelled as integers are, become so."""
    column, typed = text.column, text.typed
    integers = Offered(text.source, typed.cast("BIGINT"))
    if column.declared is None and column.kinds.keys() <= INTEGERS:
        return integers
    if column.present <= NUMBERS - {"labelled", "labelled truth"}:
        (found,) = typed.ask("query/numeric_labels")
        if column.declared is None and found.numeric and found.plain:
            return integers
        text.numeric, text.whole, text.twins = found.numeric, found.whole, found.twins
        if not (text.numeric and is_sorted and found.different <= MOST_ORDERED):
            return text
    elif not all(x.field.behind is not None and not x.file.typed_by_hand for x in column.cells):
        return text
    order = {each.label: each.code for each in typed.ask("query/order_labels")}
    text.order = {} if None in order.values() else order
    return text


def _match_keys(offered: list[Offered], uses: Uses) -> None:
    """Make keys that meet alike. DuckDB would match "007" with 7, and no label with its code."""
    for each in offered:
        if not each.column.is_key or each.column.declared:
            continue
        both_ways = [*uses.links, *((right, left) for left, right in uses.links)]
        linked = origins([each.column.name], both_ways)
        partners = [x for x in offered if x is not each and fold(x.column.name) in linked]
        if each.is_coded and any(other.is_number or other.numeric for other in partners):
            labels = zip(each.column.cells, each.typed.values, strict=True)
            codes = [
                call("if", call("is_known", x), cells.field.behind, None) for cells, x in labels
            ]
            each.typed, each.order = _as_written(Typed(each.column, codes, "DOUBLE"), False), {}
        if each.is_number and any(other.is_text and not other.is_coded for other in partners):
            each.numeric, each.whole = True, each.typed.type == "BIGINT"
            each.typed = each.typed.cast("VARCHAR") if each.whole else as_labels(each.column)
