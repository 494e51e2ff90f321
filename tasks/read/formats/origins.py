"""Columns that say where a record of a glob or a folder came from."""

import os
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from manyarms.estimation.errors import public
from manyarms.sql import cast, literal
from manyarms.tasks.read.names import fold
from manyarms.tasks.read.staged import Field, StagedFile

FILE_COLUMN = "source_file"
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def with_origins(files: list[StagedFile], paths: list[Path], folder: Path) -> list[StagedFile]:
    """Add the file's name, and a column for each folder named like year=2024.

    Where two files have one name, each is known by its path from the folder that they share.
    """
    if len({path.name for path in paths}) < len(paths):
        shared = os.path.commonpath([path.absolute() for path in paths])
        files = [
            replace(file, where=public(file.where.replace(path.name, _from(shared, path), 1)))
            for file, path in zip(files, paths, strict=True)
        ]
    return [
        _with_constants(file, _partitions(path, folder) | {FILE_COLUMN: file.where})
        for file, path in zip(files, paths, strict=True)
    ]


def _from(folder: str, path: Path) -> str:
    return path.absolute().relative_to(folder).as_posix()


def _partitions(path: Path, folder: Path) -> dict[str, str | None]:
    below = path.relative_to(folder) if path.is_relative_to(folder) else path
    pairs = [name.split("=", 1) for name in below.parent.parts if "=" in name[1:]]
    return {unquote(key): None if value == NO_VALUE else unquote(value) for key, value in pairs}


def _with_constants(file: StagedFile, values: dict[str, str | None]) -> StagedFile:
    own = set(map(fold, file.header))
    added = {
        name: Field(cast(literal(value), "VARCHAR"))
        for name, value in values.items()
        if fold(name) not in own
    }
    return replace(
        file, header=[*file.header, *added], fields=file.fields | added, added=frozenset(added)
    )
