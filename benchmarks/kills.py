"""Kill `serve`, or a run, at random moments. The next run must give the same table, and nothing
may stay "Running".

Usage: python benchmarks/kills.py [KILLS [SEED]]
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil

from manyarms.estimation.simulation.scenarios import schools
from manyarms.flows.hosting.environment import set_defaults

STUDY = 'outcome = "score"\ntreatment = "school"\n[sources.records]\npath = "a.csv"'
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")


class Served:
    def __init__(self, folder: Path) -> None:
        ports = _free_ports()
        command = [sys.executable, "-m", "manyarms.flows", "serve", "study.toml", "--no-login"]
        command += ["--prefect-port", str(ports[0]), "--mlflow-port", str(ports[1])]
        self.process = psutil.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, start_new_session=True
        )
        if not any(b"Ctrl-C" in line for line in self.process.stdout):
            raise SystemExit("serve did not start.")
        self.api = httpx.Client(
            base_url=f"http://127.0.0.1:{ports[0]}/api", timeout=60, trust_env=False
        )

    def start_run(self) -> Callable[[], str]:
        """What is returned gives the run's state."""
        deployment = self.ask("GET", "/deployments/name/manyarms/study")["id"]
        run = self.ask("POST", f"/deployments/{deployment}/create_flow_run", {})["id"]
        return lambda: self.ask("GET", f"/flow_runs/{run}")["state_type"]

    def ask(self, method: str, path: str, body: object = None) -> Any:
        """Send a request to Prefect's server, and give its answer."""
        return self.api.request(method, path, json=body).raise_for_status().json()

    def kill_run(self) -> None:
        for child in self.process.children(recursive=True):
            with suppress(psutil.Error):
                if any("engine" in word or word == "flow-run" for word in child.cmdline()):
                    child.kill()

    def kill(self) -> None:
        family = self.process.children(recursive=True)
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()
        psutil.wait_procs(family, 60)


def main(kills: str = "20", seed: str = "0") -> None:
    set_defaults()
    rng = np.random.default_rng(int(seed))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        schools(5_000, 40).frame.to_csv(folder / "a.csv", index=False)
        (folder / "study.toml").write_text(STUDY)
        served = Served(folder)
        try:
            length, table = _whole_run(served, folder)
            for number in range(1, int(kills) + 1):
                state, moment = served.start_run(), rng.uniform(0, length)
                time.sleep(moment)
                seen, victim = state(), "serve" if rng.random() < 0.5 else "the run"
                if victim == "serve":
                    served.kill()
                    served = Served(folder)
                    _until(lambda served=served: not _left(served, "flow_runs", "SCHEDULED"))
                else:
                    served.kill_run()
                    _until(lambda state=state: state() in ENDED)
                _until(lambda served=served: not _left(served, "flow_runs"))
                same = _whole_run(served, folder)[1] == table
                _until(lambda served=served: not _left(served, "task_runs") + _in_mlflow(folder))
                print(
                    f"{number}: killed {victim} after {moment:.1f} s, {seen}. Same table: {same}",
                    flush=True,
                )
                if not same:
                    raise SystemExit(1)
        finally:
            served.process.terminate()
            served.process.communicate()


def _whole_run(served: Served, folder: Path) -> tuple[float, bytes]:
    started, state = time.monotonic(), served.start_run()
    _until(lambda: state() in ENDED)
    if state() != "COMPLETED":
        raise SystemExit(f"The next run is {state()}.")
    return time.monotonic() - started, max(folder.glob("runs/*/*/estimates.csv")).read_bytes()


def _left(served: Served, kind: str, *more: str) -> int:
    wanted = {"state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING", *more]}}}
    return served.ask("POST", f"/{kind}/count", {kind: wanted})


def _in_mlflow(folder: Path) -> int:
    from mlflow import MlflowClient  # once its telemetry is off

    client = MlflowClient(f"sqlite:///{folder}/mlflow_runs/mlflow.db")
    experiment = client.get_experiment_by_name("study").experiment_id
    return len(client.search_runs([experiment], "attributes.status = 'RUNNING'"))


def _until(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit("Something stayed under way.")
        time.sleep(0.3)


def _free_ports() -> list[int]:
    anywhere = ("127.0.0.1", 0)
    with socket.create_server(anywhere) as one, socket.create_server(anywhere) as other:
        return [one.getsockname()[1], other.getsockname()[1]]


if __name__ == "__main__":
    main(*sys.argv[1:])
