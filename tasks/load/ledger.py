"""The account of a study's rows, from its sources to its records."""

from pydantic import BaseModel

from manyarms.estimation.errors import Caution
from manyarms.estimation.screening.cleaning import TOTAL


class SourceAccount(BaseModel):
    """What was read from one source."""

    name: str
    files: list[str]
    rows: int | None  # records, without the skipped lines; None if that may not be published
    skipped: dict[str, int]  # reason -> lines that are not records


class StoredFinding(BaseModel):
    """A `Caution` as it is kept in the warehouse."""

    code: str
    text: str
    about: str = ""
    publishable: bool = True
    example: str = ""

    @classmethod
    def of(cls, caution: Caution) -> "StoredFinding":
        """Take a caution apart."""
        return cls(text=caution, **vars(caution))


class Ledger(BaseModel):
    """What one reading of the sources found."""

    where: str  # how messages name the records
    sources: list[SourceAccount]
    rows: int  # of the records
    queried: bool  # if so, `rows` is what the query returned
    columns: list[str]
    matches: dict[str, list[str]]  # pattern -> the columns that it selected
    findings: list[StoredFinding]
    declared: list[str] = []  # the columns whose type the study or the file has settled
    totals: int = 0  # rows that are not among the records, as they are the sum of others

    @property
    def cautions(self) -> list[Caution]:
        """The findings of the reading and the cleaning."""
        return [Caution(**dict(each)) for each in self.findings]

    @property
    def skipped(self) -> dict[str, int]:
        """The lines of the one source that are not records. A query starts a new count."""
        totals = {TOTAL: self.totals} if self.totals else {}
        return totals if self.queried else self.sources[0].skipped | totals
