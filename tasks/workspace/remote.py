"""What a Dask worker does with a task."""

import os
import pickle
from typing import Any

from manyarms.tasks.workspace.failures import RunError, confidential, full_message


def call_pickled(work: bytes) -> tuple[Any, str | None]:
    """Do a pickled task, and give its result, or else its error and that error's full text.

    If the error were raised, Dask would log it.
    """
    try:
        with confidential():
            function, names, folders = pickle.loads(work)
        with confidential(names):
            for folder in folders:  # this worker may have joined after the cluster was checked
                if not os.access(folder, os.R_OK | os.W_OK):
                    raise out_of_reach(folder, "one that joined late")
            return function(), None
    except Exception as error:
        return error.with_traceback(None), full_message(error)


def out_of_reach(folder: str, workers: str) -> RunError:
    """Make the error for workers that cannot see the workspace."""
    return RunError(
        f"Some Dask workers cannot see the workspace: {workers}. Each must run as this user, and "
        f"have {folder} at the same path."
    )
