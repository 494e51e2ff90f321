"""Run a script inside a page, in the system's own Chromium or Firefox, with no driver."""

import json
import os
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import Queue
from urllib.parse import unquote

import psutil
import pytest

BROWSERS = [
    pytest.param(name, marks=pytest.mark.skipif(not shutil.which(name), reason=f"needs {name}"))
    for name in ("chromium", "firefox")
]
QUIET_CHROMIUM = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--window-size=1200,800"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
QUIET_FIREFOX = {
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "browser.shell.checkDefaultBrowser": False,
    "focusmanager.testmode": True,
}
RUNNER = """<script>addEventListener("load", async () => {
  const one = (selector) => document.querySelector(selector);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const settled = () => new Promise((done) => setTimeout(done, 150));
  const found = await (async () => { %s })().catch((error) => ({ error: String(error) }));
  const address = "/found?" + encodeURIComponent(JSON.stringify(found));
  if (window === top) location = address; else parent.postMessage(address, "*");
});</script>"""
# As MLflow's viewer shows a file: from a blob, in a sandbox.
FRAME = """<iframe sandbox="allow-scripts" style="width: %dpx; height: 700px; border: 0"></iframe>
<script>addEventListener("message", (event) => (location = event.data));
fetch("/page").then((answer) => answer.blob()).then(
  (page) => (document.querySelector("iframe").src = URL.createObjectURL(page)));</script>"""


def in_browser(browser, folder, html, script, address="", frame_width=None):
    """Give what the body of an async function returns in the page, alone or inside a frame."""
    page, answers = html.replace("</body>", f"{RUNNER % script}</body>"), Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path.startswith("/found?"):
                answers.put(json.loads(unquote(self.path.partition("?")[2])))
            self.send_response(200)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.end_headers()
            self.wfile.write(
                {"/page": page, "/frame": FRAME % (frame_width or 0)}.get(self.path, "").encode()
            )

        def log_message(self, *arguments):
            pass

    (profile := folder / f"profile{len(list(folder.iterdir()))}").mkdir()
    flags = [
        *QUIET_CHROMIUM,
        f"--user-data-dir={profile}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    if browser == "firefox":
        settings = (
            f"user_pref({json.dumps(x)}, {json.dumps(y)});\n" for x, y in QUIET_FIREFOX.items()
        )
        (profile / "user.js").write_text("".join(settings))
        flags = ["--headless", "--no-remote", "--profile", str(profile)]
    else:
        flags.append("--remote-debugging-port=0")  # or it would exit once the page had loaded
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/{'frame' if frame_width else 'page'}{address}"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen(
            [browser, *flags, url], env=os.environ | {"HOME": str(profile)}, **quiet
        ) as process:
            try:
                found = answers.get(timeout=120)
            finally:
                family = [process, *process.children(recursive=True)]
                process.terminate()
                for each in psutil.wait_procs(family, 10)[1]:
                    each.kill()
                server.shutdown()
    assert "error" not in found, found
    return found
