"""Read back what runs left in a workspace, in MLflow and in Prefect."""

import json

import httpx
import pandas as pd
from mlflow import MlflowClient
from records import wait_for


def mlflow_client(workspace):
    return MlflowClient(f"sqlite:///{workspace}/mlflow_runs/mlflow.db")


def mlflow_runs(client, experiment="maths"):
    """Oldest first."""
    found = client.get_experiment_by_name(experiment).experiment_id
    return client.search_runs([found], order_by=["attributes.start_time ASC"])


def run_folders(workspace):
    return sorted(workspace.glob("runs/*/*"))


def estimates(folder):
    return pd.read_parquet(folder / "estimates.parquet")


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def from_prefect(url, kind, flow_run):
    """A flow run's task_runs, artifacts or logs."""
    wanted = {"flow_runs": {"id": {"any_": [flow_run]}}}
    if kind == "logs":
        wanted = {"logs": {"flow_run_id": {"any_": [flow_run]}}}
    return httpx.post(f"{url}/{kind}/filter", json=wanted).raise_for_status().json()


def wait_for_tasks(url, flow_run, count):
    def states():
        return [each["state_type"] for each in from_prefect(url, "task_runs", flow_run)]

    wait_for(lambda: states() == ["COMPLETED"] * count, 30)


def flow_run(url, identifier):
    return httpx.get(f"{url}/flow_runs/{identifier}").raise_for_status().json()
