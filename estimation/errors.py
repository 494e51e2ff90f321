"""Errors and warnings about the input, and phrases for their messages."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Self

SINGULAR = {"are": "is", "have": "has", "follow": "follows", "their": "its"}
# The codes of the warnings that put every figure in doubt, and of those that only keep the books.
GRAVE = {"control shows bias", "unadjusted", "group failed"}
BOOKKEEPING = {
    *("missing covariate", "missing level covariate", "missing measurement error"),
    *("several parents", "no parent", "one period", "not sparse", "empty items", "blank items"),
}
WITHHELD = "[value withheld]"


class InputError(ValueError):
    """The data or the options cannot be used. The message says why, and what to do.

    `private` lists the parts of the message that were copied from individual records, or from a
    library. A tracked run withholds those, and any other word that it does not know to be safe.
    """

    def __init__(self, message: str, private: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.private = tuple(private)

    @property
    def redacted(self) -> str:
        """The message without anything copied from a record, fit for a shared log."""
        message = str(self)
        for part in sorted(filter(None, self.private), key=len, reverse=True):
            message = message.replace(part, WITHHELD)
        return message


class StudyWarning(UserWarning):
    """Something about the data or the fit that may change a decision."""


class Caution(str):
    """A warning's text, with what programs need to know of it, so that none reads the text."""

    code: str  # its kind
    about: str  # such as a column, to tell it from others of its kind
    publishable: bool  # False if one person's value can decide whether it is given

    def __new__(cls, code: str, text: str, about: str = "", publishable: bool = True) -> Self:
        caution = super().__new__(cls, text)
        caution.code, caution.about, caution.publishable = code, about, publishable
        return caution

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str, bool]]:
        return type(self), (self.code, str(self), self.about, self.publishable)

    @property
    def is_bookkeeping(self) -> bool:
        return self.code in BOOKKEEPING


def in_order(cautions: Iterable[Caution]) -> list[Caution]:
    """What may change a decision comes first, and bookkeeping last. Each is there once."""
    return sorted(dict.fromkeys(cautions), key=lambda x: (x.code not in GRAVE) + x.is_bookkeeping)


def said_once(parts: Mapping[str, Sequence[Caution]], noun: str) -> list[Caution]:
    """Of groups' or periods' cautions. One that recurs is given for the last that has it."""
    alike: dict[tuple[str, str], dict[str, Caution]] = defaultdict(dict)
    for label, cautions in parts.items():
        for caution in cautions:
            alike[caution.code, caution.about][label] = caution
    told = []
    for (code, about), by_part in alike.items():
        *earlier, label = by_part
        text = str(by_part[label])
        if len(by_part) < len(parts) or len(set(by_part.values())) > 1:
            text = (
                f"{noun} {label}{f' (likewise {listed(earlier, 12)})' if earlier else ''}: {text}"
            )
        told.append(Caution(code, text, about, all(x.publishable for x in by_part.values())))
    return told


def counted(count: int, plural: str) -> str:
    """Such as "1,200 levels have", or "1 level has". The first word is the noun."""
    if count != 1:
        return f"{count:,} {plural}"
    noun, *rest = plural.split()
    return " ".join(["1", noun.removesuffix("s"), *(SINGULAR.get(word, word) for word in rest)])


def listed(names: Sequence[str], most: int = 5) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    *first, last = names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence naming the closest of `known`, with a leading space; or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    closest = get_close_matches(name.casefold(), folded, n=1)
    return f' Did you mean "{folded[closest[0]]}"?' if closest else ""
