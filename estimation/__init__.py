"""The statistics: a table of records comes in, and a `Result` goes out.

Open `entry` first, for `estimate`. It screens the records (`screening`) and takes each part through
the four stages in `stages`. Nothing here reads a file or knows of Prefect or MLflow.

Only the names in `__all__` are public. They load on first use, so that the command line can
describe the options without importing pandas.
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
