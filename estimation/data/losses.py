"""Look at the rows that will be set aside: if they differ from the rest, the result is biased."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import pdtr

from manyarms.estimation.data.columns import as_numbers, is_missing
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.data.tables import Table, counts, over_blocks
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.numerics.arrays import Floats, Mask
from manyarms.estimation.numerics.moments import Moments
from manyarms.estimation.options import Options

BIASED, BADLY_BIASED = "biased", "badly biased"  # the warnings' codes
# How far the loss moves the mean outcome: in standard deviations, or as a share of a risk or rate.
NOTABLE, BAD = 0.02, 0.25
CLEAR = 3.5  # standard errors, which chance passes in one study of 2,000
FEWEST_LOST = 5  # rows; fewer may be a line of totals, or one odd record
SMALL_COUNTS = 12  # publishers withhold counts under 3, 5, 10 or 11
UNSEEN = 5  # small counts that were to be expected, for it to be telling that there is none


@dataclass(frozen=True)
class _Rows:
    """What is known of a set of rows. The sets of two blocks add."""

    rows: int = 0
    zeros: int = 0  # of the outcome
    least: float = np.inf  # positive outcome
    sized: int = 0  # rows with a positive size, which the rest are of
    rates: Moments = field(default_factory=Moments)  # outcomes over sizes, weighted by size
    size_squares: float = 0.0
    is_binary: bool = True

    @classmethod
    def of(cls, outcome: Floats, size: Floats) -> "_Rows":
        least, weight = outcome[outcome > 0].min(initial=np.inf), size[size > 0]
        rates = outcome[size > 0] / weight
        sized = len(weight), Moments.of(rates, weight), float(weight @ weight)
        is_binary = bool(((rates == 0) | (rates == 1)).all())
        return cls(len(outcome), int(np.sum(outcome == 0)), least, *sized, is_binary)

    def __add__(self, other: "_Rows") -> "_Rows":
        return _Rows(
            self.rows + other.rows,
            self.zeros + other.zeros,
            min(self.least, other.least),
            self.sized + other.sized,
            self.rates + other.rates,
            self.size_squares + other.size_squares,
            self.is_binary and other.is_binary,
        )


@dataclass(frozen=True)
class _Losses:
    table: Table
    options: Options
    missing: dict[str, int]  # rows, by the columns that lack any

    @property
    def sized_by(self) -> str | None:
        return self.options.trials or self.options.exposure

    def blocks(self) -> Iterator[tuple[Floats, Floats, Mask, dict[str, Mask]]]:
        """Each one's outcomes and sizes, its rows that are used, and those that lack each name."""
        outcome, sized_by = self.options.outcome, self.sized_by

        def read(block: pd.DataFrame) -> tuple[Floats, Floats, Mask, dict[str, Mask]]:
            missing = {name: is_missing(block[name]) for name in self.missing}
            values = as_numbers(block[outcome], "outcome")
            size = as_numbers(block[sized_by], "column") if sized_by else np.ones(len(block))
            return values, size, ~np.any(list(missing.values()), axis=0) & (size > 0), missing

        return over_blocks(self.table, [*self.missing, outcome, sized_by or outcome], read)

    def sets(self) -> tuple[_Rows, dict[str, _Rows]]:
        """The rows that are used; and by column, those that have an outcome but lack it."""
        used, lost = _Rows(), {x: _Rows() for x in self.missing if x != self.options.outcome}
        for outcome, size, rows, missing in self.blocks():
            used += _Rows.of(outcome[rows], size[rows])
            for name in lost:
                own = missing[name] & ~np.isnan(outcome)
                lost[name] += _Rows.of(outcome[own], size[own])
        return used, lost


def missing_counts(table: Table, names: Sequence[str]) -> dict[str, int]:
    """By column. No list is an empty one, so a column of lists is left out."""
    return counts(
        table, names, lambda x: {n: is_missing(x[n]) for n in names if not holds_lists(x[n])}
    )


