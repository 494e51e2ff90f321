"""Run Prefect's command line, with a server whose requests wait their turn at the database.

Prefect begins most transactions as a reader. SQLite refuses at once to make a reader a writer while
another is writing, and the server then answers 503. Its UI does not ask again, so a run that is
submitted at that moment is never made. A transaction that begins as a writer waits instead.
"""

import gc
import runpy
from typing import Any


def begin_transactions_as_writers() -> None:
    """Have each of Prefect's transactions on SQLite take the write lock before it reads."""
    from prefect.server.database.configurations import AioSqliteConfiguration

    begin = AioSqliteConfiguration.begin_transaction

    def begin_as_writer(self: Any, session: Any, with_for_update: bool = False) -> Any:
        return begin(self, session, with_for_update=True)

    AioSqliteConfiguration.begin_transaction = begin_as_writer  # type: ignore[method-assign]


if __name__ == "__main__":
    gc.set_threshold(200_000)  # Python would look for garbage all through Prefect's imports.
    begin_transactions_as_writers()
    runpy.run_module("prefect", run_name="__main__")
