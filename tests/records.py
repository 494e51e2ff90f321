"""Small studies and running processes, for the tests to share."""

import csv
import json
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from manyarms.estimation import InputError
from manyarms.estimation.screening.rules import check_directly
from manyarms.estimation.simulation.scenarios import schools
from manyarms.tasks.load.loading import load_records
from manyarms.tasks.read.columns.cells import open_database
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.validate.validation import validate_records

MANYARMS = [sys.executable, "-m", "manyarms.flows"]
ROLES = {"outcome": "score", "treatment": "school", "covariates": ["prior", "attendance"]}
QUICK = {"outcome_model": "linear", "folds": 2}
FLAGS = ["--outcome", "score", "--treatment", "school", "--covariates", "prior,attendance"]


def pupils(rows=1500, levels=15, seed=0):
    frame = schools(rows, levels, active=0.3, seed=seed).frame
    return frame[["school", "prior", "attendance", "score"]]


def study_of(path, source=None, **settings):
    sources = {"records": Source(path=path.name, folder=path.parent, **(source or {}))}
    return Study(**({"name": "maths", "sources": sources, "suppress_below": 0} | ROLES | settings))


@contextmanager
def loaded(study):
    with TemporaryDirectory() as scratch, open_database(Path(scratch)) as database:
        yield load_records(database, study)


def build_table(study):
    """The cleaned records in Arrow, and their ledger."""
    with loaded(study) as found:
        records = found.records
        select = f"SELECT {', '.join(records.columns.values())} FROM {records.table} ORDER BY _row"
        table = records.database.connection.sql(select).to_arrow_table()
    return table.rename_columns(list(records.columns)), found.ledger


def validation_of(study, check=check_directly):
    with loaded(study) as found:
        return validate_records(found.records, found.ledger, study, check)


def notes_of(ledger):
    return [str(each) for each in ledger.cautions]


def read(path, source=None, **settings):
    """The analysis table as lists, with None for missing, and its ledger."""
    table, ledger = build_table(study_of(path, source, **({"covariates": []} | settings)))
    return table.to_pydict(), ledger


def save(path, header, rows, delimiter=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([header.split(), *rows])
    return path


def warnings_of(ledger):
    """The notes that may change a decision."""
    return " ".join(note for note in ledger.cautions if not note.is_bookkeeping)


def manyarms(*arguments, **options):
    command = [*MANYARMS, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=180, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(pause)
    return found


def queried(folder, query, files, **settings):
    """The analysis table and the warnings of a query over CSV texts, or over files that exist."""
    sources = {}
    for name, content in files.items():
        path = content if isinstance(content, Path) else folder / f"{name}.csv"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        types = settings.pop(f"{name}_types", {})
        sources[name] = Source(path=path.name, folder=path.parent, types=types)
    roles = {"outcome": "score", "treatment": "school"}
    table, ledger = build_table(Study(name="s", sources=sources, query=query, **roles | settings))
    return table.to_pydict(), " ".join(ledger.cautions)


def stops(action):
    """The names of the findings that stop an action, as its message gives them to accept."""
    try:
        action()
    except InputError as error:
        if not (line := re.search(r"accept = (\[.*\])", str(error))):
            raise
        return json.loads(line[1])
    return []
