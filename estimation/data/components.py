"""Encode a vector treatment as doses, on/off components and indicators."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import lstsq, qr
from scipy.sparse import csc_array

from manyarms.estimation.arrays import Floats, Ints, Mask, row_blocks
from manyarms.estimation.data.columns import as_numbers, as_text, encode_labels, holds_numbers
from manyarms.estimation.data.limits import check_limit, check_memory
from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.estimation.options import Options

WITHHELD = "withheld"
OFF_WORDS = {"0", "no", "n", "false", "off", "none", "never", "absent", "control", "placebo"}


@dataclass(frozen=True)
class Components:
    labels: list[str]  # every component, estimable or not
    size: Ints  # rows with each on; for a dose, rows where it is not zero
    notes: list[str]
    kept: Ints  # (k,) positions in `labels` of the estimable ones
    values: Floats  # (n, k)
    binary: Mask  # (k,)
    withheld: dict[str, Floats | Mask]  # those too rare to publish, which are only adjusted for

    def rows(self, rows: Ints | slice) -> Floats:
        return self.values[rows]

    def standardised(self) -> Floats:
        """Centred, with doses in standard deviations and on/off components as they are."""
        values = self.values - self.values.mean(axis=0)
        values[:, ~self.binary] /= values[:, ~self.binary].std(axis=0)
        return values


@dataclass(frozen=True)
class _Component:
    label: str
    values: Floats | Mask
    note: str = ""


def encode_components(frame: pd.DataFrame, options: Options, fewest: int = 0) -> Components:
    """A component that fewer than `fewest` rows have, or lack, is withheld."""
    check_limit("components", frame.shape[1], "The treatment")
    parts: list[_Component] = []
    small: list[bool] = []
    for name, column in frame.items():
        own = _encode(column, options.reference.get(str(name)))
        sizes = [int(np.count_nonzero(part.values)) for part in own]
        rest = len(frame) - sum(sizes)  # which every one of them is compared with
        parts += own
        small += [size < fewest or 0 < rest < fewest for size in sizes]
        check_limit("components", len(parts), "The treatment")
    n, k = len(frame), len(parts)
    check_memory(24.0 * n * k + 8.0 * k * k * (2 * options.folds + 8), "The vector treatment")

    notes = [part.note for part in parts]
    varies = np.array([part.values.min() != part.values.max() for part in parts])
    for j in np.flatnonzero(~varies):
        notes[j] = "never varies"
    if all(small):
        raise InputError(f"Everything has fewer rows than suppress_below, which is {fewest}.")
    kept = np.flatnonzero(varies & ~np.array(small))
    for j in np.flatnonzero(small):
        notes[j] = WITHHELD
    if not len(kept):
        raise InputError("No component of the treatment varies, so there is nothing to estimate.")
    values = np.empty((n, len(kept)))
    for rows in row_blocks(n, len(kept), 4_000_000):
        values[rows] = np.array([parts[j].values[rows] for j in kept]).T

    copies = dict(_dependent_columns(values))
    for copy, originals in copies.items():
        names = ", ".join(parts[kept[j]].label for j in originals[:3])
        verb = "duplicates" if len(originals) == 1 else "is a combination of others, such as"
        notes[kept[copy]] = f"{verb} {names}"
        for j in kept[originals]:
            notes[j] = f"cannot be told from {parts[kept[copy]].label}, whose effect it includes"
    if copies:
        values, kept = np.delete(values, list(copies), axis=1), np.delete(kept, list(copies))
    return Components(
        labels=[part.label for part in parts],
        size=np.array([np.count_nonzero(part.values) for part in parts]),
        notes=notes,
        kept=kept,
        values=values,
        binary=np.array([parts[j].values.dtype == bool for j in kept]),
        withheld={parts[j].label: parts[j].values for j in np.flatnonzero(varies & small)},
    )


def _encode(column: pd.Series, reference: object) -> list[_Component]:
    name = str(column.name)
    if holds_numbers(column) and reference is None:
        values = as_numbers(column, "treatment")
        low, high = values.min(), values.max()
        if low == high or ((values != low) & (values != high)).any():
            return [_Component(name, values)]
        note = "" if (low, high) == (0, 1) else f"{as_text(high)} compared with {as_text(low)}"
        return [_Component(name, values == high, note)]

    codes, labels = encode_labels(column)
    if len(labels) > max(0.5 * len(codes), 20):
        raise InputError(
            f'Treatment "{name}" has {len(labels):,} different labels in {len(codes):,} rows, like '
            "a record id. Remove it, or convert it to numbers if it is a dose."
        )
    check_limit("components", len(labels) - 1, f'Treatment "{name}"')
    check_memory(24.0 * len(codes) * len(labels), f'Treatment "{name}"')
    off = _reference_code(name, codes, labels, reference)
    others = sorted(set(range(len(labels))) - {off}, key=labels.__getitem__)
    if not others:
        return [_Component(name, np.full(len(codes), labels[0].casefold() not in OFF_WORDS))]
    if len(others) == 1:
        return [_Component(name, codes != off, f"{labels[others[0]]} compared with {labels[off]}")]
    note = f"compared with {labels[off]}"
    return [_Component(f"{name}={labels[code]}", codes == code, note) for code in others]


def _reference_code(name: str, codes: Ints, labels: list[str], reference: object) -> int:
    if reference is not None:
        wanted = as_text(reference)
        if wanted not in labels:
            hint = did_you_mean(wanted, labels)
            raise InputError(f'The reference "{wanted}" does not occur in "{name}".{hint}')
        return labels.index(wanted)
    off = [code for code, label in enumerate(labels) if label.strip().casefold() in OFF_WORDS]
    return off[0] if len(labels) == 2 and len(off) == 1 else int(np.bincount(codes).argmax())


def _dependent_columns(values: Floats) -> Iterator[tuple[int, Ints]]:
    """Each column that earlier ones determine, with those columns.

    Random mixing of the rows keeps linear relations and is far cheaper than a Gram matrix.
    With k near n, chance relations are everywhere, so only duplicates count.
    """
    n, k = values.shape
    wide = k > n / 2
    rng, height = np.random.default_rng(0), 64 if wide else k + k // 4 + 64
    mixing = csc_array(
        (rng.normal(size=4 * n), rng.integers(height, size=4 * n), np.arange(0, 4 * n + 1, 4)),
        shape=(height, n),
    )
    sketch = mixing @ values - np.outer(mixing.sum(axis=1), values.mean(axis=0))
    sketch /= np.linalg.norm(sketch, axis=0)
    if wide:
        for j in range(1, k):
            twins = np.flatnonzero(np.abs(sketch[:, j] @ sketch[:, :j]) > 1 - 1e-12)
            if len(twins):
                yield j, twins[:1]
        return
    dependent = np.abs(qr(sketch, mode="r")[0].diagonal()) < 1e-7
    if dependent.any():
        free = np.flatnonzero(~dependent)
        recipes = lstsq(sketch[:, free], sketch[:, dependent], lapack_driver="gelsy")[0]
        for j, recipe in zip(np.flatnonzero(dependent).tolist(), recipes.T, strict=True):
            yield j, free[np.abs(recipe) > 1e-6]
