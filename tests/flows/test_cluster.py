"""A real Dask cluster over TLS, whose workers outlive the runs."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask
import httpx
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.security import Security
from records import QUICK, ROLES, free_port, pupils, study_of, wait_for
from relays import relayed
from stores import estimates, manifest, wait_for_tasks

from manyarms.estimation import InputError, estimate
from manyarms.flows.hosting.child_process import child_server
from manyarms.flows.hosting.cluster import connected
from manyarms.flows.hosting.servers import prefect_api
from manyarms.tasks.workspace.failures import RunError, full_message
from manyarms.tasks.workspace.folders import Workspace

QUIET = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("dask"), Security.temporary()
    (folder / "cert.pem").write_text(made.tls_ca_file)
    (folder / "key.pem").write_text(made.tls_client_key)
    return made, folder


@pytest.fixture
def tls(certificates):
    """As the documented variables set it."""
    cert, key = (str(certificates[1] / name) for name in ("cert.pem", "key.pem"))
    files = {"ca-file": cert, "client.cert": cert, "client.key": key}
    with dask.config.set({f"distributed.comm.tls.{name}": path for name, path in files.items()}):
        yield


def scheduler(security):
    return LocalCluster(
        n_workers=0, security=security, scheduler_kwargs={"dashboard": False}, **QUIET
    )


@pytest.fixture(scope="module")
def cluster(certificates):
    """A client of two workers, and their logs."""
    security, folder = certificates
    with ExitStack() as stack:
        address = stack.enter_context(scheduler(security)).scheduler_address
        command = [sys.executable, "-m", "dask", "worker", address, "--nthreads", "1", "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--tls-ca-file", f"{folder}/cert.pem", "--tls-cert", f"{folder}/cert.pem"]
        command += ["--tls-key", f"{folder}/key.pem"]
        logs = [folder / "a.log", folder / "b.log"]
        for log in logs:
            stack.enter_context(child_server(command, {}, log))
        client = stack.enter_context(Client(address, security=security, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, logs


def test_a_killed_worker_costs_a_retry_and_the_other_serves_a_second_server(
    run, data, tmp_path, cluster, tls, prefect_url, configured
):
    client, address = cluster[0], cluster[0].scheduler.address
    processes = {worker: psutil.Process(pid) for worker, pid in client.run(os.getpid).items()}

    def kill_a_busy_worker():
        busy = wait_for(lambda: [name for name, keys in client.processing().items() if keys], 60)
        processes.pop(busy[0]).kill()

    tables = []
    for seed in (0, 1):  # each with a Prefect address of its own, as embedded servers have
        with (
            relayed(prefect_url) as line,
            configured(line.url),
            prefect_api(Workspace.open(tmp_path)),
            ThreadPoolExecutor() as pool,
        ):
            killed = pool.submit(kill_a_busy_worker if seed == 0 else int)
            folder = run(study_of(data, seed=seed, **QUICK), address)
            killed.result()
            (survivor,) = processes.values()
            ports = {each.raddr.port for each in survivor.net_connections() if each.raddr}
            assert httpx.URL(line.url).port not in ports  # so it needs none of Prefect's secrets
        wait_for_tasks(prefect_url, manifest(folder)["prefect_run_id"], 8)
        tables.append(estimates(folder))
    assert len(client.nthreads()) == 1
    pd.testing.assert_frame_equal(tables[0], estimate(pupils(), **ROLES, **QUICK).table, rtol=1e-10)


def test_an_error_on_a_worker_is_whole_in_the_terminal_only(run, data, cluster, tls):
    pupils(200).assign(name=[f"Zoë{j % 90}" for j in range(200)]).to_csv(data, index=False)
    with pytest.raises(InputError, match=r"maths\.csv: No period can be fitted") as caught:
        run(study_of(data, period="name"), cluster[0].scheduler.address)
    assert "Zoë" in full_message(caught.value)
    assert "Zoë" not in "".join([str(caught.value), *(log.read_text() for log in cluster[1])])


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_worker_that_cannot_see_the_workspace_is_named(
    run, data, tmp_path, cluster, tls, monkeypatch, caplog
):
    (tmp_path / "mounted").mkdir()
    (tmp_path / "warehouse").symlink_to("/proc/self/cwd/mounted")  # elsewhere for a worker
    monkeypatch.chdir(tmp_path)
    address = cluster[0].scheduler.address
    with pytest.raises(RunError, match=r"cannot see the workspace: tls://127.*warehouse"):
        run(study_of(data), address)
    assert "Ingest" not in caplog.text
    with (
        connected(address, [tmp_path / "warehouse"]) as unchecked,
        pytest.raises(RunError, match="joined late"),
    ):
        unchecked.call(int)


def test_a_cluster_without_workers_is_named(run, data, certificates, tls, caplog):
    with (
        scheduler(certificates[0]) as empty,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "500ms"}),
        pytest.raises(RunError, match="has no workers"),
    ):
        run(study_of(data), empty.scheduler_address)
    assert "Waiting up to 0.5 seconds" in caplog.text and "Ingest" not in caplog.text


def test_a_scheduler_that_cannot_be_reached_is_named():
    with (
        pytest.raises(InputError, match="TLS__CA_FILE"),
        connected(f"tls://127.0.0.1:{free_port()}", []),
    ):
        pass
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "300ms"}),
        pytest.raises(RunError, match="cannot be reached"),
        connected(f"tcp://127.0.0.1:{free_port()}", []),
    ):
        pass


def test_a_local_cluster_is_closed_to_other_users(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    with connected("local", []) as local:
        assert local.client.scheduler.address.startswith("tls://127.0.0.1") and local.check() == 1
        assert local.call(int) == 0
