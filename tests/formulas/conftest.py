import numpy as np
import pytest

from manyarms.estimation.data import preparation


@pytest.fixture(autouse=True)
def _rows_as_they_lie(monkeypatch):
    """The formulas are written on the frame's own rows. test_any_order.py tests their sorting."""
    monkeypatch.setattr(preparation, "canonical_order", lambda frame, _: np.arange(len(frame)))
