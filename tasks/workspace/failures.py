"""Errors as Prefect, MLflow and the journal may see them: with only what is known to be safe."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from manyarms.estimation.errors import InputError, public

DISK_FULL = (
    "The disk is full. Free some space and run again; the stages that finished will be reused."
)
STOPPED = "The run was stopped."  # by Ctrl-C, or by a cancellation in Prefect
SAFE_NAMES = ContextVar[tuple[str, ...]]("safe_names", default=())  # those of the run's study


class RunError(RuntimeError):
    """The run failed, and not through its input. Raising one marks its message as safe."""


class PassingError(RunError):
    """A fault that may be gone on another try."""


class _Detail(str):
    """An error's full text. It pickles to nothing, as Prefect stores a failed flow's error."""

    def __reduce__(self) -> tuple[type[str], tuple[()]]:
        return str, ()


@contextmanager
def confidential(names: Sequence[str] = ()) -> Iterator[None]:
    """Replace any error with one whose message can be shared. It may hold `names`.

    The full message goes with it, for `full_message` to show in the user's own terminal.
    """
    token = SAFE_NAMES.set((*SAFE_NAMES.get(), *names))
    try:
        yield
    except Exception as error:
        shared = _shareable(error)
        try:
            raise shared.with_traceback(error.__traceback__) from None
        finally:
            shared.__context__ = None  # which Dask's pickling would carry along
    finally:
        SAFE_NAMES.reset(token)


def full_message(error: BaseException) -> str:
    """Give an error's whole text, which may quote a record and so is for the terminal alone."""
    if isinstance(error, OSError | MemoryError):
        error = _shareable(error)
    return _detail(error) or str(error)


def with_detail(shared: Exception, detail: str) -> Exception:
    """Mark an error's own message as safe, and give it a fuller one for the terminal."""
    vars(shared)["detail"] = _Detail(detail)
    return shared


def _detail(error: BaseException) -> str:
    detail = vars(error).get("detail")
    return str(detail) if isinstance(detail, _Detail) else ""


def _shareable(error: Exception) -> Exception:
    if isinstance(error, RunError) or _detail(error):
        return error
    text, names = str(error), SAFE_NAMES.get()
    if isinstance(error, InputError):
        return with_detail(InputError(public(error.message.shared(names))), text)
    if text == "Query interrupted":  # DuckDB raises this in place of Ctrl-C's own exception
        return RunError(STOPPED)
    if is_disk_full(error):
        return RunError(DISK_FULL)
    if isinstance(error, ConnectionError | TimeoutError):
        return with_detail(PassingError("A connection was lost, or timed out."), text)
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryException":  # DuckDB's
        return RunError("Memory ran out. Use fewer rows or columns, or a larger machine.")
    if isinstance(error, OSError) and error.filename and error.errno:
        return RunError(f"{error.filename}: {error.strerror}.")
    name = type(error).__name__
    shared = RunError(f"An unexpected {name}. Run the study from a terminal to see its text.")
    return with_detail(
        shared, text if isinstance(error, OSError) else f"An unexpected {name}: {text}"
    )


def is_disk_full(error: Exception) -> bool:
    """Say whether an error means a full disk, which each library says in its own way."""
    signs = ("no space left", "disk is full", "quota exceeded", "requested and 0 written")
    code = getattr(error, "errno", None)
    return code in (errno.ENOSPC, errno.EDQUOT) or any(s in str(error).lower() for s in signs)