def biased_losses(
    table: Table, options: Options, by: Sequence[str], censored: bool
) -> Iterator[Caution]:
    """`censored` says that the source marks some outcomes as withheld, as "<5" does."""
    missing = missing_counts(table, sorted({*options.needed_columns, *by}))
    losses = _Losses(table, options, {name: rows for name, rows in missing.items() if rows})
    if not losses.missing:
        return
    used, lost = losses.sets()
    if used.rows < 2:
        return
    if options.outcome in losses.missing:
        yield from _withheld(losses, used, censored)
    shifts = {}
    for name, own in lost.items():
        if name == losses.sized_by:  # they have no rate, so only this can show a bias
            only_zeros = own.rows >= FEWEST_LOST and not used.zeros and own.zeros == own.rows
            shifts[name] = only_zeros * own.rows / used.rows
        else:
            shifts[name] = _shift(used, own, bool(losses.sized_by))
    name = max(shifts, key=lambda name: abs(shifts[name]), default="")
    if name and abs(shifts[name]) >= NOTABLE:
        text = (
            f'{counted(lost[name].rows, "rows are")} set aside for having no "{name}". Their '
            f'"{options.outcome}" is {"lower" if shifts[name] > 0 else "higher"} than that of the '
            f"rest, so the result is biased. {_remedy(name, options)}"
        )
        yield Caution(BADLY_BIASED if abs(shifts[name]) >= BAD else BIASED, text, name)


def _remedy(name: str, options: Options) -> str:
    if name != options.duration:
        return "Fill it in or, if they do not belong in the study, leave them out beforehand."
    return (
        "Every row needs its time of follow-up, with or without the event. If those without it "
        f"survived to the horizon, a query can give coalesce({name}, {options.horizon:g})."
    )


def _shift(used: _Rows, lost: _Rows, is_rate: bool) -> float:
    """The mean of the rows that are used, less that of all; or 0, if that may be chance."""
    if lost.sized < FEWEST_LOST:
        return 0.0
    both = used + lost
    kept, gone, mean = (each.rates.mean for each in (used, lost, both))
    spread = np.sqrt(both.rates.squares / both.rates.mass)
    inverse_rows = sum(each.size_squares / each.rates.mass**2 for each in (used, lost))
    if not abs(kept - gone) > CLEAR * spread * np.sqrt(inverse_rows) > 0:
        return 0.0
    return float(
        (kept - mean) / (min(mean, 1 - mean) if both.is_binary else mean if is_rate else spread)
    )


def _withheld(losses: _Losses, used: _Rows, censored: bool) -> Iterator[Caution]:
    """Counts that were left out for being small show in that no small count remains."""
    name, rate, least = losses.options.outcome, used.rates.mean, used.least
    lead = f'{counted(losses.missing[name], "rows are")} set aside for having no "{name}"'
    remedy = "Get the full figures, or put a value for each in a query, and try both extremes."
    if losses.sized_by and 2 <= least <= SMALL_COUNTS:
        small = guessed = expected = 0.0
        for _, size, rows, missing in losses.blocks():
            lost = missing[name] & (size > 0)
            means = rate * size[rows | lost]
            small += (pdtr(least - 1, means) - np.exp(-means)).sum()
            guessed += np.minimum(least / 2, rate * size[lost]).sum()
            expected += means.sum()
        if censored or small >= UNSEEN:
            excess = expected / (rate * used.rates.mass + guessed) - 1
            roughly = f", by about {excess:.0%} overall" * bool(excess >= NOTABLE)
            text = (
                f"{lead}, and no small count remains, as when those are withheld. So the result is "
                f"biased: the rates are too high{roughly}, and most of all the low ones. {remedy}"
            )
            yield Caution(BADLY_BIASED if excess >= BAD else BIASED, text, name)
    elif censored:
        text = (
            f"{lead}, and the source marks values as withheld. If that was for being small or "
            f"large, they are not missing at random, and the result is biased. {remedy}"
        )
        yield Caution(BIASED, text, name)
