"""Make a function a Prefect task."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from manyarms.tasks.workspace.failures import PassingError, confidential
from manyarms.tasks.workspace.memory import give_back_memory

RETRY_DELAYS = [2.0, 10.0]  # seconds


def step(name: str, run_name: str | None = None) -> Callable[[Callable[..., Any]], Task]:
    """Make a function a task that retries passing faults only, and whose errors quote no record.

    Prefect's cache is off: it would miss a change in the code that a task calls. See `Job`.
    """

    def passing(_task: object, _run: object, state: State) -> bool:
        return isinstance(state.result(raise_on_failure=False), PassingError)

    def decorate(function: Callable[..., Any]) -> Task:
        @wraps(function)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            give_back_memory()
            with confidential():
                return function(*args, **kwargs)

        return Task(
            guarded,
            name=name,
            task_run_name=run_name or name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS),
            retry_delay_seconds=RETRY_DELAYS,
            retry_condition_fn=passing,
        )

    return decorate
