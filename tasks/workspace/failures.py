"""Errors as Prefect and MLflow may see them: with nothing copied from a record."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from manyarms.estimation.errors import InputError

DISK_FULL = (
    "The disk is full. Free some space and run again; the stages that finished will be reused."
)


class RunError(RuntimeError):
    """The run failed, and not through its input."""


class PassingError(RunError):
    """A fault that may be gone on another try."""


@contextmanager
def confidential() -> Iterator[None]:
    """Replace any error with one whose message can be shared.

    The full message goes with it as `detail`, which only the user's own terminal shows.
    """
    try:
        yield
    except Exception as error:
        if hasattr(error, "detail") or isinstance(error, RunError):
            raise
        raise _shareable(error).with_traceback(error.__traceback__) from None


def full_message(error: BaseException) -> str:
    if isinstance(error, OSError | MemoryError):
        error = _shareable(error)
    return str(getattr(error, "detail", error))


def _shareable(error: Exception) -> Exception:
    shared: Exception
    detail = str(error)
    if isinstance(error, InputError):
        shared = InputError(error.redacted)
    elif is_disk_full(error):
        return RunError(DISK_FULL)
    elif isinstance(error, ConnectionError | TimeoutError):
        return PassingError(detail)
    elif isinstance(error, MemoryError):
        return RunError("Memory ran out. Use fewer rows or columns, or a larger machine.")
    elif isinstance(error, OSError):
        return RunError(f"{error.filename}: {error.strerror}." if error.filename else detail)
    else:
        name = type(error).__name__
        shared = RunError(f"An unexpected {name}. Run the study from a terminal to see its text.")
        detail = f"An unexpected {name}: {error}"
    vars(shared)["detail"] = detail
    return shared


def is_disk_full(error: Exception) -> bool:
    """DuckDB, Arrow, NumPy and SQLite each say it in their own way."""
    signs = ("no space left", "disk is full", "quota exceeded", "requested and 0 written")
    code = getattr(error, "errno", None)
    return code in (errno.ENOSPC, errno.EDQUOT) or any(s in str(error).lower() for s in signs)
