"""Every SQL statement that manyarms runs, as a .sql file beside this one."""

from functools import cache
from importlib.resources import files


@cache
def statement(name: str) -> str:
    return (files(__name__) / f"{name}.sql").read_text(encoding="utf-8")
