"""What a run published of its levels: enough to tell each one's story, now or from its folder."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from manyarms.tasks.disclose.rounding import supported_places
from manyarms.tasks.findings.verdicts import Verdict, verdict
from manyarms.tasks.findings.wording import Wording, decimal_places
from manyarms.tasks.study.settings import Study

Labels = tuple[str, ...]


@dataclass(frozen=True)
class Peers:
    """The levels of one group in one period."""

    effects: np.ndarray
    compared: int


@dataclass(frozen=True)
class Ratings:
    study: Study
    run: str
    table: pd.DataFrame
    diagnostics: dict[Labels, dict[str, float]]  # by group
    facts: dict[Labels, dict[str, str]]
    adjustments: pd.DataFrame = field(default_factory=pd.DataFrame)
    previous: str | None = None  # the run that it was compared with
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)  # of flags, since that one

    @cached_property
    def words(self) -> Wording:
        """Groups share one table, and so take the first one's units."""
        return Wording.of(self.study, self.table, next(iter(self.facts.values())))

    @cached_property
    def keys(self) -> list[Labels]:
        """Each row's group, period and label."""
        return _keys(self.table)

    @cached_property
    def rows(self) -> list[Any]:
        columns = self.table.loc[:, "treatment":]  # a group's column may have any name
        return list(columns.itertuples(index=False, name="Row"))

    @cached_property
    def pages(self) -> dict[Labels, list[int]]:
        """The rows of each level in each group: one for each period."""
        pages, count = defaultdict(list), len(self.study.by)
        for row, key in enumerate(self.keys):
            pages[(*key[:count], key[-1])].append(row)
        return dict(pages)

    @cached_property
    def peers(self) -> dict[Labels, Peers]:
        members = defaultdict(list)
        for row, key in enumerate(self.keys):
            members[key[:-1]].append(row)
        effect, tested = (
            self.table["effect"].to_numpy(float),
            self.table["q_value"].notna().to_numpy(),
        )
        return {
            key: Peers(effect[rows][~np.isnan(effect[rows])], int(tested[rows].sum()))
            for key, rows in members.items()
        }

    @cached_property
    def places(self) -> tuple[int, int]:
        """Decimal places, for effects and for means."""
        size, words = self.table["unshrunk"].abs(), self.words
        usual = words.places(size[size >= size.median()])
        return usual, decimal_places(
            words.per * self.table["observed"]
        ) if words.is_ratio else usual

    def places_at(self, at: int) -> tuple[int, int]:
        """Give one row's decimal places, for effects and for means, as its error supports them."""
        row, words = self.rows[at], self.words
        of_effects = row.std_error * (1 if words.is_ratio else words.per)
        of_means = of_effects * (words.per * row.observed if words.is_ratio else 1)
        places = np.fmin(supported_places(np.array([of_effects, of_means])), self.places)
        return max(int(places[0]), int(words.is_ratio)), max(int(places[1]), 0)

    @cached_property
    def parts(self) -> dict[Labels, list[Any]]:
        """Each row's covariates, as rows of `adjustments`."""
        columns = list(dict.fromkeys([*self.adjustments, "own_low", "own_high"]))
        return _by_key(self.adjustments.reindex(columns=columns))

    @cached_property
    def earlier(self) -> dict[Labels, list[tuple]]:
        return _by_key(self.changes)

    def verdict(self, row: int) -> Verdict:
        return verdict(
            self.rows[row], self.peers[self.keys[row][:-1]].compared, self.study, self.words
        )

    def name(self, row: int) -> str:
        own = self.rows[row]
        return getattr(own, "display_name", None) or self.words.labels.get(
            own.treatment * self.words.is_vector, own.treatment
        )


def _keys(table: pd.DataFrame) -> list[Labels]:
    return list(zip(*(x.tolist() for _, x in table.loc[:, :"treatment"].items()), strict=True))


def _by_key(table: pd.DataFrame) -> dict[Labels, list[Any]]:
    found = defaultdict(list)
    if len(table):
        rest = table.loc[:, "treatment":].iloc[:, 1:].itertuples(index=False)
        for key, values in zip(_keys(table), rest, strict=True):
            found[key].append(values)
    return dict(found)
