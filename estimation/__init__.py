"""The statistics: arrays and frames in, frozen dataclasses out.

Only the names in `__all__` are public. They load on first use, so that the command line
can describe the options without importing pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from manyarms.estimation.entry import estimate
    from manyarms.estimation.errors import InputError, StudyWarning
    from manyarms.estimation.result import Result
    from manyarms.estimation.sparse.general import sparse_regression

__all__ = ["InputError", "Result", "StudyWarning", "estimate", "sparse_regression"]

_HOMES = {
    "InputError": "errors",
    "Result": "result",
    "StudyWarning": "errors",
    "estimate": "entry",
    "sparse_regression": "sparse.general",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
