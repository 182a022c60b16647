"""Headless Chromium, which reaches nothing but loopback."""

import functools
import html
import http.server
import json
import os
import re
import shutil
import subprocess
import threading

import pytest


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")

    def run(*more):
        command = [program, *flags, f"--user-data-dir={tmp_path_factory.mktemp('profile')}", *more]
        return subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()

    return run


@pytest.fixture(scope="module")
def measure(chromium):
    """Serves a folder; returns the list that its probe.html found, and the paths requested."""

    def run(folder):
        requested = set()

        class Handler(http.server.SimpleHTTPRequestHandler):
            def log_message(self, *_):
                requested.add(self.path)

        handler = functools.partial(Handler, directory=folder)
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
            threading.Thread(target=server.serve_forever, daemon=True).start()
            try:
                page = chromium("--dump-dom", f"http://127.0.0.1:{server.server_port}/probe.html")
            finally:
                server.shutdown()
        return *json.loads(html.unescape(re.search(r'"found">(.*?)</pre>', page)[1])), requested

    return run
