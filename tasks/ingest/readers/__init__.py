"""Read a source's files or database into parts, without yet deciding what the values mean."""

import glob
import os
from collections.abc import Callable
from pathlib import Path

from manyarms.estimation.errors import InputError, did_you_mean
from manyarms.tasks.ingest.readers import database, delimited, excel, parquet, statistical
from manyarms.tasks.ingest.readers.part import Part, Wanted
from manyarms.tasks.study.settings import Source

# Suffix -> reader. Any other file is read as delimited text.
READERS: dict[str, Callable[[Path, Source, Wanted], Part]] = {
    **dict.fromkeys((".parquet", ".pq"), parquet.read),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), excel.read),
    **dict.fromkeys(statistical.FUNCTIONS, statistical.read),
}


def read_source(name: str, source: Source, wanted: Wanted) -> list[Part]:
    """One part for each file of the source, or one for its database query."""
    if source.path is None:
        return [database.read(name, source, wanted)]
    return [_read_file(path, source, wanted) for path in source_files(source)]


def source_files(source: Source) -> list[Path]:
    """A file of that very name comes first, so brackets in a name are not a pattern."""
    if source.path is None:
        return []
    given = Path(source.path).expanduser()
    path = source.folder / given
    if path.is_file():
        return [path]
    pattern = str(given).replace("[", "[[]")
    names = glob.glob(pattern, root_dir=source.folder, recursive=True)  # noqa: PTH207
    found = [source.folder / name for name in sorted(names)]
    # Excel leaves a "~$" lock file beside a workbook that is open.
    if found := [each for each in found if each.is_file() and not each.name.startswith("~$")]:
        return found
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, or a pattern such as {given}/*.csv.")
    beside = [each.name for each in path.parent.glob("*")]
    raise InputError(f"There is no file {path}.{did_you_mean(path.name, beside)}")


def _read_file(path: Path, source: Source, wanted: Wanted) -> Part:
    reader = READERS.get(path.suffix.lower(), delimited.read)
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
    part = reader(path, source, wanted)
    if not len(part.lines):
        raise InputError(f"{part.where} has column names but no rows. Export it again.")
    return part
