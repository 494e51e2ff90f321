"""The dates, periods and durations of Stata, SPSS and SAS, which are numbers with a format."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from manyarms.sql import Sql, statement
from manyarms.sql.database import Database
from manyarms.tasks.read.formats.value_labels import with_labels
from manyarms.tasks.read.staged import Field

DAY = 86_400.0
EPOCH, SPSS_EPOCH = "1960-01-01", "1582-10-14"


@dataclass(frozen=True)
class TimeFormat:
    """A set of formats that count steps of so many `seconds`, from an `epoch` unless durations."""

    names: str
    type: str
    seconds: float
    epoch: str | None = None
    period: str | None = None  # as pandas names it, if a date stands for its month or its quarter


STATA = [
    TimeFormat(r"%-?t?d.*", "DATE", DAY, EPOCH),
    TimeFormat(r"%-?t[cC].*", "TIMESTAMP", 1e-3, EPOCH),
]
SPSS = [
    TimeFormat(r"[AEJS]?DATE\d*", "DATE", 1, SPSS_EPOCH),
    TimeFormat(r"(DATETIME|YMDHMS)[\d.]*", "TIMESTAMP", 1, SPSS_EPOCH),
    TimeFormat(r"[DM]?TIME[\d.]*", "INTERVAL", 1),
    TimeFormat(r"QYR\d*", "DATE", 1, SPSS_EPOCH, "Q"),
    TimeFormat(r"MOYR\d*", "DATE", 1, SPSS_EPOCH, "M"),
    TimeFormat(r"WKYR\d*", "DATE", 1, SPSS_EPOCH),
]
SAS = [
    TimeFormat(
        r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[TNZ])[\d.]*", "TIMESTAMP", 1, EPOCH
    ),
    TimeFormat(
        r"(DATE|(YYMMDD|MMDDYY|DDMMYY)\D?|W\w+DAT[EX]|JULIAN|(E|B|IS)8601DA)[\d.]*",
        "DATE",
        DAY,
        EPOCH,
    ),
    TimeFormat(r"(TIME|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*", "INTERVAL", 1),
    TimeFormat(r"YYQ\D*[\d.]*", "DATE", DAY, EPOCH, "Q"),
    TimeFormat(r"(MONYY|YYMON|(YYMM|MMYY)\D?)[\d.]*", "DATE", DAY, EPOCH, "M"),
]
FORMATS = {"read_dta": STATA, "read_sav": SPSS, "read_sas7bdat": SAS, "read_xport": SAS}
# Stata counts these periods from 1960. Each has so many in a year, and a way to write one.
STATA_PERIODS = {
    "w": (52, "{}-W{:02}"),
    "m": (12, "{}-{:02}"),
    "q": (4, "{}Q{}"),
    "h": (2, "{}H{}"),
}


def as_declared(database: Database, table: Sql, field: Field, reader: str, form: str) -> Field:
    """Give a column of numbers the meaning that its format declares, if that is one of time."""
    if reader == "read_dta" and (period := re.match(r"%-?t([wmqh])", form)):
        count, written = STATA_PERIODS[period[1]]
        return with_labels(
            database,
            table,
            field,
            lambda x: written.format(1960 + int(x) // count, int(x) % count + 1),
        )
    for each in FORMATS[reader]:
        if re.fullmatch(each.names, form):
            value = statement(
                "staging/time_since",
                count=field.value,
                seconds=each.seconds,
                epoch=each.epoch,
                is_date=each.type == "DATE",
            )
            if (step := each.period) is None:
                return Field(value, each.type)
            return with_labels(
                database,
                table,
                Field(value, each.type),
                partial(_period_label, step=step),
            )
    return field


def _period_label(day: Any, step: str) -> str:
    return str(pd.Period(day, step))
