"""Look at the rows that will be set aside: if they differ from the rest, the result is biased."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import pdtr

from manyarms.estimation.data.columns import Columns, as_numbers, is_missing
from manyarms.estimation.data.lists import holds_lists
from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.numerics.arrays import Floats, Mask
from manyarms.estimation.options import Options

BIASED, BADLY_BIASED = "biased", "badly biased"  # the warnings' codes
# How far the loss moves the mean outcome: in standard deviations, or as a share of a risk or rate.
NOTABLE, BAD = 0.02, 0.25
CLEAR = 3.5  # standard errors, which chance passes in one study of 2,000
FEWEST_LOST = 5  # rows; fewer may be a line of totals, or one odd record
SMALL_COUNTS = 12  # publishers withhold counts under 3, 5, 10 or 11
UNSEEN = 5  # small counts that were to be expected, for it to be telling that there is none


def biased_losses(
    frame: Columns, options: Options, by: Sequence[str], censored: bool
) -> Iterator[Caution]:
    """`censored` says that the source marks some outcomes as withheld, as "<5" does."""
    needed = [name for name in (*options.needed_columns, *by) if not holds_lists(frame[name])]
    missing = {name: rows for name in sorted(needed) if (rows := is_missing(frame[name])).any()}
    if not missing:
        return
    outcome, sized_by = (
        as_numbers(frame[options.outcome], "outcome"),
        options.trials or options.exposure,
    )
    size = as_numbers(frame[sized_by], "column") if sized_by else np.ones(len(frame))
    used = ~np.any(list(missing.values()), axis=0) & (size > 0)
    if used.sum() < 2:
        return
    unknown = missing.pop(options.outcome, np.zeros(len(frame), bool))
    if unknown.any():
        yield from _withheld(outcome, size, used, unknown, options, censored)
    shifts = {}
    for name, rows in missing.items():
        lost = rows & ~unknown
        if name == sized_by:  # they have no rate, so only this can show a bias
            only_zeros = (
                lost.sum() >= FEWEST_LOST and outcome[used].all() and not outcome[lost].any()
            )
            shifts[name] = only_zeros * lost.sum() / used.sum()
        else:
            shifts[name] = _shift(outcome, size, used, lost & (size > 0), bool(sized_by))
    name = max(shifts, key=lambda name: abs(shifts[name]), default="")
    if name and abs(shifts[name]) >= NOTABLE:
        lost = missing[name] & ~unknown
        text = (
            f'{counted(lost.sum(), "rows are")} set aside for having no "{name}". Their '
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


def _shift(outcome: Floats, size: Floats, used: Mask, lost: Mask, is_rate: bool) -> float:
    """The mean of the rows that are used, less that of all; or 0, if that may be chance."""
    if lost.sum() < FEWEST_LOST:
        return 0.0
    both = used | lost
    kept, gone, mean = (outcome[rows].sum() / size[rows].sum() for rows in (used, lost, both))
    values = outcome[both] / size[both]
    spread = np.sqrt(np.average((values - mean) ** 2, weights=size[both]))
    inverse_rows = sum(size[rows] @ size[rows] / size[rows].sum() ** 2 for rows in (used, lost))
    if not abs(kept - gone) > CLEAR * spread * np.sqrt(inverse_rows) > 0:
        return 0.0
    is_binary = np.isin(values, (0, 1)).all()
    return float(
        (kept - mean) / (min(mean, 1 - mean) if is_binary else mean if is_rate else spread)
    )


def _withheld(
    outcome: Floats, size: Floats, used: Mask, unknown: Mask, options: Options, censored: bool
) -> Iterator[Caution]:
    """Counts that were left out for being small show in that no small count remains."""
    name, counts = options.outcome, outcome[used]
    lead = f'{counted(unknown.sum(), "rows are")} set aside for having no "{name}"'
    remedy = "Get the full figures, or put a value for each in a query, and try both extremes."
    least = counts[counts > 0].min(initial=np.inf)
    if (options.trials or options.exposure) and 2 <= least <= SMALL_COUNTS:
        rate, lost = counts.sum() / size[used].sum(), unknown & (size > 0)
        means = rate * size[used | lost]
        if censored or (pdtr(least - 1, means) - np.exp(-means)).sum() >= UNSEEN:
            guessed = np.minimum(least / 2, rate * size[lost]).sum()
            excess = means.sum() / (counts.sum() + guessed) - 1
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
