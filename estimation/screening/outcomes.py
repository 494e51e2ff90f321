"""What the families need to know of an outcome's values, to tell whether they apply."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

from manyarms.estimation.screening.records import Records
from manyarms.sql import Sql


@dataclass(frozen=True)
class StoredOutcome:
    """The outcome in the rows that can be used. Nothing is computed until it is asked for."""

    records: Records
    name: str
    reason: Sql

    @property
    def is_binary(self) -> bool:
        """Whether every value is 0 or 1."""
        return bool(self._shape.is_binary)

    def has_long_tail(self, share: float, values: int) -> bool:
        """Say whether it has over `values` values, none negative, and `share` in its top tenth."""
        shape = self._shape
        # By Cauchy and Schwarz, the top tenth holds at most 0.1 + 0.3 spread / mean of the total.
        if not shape.rows or shape.least < 0 or 0.3 * shape.spread <= (share - 0.1) * shape.mean:
            return False
        tail = self._ask("marts/outcome_tail", rows=shape.rows)
        return tail.different > values and tail.top_share > share

    @cached_property
    def _shape(self) -> SimpleNamespace:
        return self._ask("marts/outcome_shape")

    def _ask(self, path: str, **blanks: int) -> SimpleNamespace:
        records = self.records
        return records.database.one(
            path, records=records.table, outcome=records[self.name], reason=self.reason, **blanks
        )
