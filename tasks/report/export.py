"""A file for each level, which can be sent to it as it is, and the table as a workbook."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from shutil import rmtree

from tqdm import tqdm

from manyarms.estimation.errors import InputError
from manyarms.tasks.findings.ratings import Ratings
from manyarms.tasks.report.pages import Pages
from manyarms.tasks.report.workbook import write_workbook

LONGEST_NAME = 50  # characters, which in any script fit a file system's 255 bytes
RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d|index", re.IGNORECASE)  # on Windows or the web


def export(ratings: Ratings, folder: Path, labels: Collection[str] | None = None) -> int:
    """Write the workbook, and the pages of all levels or of these `labels`. Count the pages.

    The folder must be empty, so that no page in it is another run's.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            "{} is not an empty folder. Name a new one, so that no older page is sent.", folder
        )
    levels, pages = defaultdict(list), Pages(ratings)
    for page in ratings.pages:
        levels[page[-1]].append(page)
    names, is_new = file_names(levels), not folder.exists()
    wanted = {label: own for label, own in levels.items() if labels is None or label in labels}
    (folder / "pages").mkdir(parents=True)
    try:
        for label, own in tqdm(wanted.items(), "Pages", unit=" pages", delay=0.5):
            (folder / "pages" / f"{names[label]}.html").write_text(pages.file(own), "utf-8")
        write_workbook(ratings, folder / "estimates.xlsx")
    except BaseException:
        rmtree(folder if is_new else folder / "pages", ignore_errors=True)
        (folder / "estimates.xlsx").unlink(missing_ok=True)
        raise
    return len(wanted)


def is_in_an_export(path: Path) -> bool:
    """Say whether a file would lie in a folder that `export` made, and so be sent with it."""
    return any((x / "estimates.xlsx").is_file() and (x / "pages").is_dir() for x in path.parents)


def file_names(labels: Iterable[str]) -> dict[str, str]:
    """Give each label a file name that is safe on any system, and differs in more than case."""
    plain = {x: re.sub(r"[\W_]+", "-", x).strip("-")[:LONGEST_NAME] for x in labels}
    counts = Counter(name.casefold() for name in plain.values())
    return {
        label: name
        if name and counts[name.casefold()] == 1 and not RESERVED.fullmatch(name)
        else f"{name}_{hashlib.sha256(label.encode()).hexdigest()[:10]}"
        for label, name in plain.items()
    }
