"""Keep long columns on disk while a table is built, where they still read as Arrow arrays.

So one set of rules reads a file of any length, and memory holds little more than the column in
hand. The files have no names, and go with the process.
"""

import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from tempfile import TemporaryFile
from threading import Event, Thread
from typing import IO

import pyarrow as pa

IN_MEMORY = 64_000_000  # bytes that are kept before any go to disk
IF_WHOLE = 16  # times as many, for a table that is fitted whole and so must fit in memory anyway
SEGMENT = 1 << 28  # bytes of one file
PIECE = 1 << 16  # bytes of one write: Linux maps all of one's pages at a glance at any of them
ALIGNMENT = 64  # as Arrow's buffers are
PAUSE = 0.01  # seconds between two releases of the pages that were read


class _Shelf:
    def __init__(self, folder: Path, files: ExitStack, room: int) -> None:
        self.folder, self.files, self.room = folder, files, room
        self.maps: list[mmap.mmap] = []
        self.file: IO[bytes] | None = None

    def keep(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        self.room -= batch.get_total_buffer_size()
        if self.room >= 0:
            return batch
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        data = sink.getvalue()
        if self.file is None or self.file.tell() + data.size > len(self.maps[-1]):
            self.file = self.files.enter_context(TemporaryFile(dir=self.folder))  # noqa: SIM115
            self.file.truncate(size := max(SEGMENT, data.size))
            self.maps.append(mmap.mmap(self.file.fileno(), size, access=mmap.ACCESS_READ))
        start = self.file.tell()
        # Not through the map, where a full disk would kill the process.
        for j in range(0, data.size, PIECE):
            self.file.write(data[j : j + PIECE])
        self.file.flush()
        self.file.seek(-data.size % ALIGNMENT, os.SEEK_CUR)
        stored = pa.py_buffer(self.maps[-1]).slice(start, data.size)
        return pa.ipc.open_stream(stored).read_next_batch()

    def release_until(self, done: Event) -> None:
        """Pages that were read stay in the system's cache. Left mapped, they would count against
        this process, as Dask and batch schedulers measure it."""
        while hasattr(mmap, "MADV_DONTNEED") and not done.wait(PAUSE):
            for each in self.maps:
                each.madvise(mmap.MADV_DONTNEED)


_current: ContextVar[_Shelf | None] = ContextVar("shelf", default=None)


@contextmanager
def shelving(folder: Path, is_whole: bool = False) -> Iterator[None]:
    """Within this block, what is `shelved` may go to the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        shelf, done = _Shelf(folder, stack, IN_MEMORY * (IF_WHOLE if is_whole else 1)), Event()
        stack.callback(_current.reset, _current.set(shelf))
        stack.callback(done.set)
        Thread(target=shelf.release_until, args=[done], daemon=True).start()
        yield


def is_shelving() -> bool:
    return _current.get() is not None


def shelved(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> pa.Table:
    shelf = _current.get()
    return pa.Table.from_batches(map(shelf.keep, batches) if shelf else batches, schema)


def mapped(
    change: Callable[[pa.Array], pa.Array], values: pa.ChunkedArray, kind: pa.DataType
) -> pa.ChunkedArray:
    """Each chunk changed, to values of that kind."""
    batches = (pa.record_batch([change(chunk)], ["value"]) for chunk in values.chunks)
    return shelved(batches, pa.schema([("value", kind)]))["value"]


def cast_shelved(values: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Long whole numbers are rounded, if they are cast to doubles."""
    safe = not pa.types.is_floating(kind)
    return values if values.type == kind else mapped(lambda x: x.cast(kind, safe), values, kind)


def constant(value: pa.Scalar, rows: int) -> pa.ChunkedArray:
    """A column that takes no more memory for being long."""
    block = pa.repeat(value, size := max(min(rows, 122_880), 1))
    return pa.chunked_array([block[: rows - j] for j in range(0, rows, size)], value.type)
