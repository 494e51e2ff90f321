"""The kinds of note that reading gives."""

from manyarms.estimation.errors import Caution

READING = "reading"  # it may change a decision
REPEATED = "repeated rows"  # likewise
ROUTINE = "routine"  # what was trimmed, how a column was read, or rows left out by design
CENSORED = "censored"  # the count of outcomes marked as withheld; what that does is told later
BOOKKEEPING = (ROUTINE, CENSORED)


def routine(text: str) -> Caution:
    return Caution(ROUTINE, text)


def of_kind(notes: list[str], *codes: str) -> list[str]:
    return list(dict.fromkeys(x for x in notes if isinstance(x, Caution) and x.code in codes))
