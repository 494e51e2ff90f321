"""Encode a vector treatment as doses, on/off components and indicators."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csc_array, csr_array

from manyarms.estimation.data.columns import (
    as_numbers,
    as_text,
    encode_labels,
    holds_numbers,
    natural_order,
)
from manyarms.estimation.data.covariates import MOST_INDICATORS
from manyarms.estimation.data.dependence import dependent_columns
from manyarms.estimation.data.limits import check_limit, check_memory
from manyarms.estimation.data.lists import holds_lists, rows_of_items
from manyarms.estimation.errors import Caution, InputError, did_you_mean, public
from manyarms.estimation.numerics.arrays import Floats, Ints, Mask, group_order, row_blocks
from manyarms.estimation.numerics.matrices import Matrix, dense, squares
from manyarms.estimation.numerics.threads import in_threads
from manyarms.estimation.options import Options

WITHHELD = "withheld"
OFF_WORDS = {"0", "no", "n", "false", "off", "none", "never", "absent", "control", "placebo"}
SPARSE = 1 / 3  # of the cells are filled; above it, a dense array is as small
MOST_LABELS = 20  # with more, and fewer than two rows to each, a column is taken for a record id


@dataclass(frozen=True)
class Components:
    """A vector treatment: each component's label and size, and the values of those kept."""

    labels: list[str]  # every component, estimable or not
    size: Ints  # rows with each on; for a dose, rows where it is not zero
    notes: list[str]
    kept: Ints  # (k,) positions in `labels` of the estimable ones
    values: Matrix  # (n, k)
    binary: Mask  # (k,)
    mean: Floats  # (k,) over the rows, unweighted
    spread: Floats  # (k,) the standard deviation, likewise
    # Those too rare to publish, which are only adjusted for: values, or the codes of a category.
    withheld: dict[str, Floats | Ints]

    def rows(self, rows: Ints | slice = slice(None)) -> Floats:
        """Give some rows of the kept components' values, as a dense array."""
        return dense(self.values[rows])

    def columns(self, which: Ints) -> Floats:
        """Give some of the kept components' values, as a dense array."""
        return dense(self.values[:, which])

    def standardised(self) -> Matrix:
        """Give doses centred and in standard deviations, and on/off components as they are."""
        unit = np.where(self.binary, 1, 1 / self.spread)
        if isinstance(self.values, csr_array):
            values = csr_array(self.values.multiply(unit))
            is_filled = ~self.binary & (self.size[self.kept] == values.shape[0])
            values.data -= (self.mean * unit * is_filled)[values.indices]
            return values
        values = self.values - self.mean
        values *= unit
        return values


@dataclass(frozen=True)
class _Component:
    label: str
    on: Ints | None = None  # the rows that have it
    dose: Floats | None = None  # or else each row's
    note: str = ""
    amounts: Floats | None = None  # a listed dose, in the rows that have it

    @property
    def is_binary(self) -> bool:
        return self.dose is None and self.amounts is None

    @cached_property
    def size(self) -> int:
        return len(self.on) if self.on is not None else int(np.sum(self.dose != 0))

    def heads(self, people: Floats | None) -> float:
        return self.size if people is None else float(people[self.filled()[0]].sum())

    def varies(self, n: int) -> bool:
        if self.dose is not None:
            return bool(np.ptp(self.dose))
        return 0 < self.size < n or (self.size == n and bool(np.ptp(self.filled()[1])))

    def filled(self) -> tuple[Ints, Floats]:
        """Give the rows in which the component is not zero, and its values there."""
        if self.dose is not None:
            return (rows := np.flatnonzero(self.dose)), self.dose[rows]
        assert self.on is not None
        return self.on, np.ones(len(self.on)) if self.amounts is None else self.amounts

    def between(self, start: int, stop: int) -> Floats:
        if self.dose is not None:
            return self.dose[start:stop]
        assert self.on is not None
        values = np.zeros(stop - start)
        within = slice(*np.searchsorted(self.on, [start, stop]))
        values[self.on[within] - start] = 1 if self.amounts is None else self.amounts[within]
        return values


