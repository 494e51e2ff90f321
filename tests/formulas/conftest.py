import numpy as np
import pytest

from manyarms.estimation.data import preparation


@pytest.fixture(autouse=True)
def _rows_as_they_lie(monkeypatch):
    """The formulas are written on the frame's own rows and columns. See test_any_order.py."""
    monkeypatch.setattr(preparation, "canonical_order", lambda frame, *_: np.arange(len(frame)))
    monkeypatch.setattr(preparation, "by_name", list)
