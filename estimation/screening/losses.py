"""Look at the rows that will be set aside: if they differ from the rest, the result is biased."""

from collections.abc import Iterator, Sequence

from manyarms.estimation.errors import Caution, counted
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Records

CENSORED = "censored"  # the code of a reader's note that a source marks outcomes as withheld
# A row with no level, group or period biases no level's figure unless it belongs to one. Such rows
# stop a run only if they move the mean this far, in standard deviations or as a share of a rate.
LARGE_SHIFT = 0.25
NOTABLE_EXCESS = 0.02
REMEDY = "Get the full figures, or put a value for each in a query, and try both extremes."


def biased_losses(records: Records, analysis: Analysis, is_censored: bool) -> Iterator[Caution]:
    """Report the loss that moves the mean most. `is_censored` means marks such as "<5"."""
    yield from _withheld_outcomes(records, analysis, is_censored)
    places = [*analysis.treatment_columns, *analysis.by, analysis.period]
    needed = {*analysis.needed_columns, *analysis.by} - {analysis.outcome}
    names = sorted(name for name in needed if records.contents(name) != "lists")
    counts = records.database.one(
        "marts/missing_counts", records=records.table, columns=records.each(names)
    )
    names = [name for name, missing in zip(names, counts.missing, strict=True) if missing]
    for found in _shifts(records, analysis, names)[:1]:
        name = names[found.place]
        text = (
            f'{counted(found.rows, "rows are")} set aside for having no "{name}". Their '
            f'"{analysis.outcome}" is {"lower" if found.shift > 0 else "higher"} than that of the '
            f"rest, so the result is biased. {_remedy(name, analysis)}"
        )
        is_minor = name in places and abs(found.shift) < LARGE_SHIFT
        yield Caution("unplaced rows" if is_minor else "biased_losses", text, name)


def _shifts(records: Records, analysis: Analysis, names: Sequence[str]) -> list:
    if not names:
        return []
    return records.database.rows(
        "checks/biased_losses",
        records=records.table,
        reason=records.reason(analysis, analysis.by),
        columns=records.each(names),
        outcome=records[analysis.outcome],
        size=records.get(analysis.size_column),
    )


def _remedy(name: str, analysis: Analysis) -> str:
    if name != analysis.duration:
        return "Fill it in or, if they do not belong in the study, leave them out beforehand."
    return (
        "Every row needs its time of follow-up, with or without the event. If those without it "
        f"survived to the horizon, a query can give coalesce({name}, {analysis.horizon:g})."
    )


def _withheld_outcomes(
    records: Records, analysis: Analysis, is_censored: bool
) -> Iterator[Caution]:
    name, size, found = analysis.outcome, analysis.size_column, []
    if size is not None:
        found = records.database.rows(
            "checks/withheld_counts",
            records=records.table,
            reason=records.reason(analysis, analysis.by),
            outcome=records[name],
            size=records[size],
            is_marked=is_censored,
        )
    for each in found:
        roughly = f", by about {each.excess:.0%} overall" if each.excess >= NOTABLE_EXCESS else ""
        text = (
            f'{counted(each.rows, "rows are")} set aside for having no "{name}", and no small '
            "count remains, as when those are withheld. So the result is biased: the rates are "
            f"too high{roughly}, and most of all the low ones. {REMEDY}"
        )
        yield Caution("withheld_counts", text, name)
    if is_censored and not found:
        text = (
            f'The source marks some of "{name}" as withheld. If that was for being small or large, '
            f"they are not missing at random, and the result is biased. {REMEDY}"
        )
        yield Caution("withheld_counts", text, name)
