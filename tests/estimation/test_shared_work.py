"""Sums that are shared out by blocks and threads are the plain sums."""

import threading

import numpy as np
import pytest
from scipy.sparse import random_array

from manyarms.estimation.numerics.matrices import cross, dense
from manyarms.estimation.numerics.threads import WORTH_SHARING, in_threads


@pytest.mark.parametrize("rows", [0, 7, 90_001])
@pytest.mark.parametrize("left_form", [dense, lambda x: x], ids=["dense", "sparse"])
@pytest.mark.parametrize("right_form", [dense, lambda x: x], ids=["dense", "sparse"])
def test_a_cross_product_counts_every_row_once(rows, left_form, right_form):
    rng = np.random.default_rng(0)
    left, right = (random_array((rows, k), density=0.4, format="csr", rng=rng) for k in (17, 20))
    weight = rng.random(rows)
    expected = np.einsum("i,ij,ik->jk", weight, left.toarray(), right.toarray())
    np.testing.assert_allclose(cross(left_form(left), right_form(right), weight), expected)


def test_shared_work_may_share_work_of_its_own():
    found = []

    def inner(first):
        return in_threads(lambda second: first * second, [1, 10], WORTH_SHARING)

    outer = threading.Thread(
        target=lambda: found.extend(in_threads(inner, [2, 3], WORTH_SHARING)), daemon=True
    )
    outer.start()
    outer.join(60)
    assert found == [[2, 20], [3, 30]]


def test_work_is_shared_again_after_an_error():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda x: 1 / x, [1, 0], WORTH_SHARING)
    assert in_threads(lambda _: threading.get_ident(), [1], WORTH_SHARING) != [
        threading.get_ident()
    ]
