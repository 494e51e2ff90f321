"""Run a server that ends when the process that started it does, even after SIGKILL.

The starter holds a pipe to this module, run as a script. When the pipe closes, it ends the server.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

GRACE = 15  # seconds between asking a process to end and ending it


@contextmanager
def child_server(
    command: Sequence[str], variables: Mapping[str, str], log: Path
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a server's command for the length of the block, with its output in `log`."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, __file__, *command],  # by its path, to import nothing more
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=subprocess.STDOUT,
            # No module of the user's in this folder may stand in for a library.
            env=os.environ | {"PYTHONSAFEPATH": "1"} | dict(variables),
            # Ctrl-C must not end it before the run has said goodbye. The second is for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
    try:
        yield process
    finally:
        process.communicate()


def _hold(command: Sequence[str]) -> int:
    server = psutil.Popen(command, stdin=subprocess.DEVNULL)
    released = threading.Event()

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        released.set()

    threading.Thread(target=watch, daemon=True).start()
    while not released.wait(0.2):
        if server.poll() is not None:
            return 1
    family = [server, *server.children(recursive=True)]
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with suppress(psutil.NoSuchProcess):
                end(process)
        family = psutil.wait_procs(family, GRACE)[1]
    return 0


if __name__ == "__main__":
    sys.exit(_hold(sys.argv[1:]))
