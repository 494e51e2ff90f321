"""Stata, SPSS and SAS files, with their value labels and declared missing values."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat

from manyarms.estimation.data.columns import as_text
from manyarms.estimation.data.limits import check_memory
from manyarms.estimation.errors import InputError
from manyarms.tasks.ingest.readers.part import Coded, Part, Wanted
from manyarms.tasks.study.settings import Source

FUNCTIONS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read(path: Path, source: Source, wanted: Wanted) -> Part:
    """Declared missing values arrive as missing, which is pyreadstat's default.

    Codes are shown by their labels once all of a source's files are read.
    """
    function = getattr(pyreadstat, FUNCTIONS[path.suffix.lower()])
    try:
        about = function(path, metadataonly=True, encoding=source.encoding)[1]
        names = wanted.to_read(about.column_names, path.name)
        check_memory(24.0 * (about.number_rows or 0) * len(names), f"Reading {path.name}")
        frame = _readable(partial(function, path, encoding=source.encoding), names)
        labels = _value_labels(path, source, about)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({type(error).__name__}). Check that it is whole and "
            "that its suffix is right, or set encoding."
        ) from None

    columns, numbers, coded, labelled = {}, {}, {}, set()
    faults = dict.fromkeys(set(names) - set(frame), "holds a date past the year 9999")
    for name in (name for name in names if name not in faults):
        values = frame[name]
        used = [code for code in values.dropna().unique() if code in labels.get(name, {})]
        if used:
            if len(used) == values.nunique():
                labelled.add(name)
            if values.dtype.kind in "iuf" or not isinstance(used[0], str):
                numbers[name] = values.to_numpy(float, na_value=np.nan)
            coded[name] = _coded(values, labels[name])
        columns[name] = (
            coded[name].codes if used else pa.chunked_array([pa.array(values, from_pandas=True)])
        )
    lines = np.arange(1, len(frame) + 1)
    return Part(
        path.name,
        about.column_names,
        columns,
        lines,
        numbers=numbers,
        labelled=frozenset(labelled),
        coded=coded,
        faults=faults,
    )


def _readable(read: Callable[..., Any], names: list[str]) -> pd.DataFrame:
    """The columns that pyreadstat can convert. One wild date stops all that it is given."""
    try:
        return read(usecols=names or None)[0]
    except OverflowError:
        if len(names) < 2:
            return read(usecols=names or None, disable_datetime_conversion=True)[0][[]]
    half = len(names) // 2
    return pd.concat([_readable(read, names[:half]), _readable(read, names[half:])], axis=1)


def _value_labels(path: Path, source: Source, about: Any) -> dict[str, dict[Any, str]]:
    """SAS keeps its labels in a catalogue: the one named, or one with the table's own name."""
    catalog = source.folder / source.catalog if source.catalog else path.with_suffix(".sas7bcat")
    if source.catalog is None and not (path.suffix.lower() == ".sas7bdat" and catalog.exists()):
        return about.variable_value_labels
    if not catalog.is_file():
        raise InputError(f"There is no catalogue {catalog}.")
    formats = pyreadstat.read_sas7bcat(catalog, encoding=source.encoding)[1].value_labels
    return {name: formats.get(form, {}) for name, form in about.variable_to_label.items()}


def _coded(values: pd.Series, labels: dict[object, str]) -> Coded:
    spelled = {code: as_text(code) for code in values.dropna().unique()}
    codes = pa.array(values.map(spelled), pa.large_string(), from_pandas=True)
    shown = {text: labels.get(code) or text for code, text in spelled.items()}
    return Coded(pa.chunked_array([codes]), shown)
