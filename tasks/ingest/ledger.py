"""The account of a study's rows, from its sources to its analysis table."""

from pydantic import BaseModel

from manyarms.estimation.options import Options, validated
from manyarms.tasks.study.settings import Study


class SourceAccount(BaseModel):
    name: str
    files: list[str]
    rows: int | None  # records, without the skipped lines; None if that may not be published
    skipped: dict[str, int]  # reason -> lines that are not records


class Ledger(BaseModel):
    where: str  # how messages name the analysis table
    sources: list[SourceAccount]
    rows: int  # of the analysis table
    queried: bool  # if so, `rows` is what the query returned
    columns: list[str]
    matches: dict[str, list[str]]  # pattern -> the columns that it selected
    notes: list[str]
    private_notes: list[str] = []  # those of them that one person's value can decide
    bookkeeping: list[str] = []  # those of them that cannot change a decision
    totals: int = 0  # rows that are not in the analysis table, as they are the sum of others
    censored: bool = False  # some outcomes are missing because a source marks them as withheld

    def expand(self, names: list[str]) -> list[str]:
        return list(dict.fromkeys(c for name in names for c in self.matches.get(name, [name])))

    def options(self, study: Study) -> Options:
        """The study's options, with each pattern replaced by its columns."""
        treatment = study.treatment
        if not isinstance(treatment, str):
            treatment = self.expand(treatment)
        changes = {"treatment": treatment, "covariates": self.expand(study.covariates)}
        return validated(Options, dict(study.options) | changes)

    @property
    def skipped(self) -> dict[str, int]:
        """Lines of the one source that are not records. A query starts a new count."""
        totals = {"a total of other rows": self.totals} if self.totals else {}
        return totals if self.queried else self.sources[0].skipped | totals
