"""The staging of a source's files or database in DuckDB, with no meaning given to the values.

A `Source` comes in, and a `StagedFile` for each of its files goes out. This file chooses the
reader, and `parquet` is the shortest one to start from.
"""

import glob
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from manyarms.estimation.errors import InputError, did_you_mean, public
from manyarms.sql.database import Database
from manyarms.tasks.read.columns.cells import open_database
from manyarms.tasks.read.formats import database as databases
from manyarms.tasks.read.formats import (
    delimited,
    excel,
    json_lines,
    parquet,
    statistical,
)
from manyarms.tasks.read.formats.origins import with_origins
from manyarms.tasks.read.formats.value_labels import shown_by_labels
from manyarms.tasks.read.names import Wanted, fold
from manyarms.tasks.read.staged import StagedFile
from manyarms.tasks.study.settings import Source

# Suffix -> reader. Any other file is read as delimited text.
READERS: dict[str, Callable[[Database, Path, Source, Wanted], StagedFile]] = {
    **dict.fromkeys((".parquet", ".pq"), parquet.read),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), excel.read),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), json_lines.read),
    **dict.fromkeys(statistical.FUNCTIONS, statistical.read),
}


def read_source(database: Database, name: str, source: Source, wanted: Wanted) -> list[StagedFile]:
    """Stage each file of the source, or the result of its database's query."""
    if source.path is None:
        return [databases.read(database, name, source, wanted)]
    paths = source_files(source)
    files = [_read_file(database, path, source, wanted) for path in paths]
    if any(x.typed_by_hand and _numbers(x) for x in files) and len(set(map(_numbers, files))) > 1:
        # What is a number in one file may prove to be a code in the next.
        files = [_read_file(database, path, source, replace(wanted, numbers=())) for path in paths]
    files = shown_by_labels(files)
    folder = (source.folder / Path(source.path).expanduser()).is_dir()
    empty = [file for file in files if not file.rows]
    if empty and (not folder or len(empty) == len(files)):  # a partition may well be empty
        raise InputError("{} has column names but no rows. Export it again.", empty[0].where)
    if folder or set("*?") & set(source.path):
        files = with_origins(files, paths, source.folder)
    return [file for file in files if file.rows]


def column_names(source: Source) -> list[str]:
    """Give the names of the columns of a source's first file."""
    with TemporaryDirectory() as scratch, open_database(Path(scratch)) as database:
        return _read_file(database, source_files(source)[0], source, Wanted()).header


def source_files(source: Source) -> list[Path]:
    """List the files that a source's path matches.

    A file of that very name comes first, so brackets in a name are not a pattern.
    """
    if source.path is None:
        return []
    given = Path(source.path).expanduser()
    path = source.folder / given
    if path.is_file():
        return [path]
    if any((path / log).is_dir() for log in ("_delta_log", "metadata")):
        raise InputError(
            "{} is a Delta or Iceberg table, whose files hold old rows too. Save the table as "
            "plain Parquet.",
            public(path),
        )
    pattern = str(given / "**" / "*.parquet" if path.is_dir() else given).replace("[", "[[]")
    names = glob.glob(pattern, root_dir=source.folder, recursive=True)  # noqa: PTH207
    found = [source.folder / name for name in sorted(names)]
    # Excel leaves a "~$" lock file beside a workbook that is open.
    found = [each for each in found if each.is_file() and not each.name.startswith("~$")]
    if path.is_dir():  # Spark and Delta keep their own files in folders such as _temporary
        found = [each for each in found if not _is_hidden(each.relative_to(path))]
    if found:
        return found
    if path.is_dir():
        raise InputError(
            "{} is a folder with no Parquet file. Name a file, or a pattern: {}/*.csv.",
            public(path),
            public(given),
        )
    beside = [each.name for each in path.parent.glob("*")]
    raise InputError(
        "There is no file {}.{}", public(path), public(did_you_mean(path.name, beside))
    )


def _numbers(file: StagedFile) -> frozenset[str]:
    return frozenset(fold(name) for name, x in file.fields.items() if x.type == "DOUBLE")


def _is_hidden(path: Path) -> bool:
    return any(part.startswith("_") and "=" not in part for part in path.parts)


def _read_file(database: Database, path: Path, source: Source, wanted: Wanted) -> StagedFile:
    reader = READERS.get(path.suffix.lower(), delimited.read)
    if (
        path.suffix.lower() in (".gz", ".zip")
        and READERS.get(Path(path.stem).suffix) is json_lines.read
    ):
        reader = json_lines.read
    for setting, readers in [
        ("sheet", [excel.read]),
        ("delimiter", [delimited.read]),
        ("header_row", [delimited.read, excel.read]),
        ("encoding", [delimited.read, statistical.read]),
        ("catalog", [statistical.read]),
    ]:
        if getattr(source, setting) is not None and reader not in readers:
            raise InputError(
                "{} does not apply to a file like {}. Remove it.",
                public(setting),
                public(path.name),
            )
    if not os.access(path, os.R_OK):
        raise InputError("{} cannot be read. Check its permissions.", public(path))
    if not path.stat().st_size:
        raise InputError("{} is empty. Export it again.", public(path.name))
    return reader(database, path, source, wanted)
