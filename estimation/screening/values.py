"""Find numbers that are not what they were taken for: codes for missing, and codes for things."""

import re
from collections.abc import Iterator, Mapping, Sequence

from manyarms.estimation.data.covariates import ID_NAME
from manyarms.estimation.errors import Caution, counted, listed
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Range, Records

CODE_NAME = re.compile(
    r"(code|(^|[\W_])(zip|icd\d*|drg|npi|urn|fips|diag(nosis)?([\W_]?\d+)?))$"
    r"|^(sch(ool)?|pupil|student|teacher|patient|hosp(ital)?|site|ward|district|region|county)"
    r"[\W_]?(id|num(ber)?)?$",
    re.IGNORECASE,
)
MOST_YEARS_OF_SCHOOL = 25  # surveys call them "school"
SIGNS = {
    "name": "is named like an id or a code",
    "form": "looks like an id or a code: it repeats long whole numbers of one length",
    "outcome": "looks like an id or a code: the outcome jumps about from one value to the next",
}


def suspect_values(
    records: Records, analysis: Analysis, ranges: Mapping[str, Range]
) -> Iterator[Caution]:
    """Run the rules on the columns whose `ranges` leave room for a code."""
    roles = dict.fromkeys(analysis.quantity_columns, "Column")
    roles |= dict.fromkeys(analysis.sole_components, "Treatment")
    roles |= dict.fromkeys([*analysis.level_covariates, *analysis.covariates], "Covariate")
    roles[analysis.outcome] = "The outcome"
    names = [
        name
        for name in sorted(set(roles) & set(ranges) - set(analysis.label_columns))
        if _may_hold_codes(ranges[name])
    ]
    yield from _event_codes(analysis, ranges)
    if not names:
        return
    database, outcome = records.database, analysis.outcome
    counts = database.table(
        "marts/value_counts",
        records=records.table,
        columns=records.each(names),
        outcome=records[outcome],
        reason=records.reason(analysis, analysis.by),
    )
    coded = database.rows("checks/missing_codes", value_counts=counts, are_labels=False)
    for found in coded:
        name = names[found.place]
        yield missing_code(roles[name], name, found.rows, found.codes)
    is_plain = not (analysis.size_column or analysis.duration)
    if is_plain and outcome in names and all(names[found.place] != outcome for found in coded):
        for found in database.rows(
            "checks/stray_outcomes", value_counts=counts, place=names.index(outcome)
        ):
            text = (
                f'The outcome "{outcome}" is 0 or 1 in all but {counted(found.rows, "rows")}. If '
                "it is an event, correct those, or list their values in missing_values (in Python, "
                "make them NaN)."
            )
            yield Caution("stray_outcomes", text, outcome, False, _shown(found.codes))
    places = [
        place
        for place, name in enumerate(names)
        if name in analysis.covariates and ranges[name].is_whole and name not in records.declared
    ]
    named = [j for j in places if _is_named_as_code(names[j], ranges[names[j]])]
    blanks = {"value_counts": counts, "places": places, "named": named}
    for found in database.rows("checks/codes_as_quantities", **blanks) if places else ():
        name = names[found.place]
        text = (
            f'Covariate "{name}" {SIGNS[found.sign]}. If its values name things, list it under '
            "categorical."
        )
        yield Caution("codes_as_quantities", text, name)


def missing_code(role: str, name: str, rows: int, codes: Sequence[float | str]) -> Caution:
    """Describe codes for missing that were found in a column."""
    text = (
        f'{role} "{name}" holds what looks like a code for missing in {counted(rows, "rows")}. If '
        f"it is one, give missing_values = {{ {name} = [...] }} (in Python, make it NaN)."
    )
    return Caution("missing_codes", text, name, False, _shown(codes))


def _is_named_as_code(name: str, values: Range) -> bool:
    if name.lower() == "school" and values.lies_within(0, MOST_YEARS_OF_SCHOOL):
        return False
    return bool(ID_NAME.search(name) or CODE_NAME.search(name))


def _shown(codes: Sequence[float | str]) -> str:
    return listed([f'"{code}"' if isinstance(code, str) else f"{code:.7g}" for code in codes])


def _may_hold_codes(values: Range) -> bool:
    """Say whether a column could hold a code for missing: a whole number or 99.9, at one end."""
    if values.least is None or values.greatest is None or values.lies_within(0, 1):
        return False
    ends = (f"{abs(end):.7g}" for end in (values.least, values.greatest) if end)
    return values.is_whole or any(re.fullmatch(r"\d+(\.9+)?", end) for end in ends)


def _event_codes(analysis: Analysis, ranges: Mapping[str, Range]) -> Iterator[Caution]:
    """Report an event that is not written as 0 and 1. Neither code may be taken for missing."""
    if analysis.size_column:
        return
    for name in filter(None, (analysis.outcome, analysis.competing)):
        values = ranges[name]
        if (values.least, values.greatest) == (1, 2) and values.is_whole:
            text = (
                f'"{name}" holds only 1 and 2, and an event is 0 or 1. If 2 is the event, a query '
                f"can give {name} - 1; if 1 is, 2 - {name}."
            )
            yield Caution("event_codes", text, name)
        elif values.least == values.greatest == 1 and values.missing:
            text = (
                f'"{name}" is yes or 1 wherever it is not blank. If a blank means no, a query can '
                f"give coalesce({name}, 0)."
            )
            yield Caution("event_codes", text, name)
