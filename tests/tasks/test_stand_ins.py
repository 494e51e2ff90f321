"""Ids, lists and other long cells are classed by a few stand-ins of their own kinds."""

from types import SimpleNamespace
from uuid import UUID

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from manyarms.sql import Sql
from manyarms.tasks.read.columns.cells import RawColumn, open_database, profile
from manyarms.tasks.read.staged import Field

BITS = [*"0127eEaF,.;|-+/ _%([])é:", "E+12", "000", "345", "2024", "Sep", "September", "suppressed"]
WHOLE = ["01-September-2020", "Sep 3, 2020", "1,234,567e5", "3.61234E+11", "[suppressed]"]
WHOLE += ["123 456 789", "12345678901234567", "(1,234,567)", "not-recorded", "1234567890123e5"]
WHOLE += ["3/4/2020 9:30 PM", "3/4/2020 9:30 ", "$1,234,567.5", "0,5234567", "1.234.567,0"]
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with open_database(tmp_path_factory.mktemp("scratch")) as opened:
        yield opened


def kinds(database, texts, is_varied):
    table = database.store(pa.table({"text": texts}))
    file = SimpleNamespace(where="a", table=table, line=Sql("rowid"), typed_by_hand=True)
    field, spared = Field(Sql("text")), ("not-recorded",)
    profile(
        [cells := RawColumn(database, file, "x", field, (), spared, None, [], is_varied=is_varied)]
    )
    return {kind: (x.rows, x.untidy, x.spared) for kind, x in cells.kinds.items()}


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_stand_in_is_of_its_cells_kind(database, seed):
    rng = np.random.default_rng(seed)
    bits = [*rng.choice(BITS, 5), "345", "0"]
    texts = [*WHOLE, *("".join(rng.choice(bits, rng.integers(2, 12))) for _ in range(500))]
    database.connection.register("cells", pa.table({"text": texts}))
    each = "SELECT kind(tidy(text), NULL), count(*), sum(text <> tidy(text)), sum(text = $spared)"
    found = database.connection.execute(f"{each} FROM cells GROUP BY 1", {"spared": "not-recorded"})
    expected = {kind: tuple(counts) for kind, *counts in found.fetchall()}
    assert kinds(database, texts, True) == expected == kinds(database, texts, False)


@pytest.mark.parametrize(
    "write",
    [
        lambda: str(UUID(bytes=RNG.bytes(16))),
        lambda: RNG.bytes(8).hex(),
        lambda: "{} {} {}".format(*RNG.integers(100, 999, 2), RNG.integers(1000, 9999)),
        lambda: ";".join(map(str, RNG.integers(999, size=4))),
    ],
)
def test_there_are_few(database, write):
    database.connection.register("cells", pa.table({"text": [write() for _ in range(2000)]}))
    assert database.connection.sql("SELECT DISTINCT rough(text) FROM cells").shape[0] < 200
