"""Read a source's files or database into parts, without yet deciding what the values mean."""

import glob
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.readers import (
    database,
    delimited,
    excel,
    json_lines,
    parquet,
    statistical,
)
from manyarms.tasks.ingest.readers.origins import with_origins
from manyarms.tasks.ingest.readers.part import Part, Wanted, fold
from manyarms.tasks.ingest.readers.value_labels import with_value_labels
from manyarms.tasks.study.settings import Source

# Suffix -> reader. Any other file is read as delimited text.
READERS: dict[str, Callable[[Path, Source, Wanted], Part]] = {
    **dict.fromkeys((".parquet", ".pq"), parquet.read),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), excel.read),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), json_lines.read),
    **dict.fromkeys(statistical.FUNCTIONS, statistical.read),
}


def read_source(name: str, source: Source, wanted: Wanted) -> list[Part]:
    """One part for each file of the source, or one for its database query."""
    if source.path is None:
        return [database.read(name, source, wanted)]
    paths = source_files(source)
    parts = [_read_file(path, source, wanted) for path in paths]
    if any(x.typed_by_hand and _numbers(x) for x in parts) and len(set(map(_numbers, parts))) > 1:
        # What is a number in one file may prove to be a code in the next.
        parts = [_read_file(path, source, replace(wanted, numbers=())) for path in paths]
    parts = with_value_labels(parts)
    folder = (source.folder / Path(source.path).expanduser()).is_dir()
    empty = [part for part in parts if not len(part.lines)]
    if empty and (not folder or len(empty) == len(parts)):  # a partition may well be empty
        raise InputError(f"{empty[0].where} has column names but no rows. Export it again.")
    if folder or set("*?") & set(source.path):
        parts = with_origins(parts, paths, source.folder)
    return [part for part in parts if len(part.lines)]


def column_names(source: Source) -> list[str]:
    """Those of a source's first file."""
    return [
        name
        for path in source_files(source)[:1]
        for name in _read_file(path, source, Wanted()).header
    ]


def source_files(source: Source) -> list[Path]:
    """A file of that very name comes first, so brackets in a name are not a pattern."""
    if source.path is None:
        return []
    given = Path(source.path).expanduser()
    path = source.folder / given
    if path.is_file():
        return [path]
    if any((path / log).is_dir() for log in ("_delta_log", "metadata")):
        raise InputError(
            f"{path} is a Delta or Iceberg table, whose files hold old rows too. Save the table "
            "as plain Parquet."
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
            f"{path} is a folder with no Parquet file. Name a file, or a pattern: {given}/*.csv."
        )
    beside = [each.name for each in path.parent.glob("*")]
    raise InputError(f"There is no file {path}.{did_you_mean(path.name, beside)}")


def _numbers(part: Part) -> frozenset[str]:
    return frozenset(fold(name) for name, x in part.columns.items() if x.type == pa.float64())


def _is_hidden(path: Path) -> bool:
    return any(part.startswith("_") and "=" not in part for part in path.parts)


def _read_file(path: Path, source: Source, wanted: Wanted) -> Part:
    reader = READERS.get(path.suffix.lower(), delimited.read)
    if path.suffix.lower() == ".gz" and READERS.get(Path(path.stem).suffix) is json_lines.read:
        reader = json_lines.read
    for setting, readers in [
        ("sheet", [excel.read]),
        ("delimiter", [delimited.read]),
        ("header_row", [delimited.read, excel.read]),
        ("encoding", [delimited.read, statistical.read]),
        ("catalog", [statistical.read]),
    ]:
        if getattr(source, setting) is not None and reader not in readers:
            raise InputError(f"{setting} does not apply to a file like {path.name}. Remove it.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.")
    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty. Export it again.")
    return reader(path, source, wanted)
