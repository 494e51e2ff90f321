"""How large a job may be. Each limit is well above real use."""

from contextlib import suppress
from pathlib import Path

import psutil

from manyarms.estimation.errors import InputError, public

LIMITS = {
    "columns": 20_000,
    "levels": 1_000_000,
    "components": 10_000,
    "covariate columns after encoding": 2_000,
    "characters in a field": 100_000,
    "bytes in a line": 4_000_000,
    "periods": 100,
    "groups": 1_000,
}
FREE_EXPANSION = 200_000_000  # bytes, to which any file may expand
MOST_EXPANSION = 500  # times its size, beyond that


def check_limit(what: str, count: int, where: str) -> None:
    """Refuse a count past its limit. `where` names a file or a column, and holds no record."""
    if count > LIMITS[what]:
        raise InputError(public(f"{where} has {count:,} {what}; the limit is {LIMITS[what]:,}."))


def check_expansion(expanded: int, path: Path) -> None:
    """Refuse a compressed file or a workbook once it is known to expand to so many bytes."""
    if expanded > FREE_EXPANSION and expanded > MOST_EXPANSION * path.stat().st_size:
        raise InputError(
            "{} expands to over {} times its size, which is the limit. If it is sound, unpack it, "
            "or save its table as CSV or Parquet.",
            public(path.name),
            MOST_EXPANSION,
        )


def check_memory(needed: float, what: str) -> None:
    """Raise an error that names the work, if it needs more bytes than are free."""
    free = free_memory()
    if needed > free:
        raise InputError(
            "{} needs about {:.1f} GB of memory, and {:.1f} GB is free. Use fewer rows or "
            "columns, or a larger machine.",
            public(what),
            needed / 1e9,
            free / 1e9,
        )


def free_memory() -> int:
    """Give the bytes that this process may still take, within a container's or a shell's limit."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            room.append(int(Path(limit).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (ceiling := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(ceiling - used.vms)
    return max(min(room), 0)
