"""The checks that every study has. Each is a statement that selects the rows which break it.

A tracked run gives them to Great Expectations. `check_directly` runs the same statements itself.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from manyarms.estimation.errors import counted
from manyarms.estimation.families.plain import Family
from manyarms.estimation.families.requirements import not_negative
from manyarms.estimation.options import Analysis
from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql, statement

MOST_COLUMNS = 20  # of a wide vector that get a check each; the rule on set-aside rows covers all
MOST_MISSING = 0.1


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one check. It counts rows and never quotes a value."""

    check: str
    column: str
    severity: str
    passed: bool
    rows: int | None  # those that break it, where it is about rows
    advice: str = ""

    def __str__(self) -> str:
        column = f' on column "{self.column}"' if self.column else ""
        rows = "" if self.rows is None else f" in {counted(self.rows, 'rows')}"
        return f'The check "{self.check}" failed{column}{rows}. {self.advice}'.strip()


@dataclass(frozen=True)
class Rule:
    """A statement of sql/checks, with its blanks filled in for one study."""

    name: str
    column: str
    path: str
    blanks: Mapping[str, object] = field(default_factory=dict)
    advice: str = ""
    severity: str = "error"
    tolerated: float = 0  # the share of the rows that may break it

    def select(self, records: Sql) -> Sql:
        """Write the statement for a table."""
        return statement(f"checks/{self.path}", records=records, **self.blanks)

    def result(self, rows: int, passed: bool) -> CheckResult:
        """Describe the outcome, with the advice if it failed."""
        advice = "" if passed else self.advice
        return CheckResult(self.name, self.column, self.severity, passed, rows, advice)


Checker = Callable[[Records, Sequence[Rule]], list[CheckResult]]


def check_directly(records: Records, rules: Sequence[Rule]) -> list[CheckResult]:
    """Count the rows that break each rule, without Great Expectations."""
    selects = [statement("session/select", table=records.table)]
    among, *counts = records.database.counts(selects + [x.select(records.table) for x in rules])
    return [
        rule.result(rows, rows <= rule.tolerated * among)
        for rule, rows in zip(rules, counts, strict=True)
    ]


def standard_rules(
    records: Records, analysis: Analysis, set_aside: Mapping[str, int]
) -> list[Rule]:
    """List the study's rules. `set_aside` has the rows that cannot be used, by reason."""
    limit = analysis.max_set_aside
    causes = ", ".join(f"{rows:,} have {reason}" for reason, rows in set_aside.items())
    rules = [
        Rule(
            f"at most {limit * 100:g}% of the rows are set aside",
            "",
            "too_many_set_aside",
            {"reason": records.reason(analysis, analysis.by), "share": limit},
            f"Of those, {causes}. Mend the data, or raise max_set_aside.",
        )
    ]
    if analysis.key:
        advice = "Remove the repeats. If a query joins tables, it may be multiplying rows."
        key = {"key": records.each(analysis.key)}
        rules.append(
            Rule("the key is unique", ", ".join(analysis.key), "repeated_key", key, advice)
        )
    beyond = analysis.treatment_columns[MOST_COLUMNS:]
    rules += [
        Rule(
            f"at least {1 - MOST_MISSING:.0%} of the values are present",
            name,
            "missing",
            {"column": records[name]},
            severity="warning",
            tolerated=MOST_MISSING,
        )
        for name in dict.fromkeys(analysis.needed_columns)
        if name not in beyond and records.contents(name) != "lists"
    ]
    return rules


def possible_values(records: Records, family: Family) -> Iterator[Rule]:
    """List the rules on the values that the outcome, its size and the weights can have."""
    requirements = family.requirements()
    if weight := family.options.sample_weight:
        requirements.append(not_negative("The sample weight", weight))
    for each in requirements:
        blanks = {"column": records[each.column], "other": records.get(each.other)}
        yield Rule(each.name, each.column, each.statement, blanks, each.advice)