def encode_components(
    columns: Iterable[pd.Series],
    n: int,
    options: Options,
    fewest: int = 0,
    people: Floats | None = None,
) -> tuple[Components, list[Caution]]:
    """Encode the columns of a vector treatment, each as one or several components.

    A component that fewer than `fewest` people have, or lack, is withheld. Each row stands for so
    many `people`.
    """
    check_limit("components", width := len(options.treatment_columns), "The treatment")
    everyone = n if people is None else people.sum()
    warnings: list[Caution] = []
    parts: list[_Component] = []
    small: list[bool] = []
    for column in columns:
        if holds_lists(column):
            own, said = _encode_lists(column, options, is_alone=width == 1)
            rests, warnings = [everyone - part.heads(people) for part in own], warnings + said
        else:
            own = _encode(column, options.reference.get(str(column.name)))
            # Whom they are compared with.
            rests = [everyone - sum(part.heads(people) for part in own)] * len(own)
        parts += own
        small += [
            p.heads(people) < fewest or 0 < x < fewest for p, x in zip(own, rests, strict=True)
        ]
        check_limit("components", len(parts), "The treatment")
    size, notes = np.array([part.size for part in parts]), [part.note for part in parts]
    check_memory(_needed(n, size, options), "The vector treatment")

    varies = np.array([part.varies(n) for part in parts])
    for j in np.flatnonzero(~varies):
        notes[j] = "never varies"
    if all(small):
        raise InputError("Everything has fewer people than suppress_below, which is {}.", fewest)
    kept = np.flatnonzero(varies & ~np.array(small))
    for j in np.flatnonzero(small):
        notes[j] = WITHHELD
    if not len(kept):
        raise InputError("No component of the treatment varies, so there is nothing to estimate.")
    withheld = _as_covariates([parts[j] for j in np.flatnonzero(varies & small)], n)
    values = _side_by_side([parts[j] for j in kept], n)

    copies = dict(dependent_columns(values))
    for copy, originals in copies.items():
        names = ", ".join(parts[kept[j]].label for j in originals[:3])
        verb = "duplicates" if len(originals) == 1 else "is a combination of others, such as"
        notes[kept[copy]] = f"{verb} {names}"
        for j in kept[originals]:
            notes[j] = f"cannot be told from {parts[kept[copy]].label}, whose effect it includes"
    if copies:
        others = np.delete(np.arange(len(kept)), list(copies))
        values, kept = values[:, others], kept[others]
    share = np.full(n, 1 / n)
    components = Components(
        labels=[part.label for part in parts],
        size=size,
        notes=notes,
        kept=kept,
        values=values,
        binary=np.array([parts[j].is_binary for j in kept]),
        mean=(mean := share @ values),
        spread=np.sqrt(squares(values, share, mean)),
        withheld=withheld,
    )
    return components, warnings


def _needed(n: int, size: Ints, options: Options) -> float:
    """Estimate the bytes that the fit will need.

    Only ratio weights and a user's own model of the treatment hold n by k residuals.
    """
    k, filled = len(size), float(size.sum())
    stored = 50 * filled if filled < SPARSE * n * k else 8.0 * n * k
    if options.scale == "log" or options.duration is not None:
        stored += min(stored, 8.0 * n * k)
    if options.chosen_weighting == "ratio" or not isinstance(options.propensity_model, str):
        stored += 24.0 * n * k
    return stored + 1_500.0 * n + 8.0 * k * k * (2 * options.folds + 8)


def _as_covariates(parts: list[_Component], n: int) -> dict[str, Floats | Ints]:
    """Turn withheld components into columns to adjust for.

    If many are rare, each combination of them becomes a value of one category, to be absorbed.
    """
    rare = {part.label: part.on for part in parts if part.on is not None and part.size < n / 2}
    if len(rare) <= MOST_INDICATORS:
        rare = {}
    check_memory(48.0 * n * (len(parts) - len(rare)), "Adjusting for the withheld components")
    columns: dict[str, Floats | Ints] = {
        p.label: p.between(0, n) for p in parts if p.label not in rare
    }
    codes, unused = np.zeros(n, int), 1
    for on in rare.values():
        codes[on] = unused + np.unique(codes[on], return_inverse=True)[1]
        unused += len(on)
    return columns | ({"the withheld components": pd.factorize(codes)[0]} if rare else {})


