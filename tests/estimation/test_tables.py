"""Figures that are gathered over blocks of rows, against the same from the whole table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from in_blocks import InBlocks

from manyarms.estimation import InputError
from manyarms.estimation.data.columns import refuse_unless_counts
from manyarms.estimation.data.tables import has_more_values, over_blocks, tally
from manyarms.estimation.families import choose_family
from manyarms.estimation.families.amounts import Amounts
from manyarms.estimation.numerics.moments import Moments
from manyarms.estimation.options import Options

LABELS = st.sampled_from(["a", "b", "c", None])


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(LABELS, LABELS, st.integers(-9, 9)), min_size=1), st.integers(1, 9))
def test_a_tally_is_a_loop_over_the_rows(rows, size):
    wanted = {}
    for *cell, value in rows:
        count, total = wanted.get(tuple(cell), (0, 0))
        wanted[tuple(cell)] = count + 1, total + value
    table = InBlocks(pd.DataFrame(rows, columns=["x", "rows", "z"], dtype=object), size)
    found = tally(table, ["x", "rows"], ["z"], lambda block: {"z": block["z"].to_numpy(int)})
    assert list(found.cells.itertuples(index=False, name=None)) == list(wanted)
    assert list(found.sums.itertuples(index=False, name=None)) == list(wanted.values())
    values = len({row[0] for row in rows} - {None})
    assert has_more_values(table, "x", 2) == (values > 2)


def test_a_refusal_counts_the_rows_of_every_block():
    table = InBlocks(pd.DataFrame({"y": [0.5, 0.5, 0.5, -1, 2, 2, -1, -2]}), 2)
    with pytest.raises(InputError, match="y is negative in 3 rows"):
        list(over_blocks(table, ["y"], lambda x: refuse_unless_counts(x["y"].to_numpy(), "y")))


def test_moments_add_without_losing_a_small_spread():
    rng = np.random.default_rng(0)
    values, weight = 1e9 + np.sort(rng.normal(size=900)), rng.random(900)
    parts = map(Moments.of, *(np.split(x, [0, 5, 600]) for x in (values, weight)))
    found, mean = sum(parts, Moments()), np.average(values - 1e9, weights=weight)
    assert found.mean - 1e9 == pytest.approx(mean, abs=1e-5)
    assert found.squares == pytest.approx(weight @ (values - 1e9 - mean) ** 2, rel=1e-5)


def test_a_long_tail_is_judged_as_on_all_the_sorted_values():
    rng, verdicts = np.random.default_rng(0), []
    for spread in np.linspace(0.6, 1, 40):
        y = rng.lognormal(0, spread, rng.integers(200, 2000))
        y[:2] = 1e30
        capped = np.sort(np.minimum(y, np.sort(y)[-2 - len(y) // 100]))
        verdicts.append(capped[-len(y) // 10 :].sum() > 0.3 * capped.sum())
        frame = pd.DataFrame({"y": np.append(y, [np.nan] * 300), "level": "a"})
        family = choose_family(InBlocks(frame, 150), Options(outcome="y", treatment="level"))
        assert isinstance(family, Amounts) == verdicts[-1]
    assert 10 < sum(verdicts) < 30
