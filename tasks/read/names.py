"""Match the names that a study gives with those of a file, however they are spaced or cased."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

from manyarms.estimation.data.limits import check_limit
from manyarms.estimation.errors import InputError, Message
from manyarms.estimation.screening.records import MOST_OTHERS


@dataclass(frozen=True)
class Wanted:
    """The column names and patterns that pick the columns to read, and help to find the header."""

    names: Sequence[str] = ()
    everything: bool = False
    components: Sequence[str] = ()  # those of `names` that select a vector's columns
    codes: Sequence[str] = ()  # the study's missing values
    numbers: Sequence[str] = ()  # those of `names` that a reader may give as numbers, if plainly so
    spelled: Sequence[str] = ()  # and those whose spelling counts, in any case

    @cached_property
    def _folded(self) -> tuple[set[str], list[re.Pattern[str]]]:
        return set(map(fold, self.names)), [as_pattern(x) for x in self.names if "*" in x]

    def among(self, header: Sequence[str]) -> list[str]:
        """Give the columns of a header that are wanted."""
        exact, patterns = self._folded
        return [
            name
            for name in header
            if name
            and (
                fold(name) in exact or (patterns and any(p.fullmatch(fold(name)) for p in patterns))
            )
        ]

    def to_read(self, header: Sequence[str], where: Message) -> list[str]:
        """Choose the named columns, and some others in which totals and repeats may show."""
        check_limit("columns", len(header), where)
        components = set(Wanted(self.components).among(header))
        others = Wanted([name for name in self.names if name not in self.components])
        check_limit("components", len(components - set(others.among(header))), where)
        named, counts = self.among(header), Counter(header)
        for name in named:
            if counts[name] > 1:
                raise InputError(
                    '{}: {} columns are named "{}". Rename them.', where, counts[name], name
                )
        chosen = set(named)
        unused = [name for name in header if name and counts[name] == 1 and name not in chosen]
        chosen.update(unused if self.everything else unused[:MOST_OTHERS])
        return [name for name in header if name in chosen]


@cache
def fold(name: str) -> str:
    """Fold a column's name, so that its case, spacing and underscores do not count."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def as_pattern(name: str) -> re.Pattern[str]:
    """Compile a name in which * stands for any text, to match folded names."""
    return re.compile(".*".join(map(re.escape, fold(name).split("*"))))


def find_columns(name: str, header: Sequence[str], where: str) -> list[str]:
    """Find the column of a name, however it is spaced or cased, or those that a pattern fits."""
    if name in header:
        return [name]
    same = [each for each in header if fold(each) == fold(name)]
    if len(same) > 1:
        raise InputError(
            '{}: "{}" could be "{}" or "{}". Rename one.', where, name, same[0], same[1]
        )
    return same or Wanted([name]).among(header)
