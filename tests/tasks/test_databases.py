"""Sources on SQLite and on a real PostgreSQL server."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import sqlalchemy
from records import build_table, free_port, pupils

from manyarms.estimation import InputError
from manyarms.tasks.study.settings import Source, Study
from manyarms.tasks.workspace.failures import PassingError

PASSWORD = "made-up-secret"
FRAME = pupils(60, 4).assign(school=["007", "7", "12E3"] * 20)


@pytest.fixture(scope="module")
def postgres():
    installed = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not (initdb := next(filter(None, installed), None)):
        pytest.skip("PostgreSQL is not installed")
    port, user = free_port(), "nobody" if os.geteuid() == 0 else None  # it will not run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        Path(folder, "password").write_text(PASSWORD)

        def call(program, *arguments):
            command = [Path(initdb).resolve().with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        call("initdb", "-U", "analyst", "-A", "scram-sha-256", "--pwfile=password", "--no-sync")
        call("pg_ctl", "-l", "log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}", "start")
        yield filled(f"postgresql+psycopg://analyst:{PASSWORD}@127.0.0.1:{port}/postgres")
        call("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture
def sqlite(tmp_path):
    return filled(f"sqlite:///{tmp_path}/records.sqlite")


def filled(url):
    FRAME.to_sql("pupils", sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool))
    return url


def read(monkeypatch, url, query="SELECT * FROM pupils WHERE school NOT LIKE '%:x%'"):
    monkeypatch.setenv("RECORDS_URL", url)
    sources = {"records": Source(url_env="RECORDS_URL", query=query)}
    return build_table(Study(name="s", sources=sources, outcome="score", treatment="school"))[0]


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_query_gives_the_values_and_cannot_change_them(monkeypatch, request, database):
    url = request.getfixturevalue(database)
    with pytest.raises(InputError):
        read(monkeypatch, url, "DELETE FROM pupils")
    assert read(monkeypatch, url).to_pydict() == FRAME[["score", "school"]].to_dict("list")


def test_no_error_shows_the_secret(monkeypatch, postgres):
    closed = sqlalchemy.make_url(postgres).set(port=free_port()).render_as_string(False)
    for url, query, kind in [
        (postgres.replace(PASSWORD, f"{PASSWORD}-old"), "SELECT 1", InputError),
        (postgres.replace("://", ":"), "SELECT 1", InputError),
        (postgres, "SELECT * FROM nowhere", InputError),
        (closed, "SELECT 1", PassingError),
    ]:
        with pytest.raises(kind) as caught:
            read(monkeypatch, url, query)
        assert PASSWORD not in str(caught.value)
        assert caught.value.__suppress_context__


def test_an_async_driver_is_named(monkeypatch, sqlite):
    with pytest.raises(InputError, match="driver"):
        read(monkeypatch, sqlite.replace("sqlite:", "sqlite+aiosqlite:"))
