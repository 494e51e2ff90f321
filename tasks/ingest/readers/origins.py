"""Columns that say where a record of a glob or a folder came from."""

import os
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from manyarms.tasks.ingest.readers.part import Part, fold
from manyarms.tasks.ingest.shelf import constant

FILE_COLUMN = "source_file"
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def with_origins(parts: list[Part], paths: list[Path], folder: Path) -> list[Part]:
    """Add the file's name, and a column for each folder named like year=2024.

    Where two files have one name, each is known by its path from the folder that they share.
    """
    if len({path.name for path in paths}) < len(paths):
        shared = os.path.commonpath([path.absolute() for path in paths])
        parts = [
            replace(part, where=part.where.replace(path.name, _from(shared, path), 1))
            for part, path in zip(parts, paths, strict=True)
        ]
    return [
        _with_constants(part, _partitions(path, folder) | {FILE_COLUMN: part.where})
        for part, path in zip(parts, paths, strict=True)
    ]


def _from(folder: str, path: Path) -> str:
    return path.absolute().relative_to(folder).as_posix()


def _partitions(path: Path, folder: Path) -> dict[str, str | None]:
    below = path.relative_to(folder) if path.is_relative_to(folder) else path
    pairs = [name.split("=", 1) for name in below.parent.parts if "=" in name[1:]]
    return {unquote(key): None if value == NO_VALUE else unquote(value) for key, value in pairs}


def _with_constants(part: Part, values: dict[str, str | None]) -> Part:
    own = set(map(fold, part.header))
    added = {
        name: constant(pa.scalar(value, pa.large_string()), len(part.lines))
        for name, value in values.items()
        if fold(name) not in own
    }
    return replace(
        part, header=[*part.header, *added], columns=part.columns | added, added=frozenset(added)
    )
