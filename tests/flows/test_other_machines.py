"""What Windows, or a network behind a proxy, would break. It is tried here as far as Linux can."""

import os
from pathlib import Path

import psutil
from records import QUICK, study_of
from webhooks import listening

from manyarms.flows import notices
from manyarms.flows.hosting import environment
from manyarms.tasks.examples.template import write_template
from manyarms.tasks.publish.history import origin
from manyarms.tasks.publish.store import tracking_uri
from manyarms.tasks.workspace.folders import Workspace
from manyarms.tasks.workspace.journal import changing

PROXIES = [f"{x}_proxy" for x in ("http", "https", "all", "no")]


def without_proxies(monkeypatch):
    for name in (*PROXIES, *map(str.upper, PROXIES)):
        monkeypatch.setenv(name, "")  # so that it is put back
        monkeypatch.delenv(name)


def test_no_open_file_is_renamed_and_no_path_is_long(run, data, tmp_path, monkeypatch):
    renamed, still_open, replace = [], [], Path.replace

    def watched(source, target):
        held = [Path(each.path) for each in psutil.Process().open_files()]
        still_open.extend(path for path in held if path.is_relative_to(source))
        renamed.extend([source, Path(target), *source.rglob("*")])
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    tracking_uri(Workspace.open(tmp_path / "w"))
    run(study_of(data, **QUICK))
    assert {"mlflow.db", "manifest.json"} <= {path.name for path in renamed} and not still_open
    # Windows allows 260 characters, which leaves over a hundred for the workspace's own path.
    assert max(len(str(path.relative_to(tmp_path))) for path in renamed) < 150


def test_a_file_on_another_drive_is_named_in_full(data, tmp_path, monkeypatch):
    def across_drives(*paths):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", across_drives)
        places, written = origin(study_of(data), tmp_path / "w"), write_template(data)
    assert places[0] == places[1] and data.as_posix() in written.read_text()


def test_the_webhook_goes_through_the_proxy(tmp_path, monkeypatch):
    without_proxies(monkeypatch)
    with changing(workspace := Workspace.open(tmp_path), "maths") as entry:
        entry.notify_url_env = "HOOK"
    with listening() as (proxy, relayed), listening() as (hook, heard):
        monkeypatch.setenv("HOOK", hook)
        monkeypatch.setenv("HTTP_PROXY", proxy.rpartition("/")[0])
        notices.notify(workspace, "maths", "run", "failed", "It failed.")
    assert [each["event"] for each in relayed] == ["failed"] and not heard


def test_the_systems_proxy_is_kept_and_our_servers_bypass_it(monkeypatch):
    without_proxies(monkeypatch)
    with environment.borrowed_environment():
        assert "no_proxy" not in os.environ
    monkeypatch.setattr(environment, "getproxies", lambda: {"https": "http://proxy.test:8080"})
    with environment.borrowed_environment():
        assert (os.environ["https_proxy"], os.environ["no_proxy"]) == (
            "http://proxy.test:8080",
            "127.0.0.1",
        )
    assert "https_proxy" not in os.environ
