"""The commented study file that `manyarms init` writes."""

import json
from importlib.resources import files
from pathlib import Path

from jinja2 import StrictUndefined, Template

from manyarms.estimation.errors import InputError
from manyarms.tasks.read.formats import column_names
from manyarms.tasks.study.settings import Source
from manyarms.tasks.workspace.folders import relative_path


def write_template(given: Path) -> Path:
    """Write a commented study file, and give its path.

    `given` is the study file to write, or a data file to write one for in this folder.
    """
    target, data, columns = given, "records.csv", []
    if given.suffix.lower() != ".toml":
        target = Path(f"{given.name.split('.')[0]}.toml")
        data = Path(relative_path(given, Path.cwd())).as_posix()
        columns = column_names(Source(path=str(given)))
    text = (files(__package__) / "study.toml.jinja").read_text(encoding="utf-8")
    study = Template(text, undefined=StrictUndefined, keep_trailing_newline=True).render(
        path=_quoted(data), columns=", ".join(map(_quoted, columns))
    )
    try:
        with target.open("x", encoding="utf-8") as file:
            file.write(study)
    except OSError as error:
        raise InputError("{} was not written: {}.", target, error.strerror) from None
    return target


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
