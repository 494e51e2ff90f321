"""Which runs are left to `serve`'s standby, and the standby's own start."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from manyarms.flows.hosting.environment import enter
from manyarms.flows.hosting.standby import hand_over, stand_by
from manyarms.tasks.study.settings import Study
from manyarms.tasks.workspace.serving import served

SMALL = 20e6  # bytes of the sources; a larger run should be under its own caller's limits


def run_on_standby(study: Study, folder: str, arguments: Sequence[str]) -> int | None:
    """The exit code, or None if the command must make the run itself."""
    files = [each.folder / Path(each.path or "").expanduser() for each in study.sources.values()]
    if not all(map(Path.is_file, files)) or sum(x.stat().st_size for x in files) > SMALL:
        return None
    for each in served(enter(folder)):
        if each.standby and (code := hand_over(each.standby, arguments)) is not None:
            return code
    return None


def _load() -> Callable[[list[str]], int]:
    from manyarms.flows.cli import main
    from manyarms.flows.commands.tracked import SLOW_IMPORTS, load_libraries

    load_libraries([*SLOW_IMPORTS, "lightgbm", "mlflow.store.tracking.sqlalchemy_store"])
    return main


if __name__ == "__main__":
    stand_by(sys.argv[1], sys.argv[2], _load)
