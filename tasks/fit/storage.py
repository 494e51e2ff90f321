"""Save a stage so that each of its arrays is written once, and is mapped when it is loaded."""

import mmap
import pickle
from pathlib import Path
from typing import Any

ALIGNMENT = 64  # bytes; sums can round differently on arrays that are aligned differently
LEAST_MAPPED = 1 << 16  # bytes; a smaller array stays in the pickle, and keeps no file open


def save(value: object, path: Path) -> None:
    """The pickle comes first, with the sizes of the arrays that follow it."""
    arrays: list[memoryview] = []

    def stays(buffer: pickle.PickleBuffer) -> bool:
        if (raw := buffer.raw()).nbytes >= LEAST_MAPPED:
            arrays.append(raw)
        return raw.nbytes < LEAST_MAPPED

    pickled = pickle.dumps(value, 5, buffer_callback=stays)
    with path.open("wb") as file:
        pickle.dump((pickled, [each.nbytes for each in arrays]), file)
        for each in arrays:
            file.write(bytes(-file.tell() % ALIGNMENT))
            file.write(each)


def load(path: Path) -> Any:
    """Tasks that run together share one copy of the arrays, until one writes to its own."""
    with path.open("rb") as file:
        (pickled, sizes), end = pickle.load(file), file.tell()
        whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    arrays = []
    for size in sizes:
        start = end + -end % ALIGNMENT
        arrays.append(whole[start : (end := start + size)])
    if end != len(whole):
        raise EOFError
    return pickle.loads(pickled, buffers=arrays)
