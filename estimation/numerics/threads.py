"""Share out work that NumPy and SciPy would do on one core."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

MOST_THREADS = min(os.cpu_count() or 1, 4)  # memory, not arithmetic, is the limit beyond that
SHARES = 2  # of work in which each thread holds large sums of its own
WORTH_SHARING = 1_000_000  # cells; with fewer, starting threads costs more than it saves
Given = TypeVar("Given")
Made = TypeVar("Made")
_TURN = threading.Lock()  # limits that overlapped would restore each other's


def in_threads(work: Callable[[Given], Made], items: Iterable[Given], cells: int) -> list[Made]:
    """Map `work` over the items in threads, if that pays, and give the results in order.

    Their sum is then the same however many cores there are.

    `cells` is about how many numbers all the work touches. While the cores are taken by other such
    work, which may be what called this, it is done in place.
    """
    if cells < WORTH_SHARING or not _TURN.acquire(blocking=False):
        return list(map(work, items))
    try:
        with libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(MOST_THREADS) as pool:
            return list(pool.map(work, items))
    finally:
        _TURN.release()


@cache
def libraries() -> ThreadpoolController:
    """Find the libraries' thread pools once, since a small fit would notice the milliseconds."""
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own)

    return ThreadpoolController()
