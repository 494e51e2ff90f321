"""Random tables, saved in every format and dialect, come back whole or are refused by cause."""

import csv
import gzip
import json
import sqlite3
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlwt
from records import build_table

from manyarms.estimation import InputError
from manyarms.tasks.study.settings import Source, Study

CODES = [["007", "7", "012", "0"], ["1.1", "1.10", "2"], ["12E3", "École", "None", 'a "b", c']]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d%b%Y"]
CAUSES = "could be a decimal or a number of thousands|could have the day or the month first"


def random_table(rng):
    """Enough rows, at times, for DuckDB to read the text itself."""
    rows, codes = rng.choice([3, 12, 400]), CODES[rng.integers(len(CODES))]
    places, size = rng.integers(4), 10.0 ** rng.integers(1, 8)
    table = {
        "school": [str(code) for code in rng.choice(codes, rows)],
        "score": [round(float(x), places) for x in rng.uniform(-size, size, rows)],
        "born": [
            date(1950, 1, 1) + timedelta(int(days)) for days in rng.integers(30_000, size=rows)
        ],
    }
    for values in table.values():
        for row in 1 + np.flatnonzero(rng.random(rows - 1) < 0.1):
            values[row] = None
    return table | {"id": list(range(rows))}, places


def as_text(table, places, path, rng):
    delimiter, (group, mark) = rng.choice([*",;\t|"]), rng.choice(["_.", ",.", "_,", ".,", " ,"])
    marks = {ord(","): group.strip("_"), ord("."): mark}
    missing, days = rng.choice(["", "NA", ".", "NULL"]), rng.choice(DATES)
    opener = gzip.open if path.suffix == ".gz" else open
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    with opener(path, "wt", encoding=encoding, newline="") as file:
        quoting, ending = int(rng.integers(2)), rng.choice(["\n", "\r\n"])
        writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending)
        writer.writerows([["Results"], []] * rng.integers(2) + [table])
        for school, score, born, number in zip(*table.values(), strict=True):
            shown = missing if score is None else f"{score:,.{places}f}".translate(marks)
            writer.writerow([school, shown, born.strftime(days) if born else missing, number])


def as_json(table, places, path, rng):
    records = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    if rng.random() < 0.5:
        records = [{key: x for key, x in record.items() if x is not None} for record in records]
    lines = [json.dumps(record, default=str) for record in records]
    text = f"[{','.join(lines)}]" if path.suffix == ".json" else "\n".join(lines)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())


def as_xlsx(table, places, path, rng):
    book = openpyxl.Workbook()
    for row in [list(table), *zip(*table.values(), strict=True)]:
        book.active.append(row)
    book.save(path)


def as_xls(table, places, path, rng):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    sheet = book.add_sheet("data")
    for j, (name, values) in enumerate(table.items()):
        for i, value in enumerate([name, *values]):
            sheet.write(i, j, value, *[dated] * isinstance(value, date))
    book.save(path)


def as_parquet(table, places, path, rng):
    if path.suffix:
        return pq.write_table(pa.table(table), path)
    return pq.write_to_dataset(pa.table(table), path, partition_cols=["school"])


def as_statistical(table, places, path, rng):
    write = {".dta": "write_dta", ".sav": "write_sav", ".xpt": "write_xport"}[path.suffix]
    getattr(pyreadstat, write)(pd.DataFrame(table).astype({"score": float}), path)


def as_sqlite(table, places, path, rng):
    with sqlite3.connect(path) as database:
        pd.DataFrame(table | {"born": [day and str(day) for day in table["born"]]}).to_sql(
            "t", database
        )


WRITERS = {
    **dict.fromkeys(["a.csv", "a.tsv", "a.txt", "a.csv.gz"], as_text),
    **dict.fromkeys(["a.jsonl", "a.json", "a.ndjson.gz"], as_json),
    **dict.fromkeys(["a.parquet", "folder"], as_parquet),
    **dict.fromkeys(["a.dta", "a.sav", "a.xpt"], as_statistical),
    **{"a.xlsx": as_xlsx, "a.xls": as_xls, "a.sqlite": as_sqlite},
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("tables", [2, pytest.param(4, marks=pytest.mark.stress)])
def test_a_random_table_comes_back(tmp_path, monkeypatch, name, tables):
    seeds, refused = range(tables * (3 if WRITERS[name] is as_text else 1)), 0
    for seed in seeds:
        rng = np.random.default_rng([seed, list(WRITERS).index(name)])
        (folder := tmp_path / str(seed)).mkdir()
        table, places = random_table(rng)
        WRITERS[name](table, places, folder / name, rng)
        source = Source(path=name, folder=folder)
        if WRITERS[name] is as_sqlite:
            monkeypatch.setenv("RECORDS", f"sqlite:///{folder / name}")
            source = Source(url_env="RECORDS", query="SELECT * FROM t")
        roles = {"outcome": "score", "treatment": "school", "covariates": ["born", "id"]}
        query = "SELECT * FROM t" if seed % 2 else None
        try:
            found = build_table(Study(name="s", sources={"t": source}, query=query, **roles))[0]
        except InputError as error:
            assert WRITERS[name] is as_text
            assert any(cause in str(error) for cause in CAUSES.split("|")), seed
            refused += 1
            continue
        born = [day and datetime.combine(day, time()) for day in table["born"]]
        assert found.sort_by("id").to_pydict() == table | {"born": born}, seed
    assert refused <= len(seeds) / 3
