"""What a run published of its levels: enough to tell each one's story, now or from its folder."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from manyarms.tasks.disclose.rounding import supported_places
from manyarms.tasks.findings.verdicts import Verdict, verdict
from manyarms.tasks.findings.wording import Wording, decimal_places
from manyarms.tasks.study.settings import Study

Labels = tuple[str, ...]
# The tables that only the levels' pages read: their covariates, and their events and parents.
PAGE_TABLES = ("adjustments", "details")


@dataclass(frozen=True)
class Peers:
    """The levels of one group in one period."""

    effects: np.ndarray
    compared: int


@dataclass(frozen=True)
class Amendment:
    """What a run changed of the one that it amends."""

    run: str  # the name of that one
    reason: str
    revisions: pd.DataFrame  # the rows that were rated afresh, with the figures of both runs


@dataclass(frozen=True)
class Ratings:
    """A run's published figures, arranged so that any level's can be looked up."""

    study: Study
    run: str
    table: pd.DataFrame
    diagnostics: dict[Labels, dict[str, float]]  # by group
    facts: dict[Labels, dict[str, str]]
    tables: dict[str, pd.DataFrame]  # beside the main one, with those of PAGE_TABLES
    amendment: Amendment | None = None

    @cached_property
    def words(self) -> Wording:
        """The study's words and units. Groups share a table, and take the first one's units."""
        return Wording.of(self.study, self.table, next(iter(self.facts.values())))

    @cached_property
    def keys(self) -> list[Labels]:
        """Each row's group, period and label."""
        return _keys(self.table)

    @cached_property
    def rows(self) -> list[Any]:
        """The table's rows, as named tuples."""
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
        """The effects that each row is ranked among, and the count tested, by group and period."""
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
        """The decimal places to show, for effects and for means."""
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
    def periods(self) -> dict[Labels, str]:
        """The latest period in which each group has ratings."""
        return {key[:-1]: key[-1] for key, x in self.peers.items() if key and len(x.effects)}

    @cached_property
    def parents(self) -> dict[Labels, list[Any]]:
        """Each parent's line, by its group, period and label."""
        table = self.tables["parents"]
        return _by_key(table.rename(columns={"parent": "treatment"}))

    @cached_property
    def strongest_correlations(self) -> dict[Labels, tuple[str, float]]:
        """The covariate that the effects follow most, and how closely, by group and period."""
        table = self.tables["fairness"]
        if table.empty:
            return {}
        table = table.loc[:, :"correlation"].sort_values("correlation", key=abs, kind="stable")
        return {tuple(key): (name, value) for *key, name, value in table.itertuples(index=False)}

    def is_baseline(self, at: int) -> bool:
        """Say whether a row is of the level that the others are measured from."""
        label = self.rows[at].treatment
        return not self.words.is_vector and self.study.baseline_level([label]) is not None

    def has_own_interval(self, at: int) -> bool:
        """Say whether a row's `effect` is a posterior mean, with an interval of its own."""
        return self.study.method in ("auto", "bayes") and not np.isnan(self.rows[at].effect_low)

    def beside(self, name: str, at: int) -> list[Any]:
        """Give the lines of another table that belong to one row of the main one."""
        key = self.keys[at]
        if name == "composite":
            place = self.study.by.index(str(self.study.composite))
            key = (*key[:place], *key[place + 1 :])
        return self._lines[name].get(key, [])

    @cached_property
    def _lines(self) -> dict[str, dict[Labels, list[Any]]]:
        tables = (
            self.tables | {"revisions": self.amendment.revisions} if self.amendment else self.tables
        )
        return defaultdict(
            dict, {name: _by_key(x) for name, x in tables.items() if "treatment" in x}
        )

    def verdict(self, row: int) -> Verdict:
        """Say why one row of the table is flagged, or is not."""
        return verdict(
            self.rows[row], self.peers[self.keys[row][:-1]].compared, self.study, self.words
        )

    def name(self, row: int) -> str:
        """Give a row's display name, or else its label."""
        own = self.rows[row]
        if self.words.is_vector:
            return self.words.name(own.treatment)
        return getattr(own, "display_name", None) or own.treatment


def _keys(table: pd.DataFrame) -> list[Labels]:
    return list(zip(*(x.tolist() for _, x in table.loc[:, :"treatment"].items()), strict=True))


def _by_key(table: pd.DataFrame) -> dict[Labels, list[Any]]:
    found = defaultdict(list)
    if len(table):
        rest = table.loc[:, "treatment":].iloc[:, 1:].itertuples(index=False)
        for key, values in zip(_keys(table), rest, strict=True):
            found[key].append(values)
    return dict(found)
