"""How large a job may be. Each limit is well above real use."""

from contextlib import suppress
from pathlib import Path

import psutil

from manyarms.estimation.errors import InputError

LIMITS = {
    "columns": 20_000,
    "levels": 1_000_000,
    "components": 10_000,
    "covariate columns after encoding": 2_000,
    "characters in a field": 100_000,
    "periods": 100,
    "groups": 1_000,
}


def check_limit(what: str, count: int, where: str) -> None:
    if count > LIMITS[what]:
        raise InputError(f"{where} has {count:,} {what}; the limit is {LIMITS[what]:,}.")


def check_memory(needed: float, what: str) -> None:
    free = free_memory()
    if needed > free:
        raise InputError(
            f"{what} needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            "Use fewer rows or columns, or a larger machine."
        )


def free_memory() -> int:
    """Bytes that this process may still take, within a container's or a shell's limit."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            room.append(int(Path(limit).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (ceiling := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(ceiling - used.vms)
    return max(min(room), 0)
