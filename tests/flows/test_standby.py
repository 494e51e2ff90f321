"""A small run beside `serve` is made by a fork that has the libraries loaded."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from filelock import FileLock
from records import FLAGS, MANYARMS, ROLES, pupils, wait_for
from stores import estimates, run_folders

from manyarms.estimation import estimate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a standby")
SERVE = """
import sys
from manyarms.flows.hosting.environment import enter
from manyarms.flows.hosting.standby import standing_by
from manyarms.tasks.workspace.serving import Served, announced
with standing_by(space := enter(".")) as address:
    with announced(space, Served(prefect=None, login=None, mlflow="", standby=address)):
        print(address, flush=True)
        sys.stdin.read()
"""
RUN = ["run", "maths.csv", *FLAGS, "--folds", "2"]


def test_a_run_is_handed_over_and_ends_as_its_command_does(data, tmp_path, connected, empty_store):
    shutil.copytree(empty_store, tmp_path / "mlflow_runs")
    there = {"cwd": tmp_path, "env": connected, "text": True, "stdout": subprocess.PIPE}

    def start(*words, **variables):
        command = [sys.executable, "-X", "importtime", *MANYARMS[1:], *words]
        changed = {"env": connected | variables, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, **there | changed)

    def finish(process):
        printed, said = process.communicate(timeout=300)
        return process.returncode, printed + said, "| prefect" not in said

    def held_up():
        """A run that waits for the journal, with the fork that makes it."""
        process = start(*RUN)
        next(line for line in process.stderr if line.startswith("Starting"))
        forks = [
            x for x in psutil.process_iter(["cmdline"]) if address in (x.info["cmdline"] or ())
        ]
        return process, max(forks, key=psutil.Process.create_time)

    with subprocess.Popen([sys.executable, "-c", SERVE], stdin=subprocess.PIPE, **there) as serve:
        address = serve.stdout.readline().strip()
        wait_for(lambda: address in Path("/proc/net/unix").read_text())

        code, said, handed = finish(start(*RUN))
        assert (code, handed) == (0, True) and "Report:" in said and "Ingest" in said
        table = estimate(pupils(), **ROLES, folds=2).table
        pd.testing.assert_frame_equal(estimates(run_folders(tmp_path)[0]), table, rtol=1e-10)
        code, said, handed = finish(start(*RUN, "--cluster", "absent"))
        assert (code, handed) == (2, True) and 'no column "absent"' in said

        with FileLock(tmp_path / "scratch" / "journal.lock"):
            process, fork = held_up()
            process.kill()
            wait_for(lambda: not fork.is_running() or fork.status() == psutil.STATUS_ZOMBIE, 30)
        process.communicate()
        with FileLock(tmp_path / "scratch" / "journal.lock"):
            process, _ = held_up()
            os.kill(process.pid, signal.SIGTERM)
        assert finish(process)[0] == 1 and len(run_folders(tmp_path)) == 1

        # Prefect reads its settings when it is loaded, so the command must load it itself.
        code, said, handed = finish(start(*RUN, PREFECT_API_AUTH_STRING="ops:mistaken"))
        assert (code, handed) == (1, False) and "refused the login" in said
