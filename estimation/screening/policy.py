"""How each finding about the records ends.

What has one reading is mended and counted. What has two stops the run, unless the study names it
in `accept`. A warning is left for what no setting can mend.
"""

from collections.abc import Collection, Sequence

from manyarms.estimation.errors import Caution, InputError, Message, joined, public

# The findings that stop a run, by the name that `accept` gives them.
STOPS = {
    "alike_labels": "Labels that differ only by an accent, a sign, a footnote or leading zeros",
    "biased_losses": "Rows that cannot be used, and whose outcomes differ from the rest's",
    "codes_as_quantities": "A covariate of whole numbers that name things",
    "copied_files": "Files of one source that hold the same rows",
    "counts_as_weights": "Counts of people, given as `sample_weight`",
    "crossed_union": "A `UNION` that puts one column under another's name",
    "digit_dates": "A query's sums on numbers such as `202301`, which may be dates",
    "event_codes": "An outcome of 1 and 2, or of yes and blank",
    "join_repeats": "A join that repeats records",
    "lists_as_text": "A vector's labels such as `a+b`, whose items recombine",
    "missing_codes": "A value such as `-999` far from the rest, or `-1` among counts",
    "numbers_as_text": "A covariate of many numbers that is text",
    "period_order": "Periods whose order is in doubt",
    "possible_totals": "Rows that are labelled as totals, and are not the sum of others",
    "repeated_rows": "Far more identical rows than chance gives",
    "reused_labels": "Class numbers that each school reuses",
    "share_as_count": "An outcome named like a percentage, with `trials` or `exposure`",
    "shared_codes": "One level's code under several parents or names",
    "stray_outcomes": "A few other values in an outcome of 0 and 1",
    "uncached_formulas": "Formulas in a workbook that were saved without their values",
    "value_labels": "Files that give one code different value labels",
    "withheld_counts": "Outcomes that the publisher withheld for being small or large",
}


def stop_or_go_on(
    failures: Sequence[str], findings: Sequence[Caution], accepted: Collection[str], where: str
) -> list[Caution]:
    """Raise one error for all that stops the run, or else return the findings to report.

    The `failures` are those of checks, which nothing can accept. A stop that is accepted becomes
    a warning that says so.
    """
    findings = list(dict.fromkeys(findings))
    stops = [each for each in findings if each.code in STOPS and each.code not in accepted]
    lines = [*map(public, failures), *map(_with_example, stops)]
    if stops:
        names = ", ".join(f'"{name}"' for name in sorted({*accepted, *(x.code for x in stops)}))
        lines.append(public(f"If the records are right as they are, add: accept = [{names}]"))
    if lines:
        place = Message("{}: ", public(where)) if where else ""
        raise InputError("{}{}", place, joined(" " if len(lines) <= 2 else "\n", lines))
    return [_as_accepted(each) if each.code in STOPS else each for each in findings]


def _with_example(stop: Caution) -> Message:
    if not stop.example:
        return public(stop)
    return Message("{} For example: {}.", public(stop), stop.example)


def _as_accepted(stop: Caution) -> Caution:
    return Caution(stop.code, f'Accepted as "{stop.code}": {stop}', stop.about, stop.publishable)
