"""Errors and warnings about the input, and phrases for their messages."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from numbers import Real
from typing import Self

SINGULAR = {"are": "is", "have": "has", "follow": "follows", "their": "its"}
# The codes of the warnings that put every figure in doubt, and of those that only keep the books.
GRAVE = {"control shows bias", "unadjusted", "group failed"}
ROUTINE = "routine"  # how something was read, or what was mended
BOOKKEEPING = {
    *("missing covariate", "missing level covariate", "missing measurement error", ROUTINE),
    *("several parents", "no parent", "one period", "not sparse", "empty items", "blank items"),
}
WITHHELD = "[value withheld]"


class Message(str):
    """A text that keeps its template apart from the values that fill its `{}` blanks.

    A value may have come from a record, so only the template is sure to be fit for a shared log.
    """

    template: str
    values: tuple[object, ...]

    def __new__(cls, template: str, *values: object) -> Self:
        """Fill the template's blanks with the values."""
        message = super().__new__(cls, template.format(*values) if values else template)
        message.template, message.values = template, values
        return message

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.template, *self.values)

    def shared(self, names: Collection[str] = ()) -> str:
        """Withhold every value but counts, line numbers and the `names` that the study gives."""

        def shown(value: object) -> object:
            if isinstance(value, Message):
                return value.shared(names)
            is_safe = isinstance(value, Real) or value == "" or _is_named(str(value), names)
            return value if is_safe else WITHHELD

        if not self.values:
            return self.template
        return self.template.format(*map(shown, self.values)).replace(f'"{WITHHELD}"', WITHHELD)


def public(text: object) -> Message:
    """Declare that a text holds nothing from a record, as a file's name or an option does not."""
    return Message(str(text))


def _is_named(text: str, names: Collection[str]) -> bool:
    def plain(name: str) -> str:
        return " ".join(name.casefold().replace("_", " ").split())

    patterns = (plain(name) for name in names if "*" in name and name.strip("*"))
    return plain(text) in map(plain, names) or any(fnmatchcase(plain(text), x) for x in patterns)


class InputError(ValueError):
    """The data or the options cannot be used. The message says why, and what to do.

    It is given as a template and its values, as in `InputError('No column "{}".', name)`.
    """

    def __init__(self, template: str, *values: object) -> None:
        if values or not isinstance(template, Message):
            template = Message(template, *values)
        self.message = template
        super().__init__(template)


class StudyWarning(UserWarning):
    """A warning about the data or the fit that may change a decision."""


class Caution(str):
    """A warning's text, with what programs need to know of it, so that none reads the text."""

    code: str  # its kind; screening/policy.py lists those that stop a run
    about: str  # such as a column, to tell it from others of its kind
    publishable: bool  # False if one person's value can decide whether it is given
    example: str  # copied from the records, and so shown only in a terminal

    def __new__(
        cls, code: str, text: str, about: str = "", publishable: bool = True, example: str = ""
    ) -> Self:
        """Make the warning's text, with its code and what it is about."""
        caution = super().__new__(cls, text)
        caution.code, caution.about = code, about
        caution.publishable, caution.example = publishable, example
        return caution

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str, bool, str]]:
        return type(self), (self.code, str(self), self.about, self.publishable, self.example)

    @property
    def is_bookkeeping(self) -> bool:
        """Whether it only says what was mended or counted, and so changes no decision."""
        return self.code in BOOKKEEPING


def in_order(cautions: Iterable[Caution]) -> list[Caution]:
    """Sort cautions without repeats: what may change a decision first, and bookkeeping last."""
    return sorted(dict.fromkeys(cautions), key=lambda x: (x.code not in GRAVE) + x.is_bookkeeping)


def said_once(parts: Mapping[str, Sequence[Caution]], noun: str) -> list[Caution]:
    """Merge the cautions of groups or periods, so that one which recurs is given only once.

    It is given in the words of the last part that has it.
    """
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


def counted(count: int, plural: str) -> Message:
    """Write a count and its noun, as in "1,200 levels have" or "1 level has".

    The first word of `plural` is the noun.
    """
    if count != 1:
        return public(f"{count:,} {plural}")
    noun, *rest = plural.split()
    return public(" ".join(["1", noun.removesuffix("s"), *(SINGULAR.get(x, x) for x in rest)]))


def listed(names: Sequence[str], most: int = 5) -> Message:
    """Join names into a phrase such as "a, b and c", or "a, b and 7 more"."""
    if len(names) > most:
        names = [*names[:most], Message("{:,} more", len(names) - most)]
    *first, last = names
    return Message("{} and {}", joined(", ", first), last) if first else Message("{}", last)


def quoted(names: Sequence[str], most: int = 5) -> Message:
    """List the names, each in quotes."""
    return listed([Message('"{}"', name) for name in names], most)


def joined(separator: str, parts: Sequence[str]) -> Message:
    """Join texts as `str.join` does, and keep each of them a value."""
    return Message(separator.join("{}" for _ in parts), *parts)


def did_you_mean(name: str, known: Iterable[str]) -> Message:
    """Suggest the closest of the `known` names, if any, in a sentence with a leading space."""
    folded = {candidate.casefold(): candidate for candidate in known}
    closest = get_close_matches(name.casefold(), folded, n=1)
    return Message(' Did you mean "{}"?', folded[closest[0]]) if closest else Message("")
