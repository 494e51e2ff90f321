"""What a family requires of the values in its columns. Each requirement is a rule in sql/checks."""

from dataclasses import dataclass

CORRECT = "Correct those rows, or leave them out."


@dataclass(frozen=True)
class Requirement:
    """A rule on one column, and what to tell the user if any row breaks it."""

    name: str
    statement: str  # its file in sql/checks, which selects the rows that break it
    column: str
    advice: str
    other: str | None = None  # a second column that the statement compares with the first


def not_negative(role: str, column: str) -> Requirement:
    """Require that a column has no negative value. `role` begins the message."""
    advice = f'{role} "{column}" is negative. {CORRECT}'
    return Requirement("no value is negative", "negative", column, advice)


def is_count(role: str, column: str) -> list[Requirement]:
    """Require that a column holds whole numbers, none of them negative."""
    advice = f'{role} "{column}" is a count, and not a rate or a percentage, but is not whole.'
    whole = Requirement("every count is whole", "not_whole", column, f"{advice} {CORRECT}")
    return [not_negative(role, column), whole]