def _side_by_side(parts: list[_Component], n: int) -> Matrix:
    ends = np.cumsum([0, *(part.size for part in parts)])
    if ends[-1] < SPARSE * n * len(parts):
        index = np.int32 if ends[-1] < 2**31 else np.int64
        rows, values = zip(*(part.filled() for part in parts), strict=True)
        stored = np.concatenate(values), np.concatenate(rows, dtype=index), ends.astype(index)
        return csr_array(csc_array(stored, shape=(n, len(parts))))
    matrix = np.empty((n, len(parts)))

    def fill(block: slice) -> None:
        span = block.indices(n)[:2]
        matrix[block] = np.array([part.between(*span) for part in parts]).T

    in_threads(fill, row_blocks(n, len(parts), 2_000_000), matrix.size)
    return matrix


def _encode_lists(
    column: pd.Series, options: Options, is_alone: bool
) -> tuple[list[_Component], list[Caution]]:
    if column.name in options.reference:
        raise InputError(
            '"{}" holds lists, so it has no reference: each item is compared with not having it.',
            column.name,
        )
    (items, notes), prefix = rows_of_items(column), "" if is_alone else f"{column.name}="
    parts = []
    for label, item in items.items():
        given = slice(None) if item.doses is None else item.doses != 0
        amounts = None if item.doses is None else item.doses[given]
        parts.append(_Component(f"{prefix}{label}", item.rows[given], amounts=amounts))
    return parts, notes


def _encode(column: pd.Series, reference: object) -> list[_Component]:
    name = str(column.name)
    if holds_numbers(column) and reference is None:
        is_narrow = isinstance(column.dtype, np.dtype) and column.dtype.itemsize == 1
        values = column.to_numpy() if is_narrow else as_numbers(column, "treatment")
        values = np.ascontiguousarray(values)
        least, most = values.min(), values.max()
        on, low, high = np.flatnonzero(values == most).astype(np.int32), float(least), float(most)
        if low == high or len(on) + np.count_nonzero(values == least) < len(values):
            return [_Component(name, dose=as_numbers(column, "treatment"))]
        note = "" if (low, high) == (0, 1) else f"{as_text(high)} compared with {as_text(low)}"
        return [_Component(name, on, note=note)]

    codes, labels = encode_labels(column)
    if len(labels) > max(len(codes) / 2, MOST_LABELS):
        raise InputError(
            'Treatment "{}" has {:,} different labels in {:,} rows, like a record id. Remove it, '
            "or convert it to numbers if it is a dose.",
            name,
            len(labels),
            len(codes),
        )
    check_limit("components", len(labels) - 1, f'Treatment "{name}"')
    off = _reference_code(name, codes, labels, reference)
    others = sorted(set(range(len(labels))) - {off}, key=labels.__getitem__)
    rows = np.split(group_order(codes).astype(np.int32), np.bincount(codes).cumsum()[:-1])
    if not others:
        return [_Component(name, rows[0][: 0 if labels[0].casefold() in OFF_WORDS else None])]
    note = f"compared with {labels[off]}"
    if len(others) == 1:
        return [_Component(name, rows[others[0]].copy(), note=f"{labels[others[0]]} {note}")]
    return [_Component(f"{name}={labels[code]}", rows[code], note=note) for code in others]


def _reference_code(name: str, codes: Ints, labels: list[str], reference: object) -> int:
    if reference is not None:
        wanted = as_text(reference)
        if wanted not in labels:
            hint = did_you_mean(wanted, labels)
            raise InputError(
                'The reference "{}" does not occur in "{}".{}', public(wanted), name, hint
            )
        return labels.index(wanted)
    off = [code for code, label in enumerate(labels) if label.strip().casefold() in OFF_WORDS]
    order = natural_order(labels)  # which settles a tie
    return (
        off[0] if len(labels) == 2 and len(off) == 1 else order[np.bincount(codes)[order].argmax()]
    )
