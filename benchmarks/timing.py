"""Run a command, and measure its time and its largest process. Linux only."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
from standard import print_row

MANYARMS = ["-m", "manyarms.flows"]
REPEAT_FOR, ROUNDS = 40, 3  # seconds, and runs


class Cost(NamedTuple):
    seconds: float
    largest: int  # bytes, at the peak of the largest process


def measure(
    title: str,
    name: str,
    arguments: list[str],
    folder: Path,
    truth: pd.Series | None = None,
    before: Callable[[Path], None] | None = None,
    others: Sequence[psutil.Process] = (),
) -> Cost:
    """The best of up to three, if a run leaves no state or `before` clears it.

    With a truth, the command must print its effects.
    """
    runs: list[Cost] = []
    times = ROUNDS if before or not {"run", "export"} & {*arguments} else 1
    while len(runs) < times and sum(each.seconds for each in runs) < REPEAT_FOR:
        if before:
            before(folder)
        runs.append(_run(name, arguments, folder, others))
    return _report(title, name, runs, _error(folder, truth))


def race(
    title: str,
    commands: dict[str, list[str]],
    folder: Path,
    truth: pd.Series | None = None,
    before: Callable[[Path], None] = lambda folder: None,
) -> list[Cost]:
    """The best of three for each. They take turns, so that a slow spell slows them all."""
    runs: dict[str, list[Cost]] = {name: [] for name in commands}
    errors = {}
    for name, arguments in [*commands.items()] * ROUNDS:
        before(folder)
        runs[name].append(_run(name, arguments, folder, ()))
        errors[name] = _error(folder, truth)
    return [_report("" if j else title, x, runs[x], errors[x]) for j, x in enumerate(commands)]


def _report(title: str, name: str, runs: list[Cost], error: str) -> Cost:
    cost = Cost(min(x.seconds for x in runs), max(x.largest for x in runs))
    print_row(title, name, f"{cost.seconds:.3g}", f"{cost.largest / 1e9:.2f}", error)
    return cost


def _error(folder: Path, truth: pd.Series | None) -> str:
    if truth is None:
        return ""
    effect = pd.read_csv(folder / "printed", index_col="treatment")["effect"]
    return f"{((effect - truth) ** 2).sum(skipna=False):.2g}"


def _run(name: str, arguments: list[str], folder: Path, others: Sequence[psutil.Process]) -> Cost:
    os.sync()  # or the writing of its input is timed too
    started, peak = time.perf_counter(), 0
    with (
        (folder / "printed").open("w") as out,
        psutil.Popen([sys.executable, *arguments], cwd=folder, stdout=out) as process,
    ):
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                peak = max(peak, *map(_peak, [process, *process.children(), *others]))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.25)
    if process.returncode:
        raise SystemExit(f"{name} failed.")
    return Cost(time.perf_counter() - started, peak)


def _peak(process: psutil.Process) -> int:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


@contextmanager
def dask_cluster(folder: Path) -> Iterator[tuple[str, list[psutil.Process]]]:
    """Its address, and its two workers."""
    address = f"tcp://127.0.0.1:{_free_port()}"
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
    with ExitStack() as stack:
        _, *workers = (
            stack.enter_context(_started(["-m", "dask", *command, *quiet], folder))
            for command in (["scheduler", "--host", address], worker, worker)
        )
        time.sleep(8)
        yield address, workers


@contextmanager
def _started(arguments: list[str], folder: Path) -> Iterator[psutil.Process]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, *arguments], cwd=folder, **quiet) as process:
        try:
            yield process
            if process.poll() is not None:
                raise SystemExit(f"{' '.join(arguments)} ended too soon.")
        finally:
            with suppress(psutil.NoSuchProcess):
                process.terminate()


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
