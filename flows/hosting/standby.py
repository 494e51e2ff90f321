"""A process that `serve` keeps with the libraries loaded, since loading is most of a small run.

The command hands over its arguments, environment and terminal, and a fork makes the run. The fork
declines unless the command would have loaded the same code with the same settings. Linux only.
"""

import json
import os
import signal
import socket
import struct
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from manyarms.flows.hosting.tether import tethered
from manyarms.tasks.workspace.digests import code_digest, digest_of, package_versions
from manyarms.tasks.workspace.folders import Workspace

READ_ON_IMPORT = ("PYTHON", "PREFECT_", "MLFLOW_", "GX_", "OMP_", "OPENBLAS_", "LC_", "LANG", "TZ")
LONGEST = 1 << 17  # bytes of a request
STARTED, STOP = b"started", b"stop"


@contextmanager
def standing_by(workspace: Workspace) -> Iterator[str | None]:
    """Give its address at once. Until it has loaded, commands make their runs themselves."""
    if sys.platform != "linux":
        yield None
        return
    address = f"manyarms-{uuid4().hex}"
    command = [sys.executable, "-m", "manyarms.flows.commands.standby", address, _setting()]
    with tethered(command, {}, workspace.scratch / "standby.log"):
        yield address


def hand_over(address: str, arguments: Sequence[str]) -> int | None:
    """The run's exit code, or None if it was not taken."""
    umask = os.umask(0o077)
    os.umask(umask)
    request = json.dumps([_setting(), list(arguments), dict(os.environ), umask]).encode()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as line:
        try:
            line.connect(f"\0{address}")
            if not _is_own(line) or len(request) > LONGEST:
                return None
            socket.send_fds(line, [request], [0, 1, 2])
            if line.recv(LONGEST) != STARTED:
                return None
        except OSError:
            return None
        while True:
            try:
                return int(line.recv(LONGEST) or 1)
            except KeyboardInterrupt:
                line.send(STOP)


def stand_by(address: str, setting: str, load: Callable[[], Callable[[list[str]], int]]) -> None:
    """`load` imports the libraries, and gives what makes a run."""
    code, main = (code_digest(), package_versions()), load()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as door:
        door.bind(f"\0{address}")
        door.listen()
        while True:
            with door.accept()[0] as line:
                if not _is_own(line):
                    continue
                if os.fork():
                    os.wait()
                    continue
                try:
                    door.close()
                    if not os.fork():  # again, so that stopping `serve` does not stop the run
                        _take(line, setting, code, main)
                finally:
                    os._exit(0)


def _take(
    line: socket.socket, setting: str, code: object, main: Callable[[list[str]], int]
) -> None:
    request, terminal, *_ = socket.recv_fds(line, LONGEST, 3)
    theirs, arguments, environment, umask = json.loads(request)
    code_digest.cache_clear()
    if theirs != setting or code != (code_digest(), package_versions()):
        return
    for number, given in enumerate(terminal):
        os.dup2(given, number)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1) for number in (1, 2))
    os.environ.clear()
    os.environ.update(environment)
    os.umask(umask)
    threading.Thread(target=_follow, args=[line], daemon=True).start()
    line.send(STARTED)
    try:
        ending = main(arguments)
    except Exception:
        traceback.print_exc()
        ending = 1
    with suppress(OSError):
        sys.stdout.flush()
    line.send(str(ending).encode())


def _follow(line: socket.socket) -> None:
    """The run is stopped as its command is, and killed as it is."""
    with suppress(OSError):
        while line.recv(LONGEST) == STOP:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    os.kill(os.getpid(), signal.SIGKILL)


def _setting() -> str:
    """What a fork cannot take over from the command."""
    variables = {x: y for x, y in os.environ.items() if x.startswith(READ_ON_IMPORT)}
    files = [os.environ.get("PREFECT_PROFILES_PATH", ""), ".env", "prefect.toml", "pyproject.toml"]
    settings = [path.read_bytes() for path in map(Path, files) if path.is_file()]
    limits = Path("/proc/self/limits").read_text()
    return digest_of(
        sys.executable, __file__, Path.cwd(), os.getgroups(), variables, settings, limits
    )


def _is_own(line: socket.socket) -> bool:
    """Any user can reach such a socket, so each end asks the system who the other is."""
    credentials = line.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("3i"))
    return bool(struct.unpack("3i", credentials)[1] == os.getuid())
