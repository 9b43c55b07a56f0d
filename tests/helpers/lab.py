"""Real JupyterLab in headless Chromium, on loopback, for the browser test and the benchmark."""

import json
import os
import secrets
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import nbformat
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PICTURE = ".fmjs-picture"


@contextmanager
def explorer_page(folder, chromium, quiet=False, code="fmjs.Explorer(fmjs.robot_arm())", by_make=False):
    """A page on which an explorer is showing."""
    cell = nbformat.v4.new_code_cell(f"import fmjs_core as fmjs\n\n{code}")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata=kernel), folder / "explorer.ipynb")
    token, private = secrets.token_hex(), folder / ".jupyter"
    environment = os.environ | {f"JUPYTER_{name}_DIR": str(private / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    (settings := private / "CONFIG/lab/user-settings/@jupyterlab/apputils-extension").mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    options = [
        "--ip=127.0.0.1",
        "--port=0",
        "--allow-root",
        f"--IdentityProvider.token={token}",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
        "--LanguageServerManager.autodetect=False",
    ]
    arguments, root = ["--dir", str(folder), "--no-browser", "--", *options], Path(__file__).parents[2]
    command = [sys.executable, "-m", "fmjs_core", "lab", *arguments]
    if by_make and Path(sys.prefix).resolve() == (root / ".venv").resolve():  # or else make would install one
        command = ["make", "-C", root, "--assume-old=.venv/run.stamp", "lab", f"OPTIONS={shlex.join(arguments)}"]
    log = subprocess.DEVNULL if quiet else None
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
    ) as server:
        try:
            port = _port(server, private / "RUNTIME")
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
                page = browser.new_page(viewport={"width": 1200, "height": 1300})
                page.set_default_timeout(120_000)
                page.goto(f"http://127.0.0.1:{port}/doc/tree/explorer.ipynb?token={token}")
                page.get_by_text("Python 3 | Idle").wait_for()
                page.click(".jp-CodeCell .cm-content")
                page.keyboard.press("Control+Enter")
                page.wait_for_selector(PICTURE)
                yield page
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)


def _port(server, runtime):
    deadline = time.monotonic() + 180
    while server.poll() is None and time.monotonic() < deadline:
        for file in runtime.glob("jpserver-*.json"):
            with suppress(ValueError):  # still being written
                return json.loads(file.read_text())["port"]
        time.sleep(0.2)
    raise RuntimeError("JupyterLab did not start")


def slider(page, description):
    return page.locator(".widget-slider", has=page.get_by_text(description, exact=True))


def frame(page):
    return int(page.get_attribute(PICTURE, "data-frame"))


def until_redrawn(page, action):
    """Do `action`, and wait for the picture and the numbers that it leads to."""
    before = frame(page)
    action()
    page.wait_for_function(
        "([picture, before]) => document.querySelector(picture).dataset.frame > before", arg=[PICTURE, before]
    )
    page.wait_for_timeout(500)


def key_to_picture(page, key):
    """The seconds, by the browser's own clock, from a key press until the new picture has been painted."""
    page.evaluate(
        """picture => {
            window.timed = new Promise(resolve => document.addEventListener("keydown", event => {
                new MutationObserver((_, observer) => {
                    observer.disconnect();
                    requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - event.timeStamp)));
                }).observe(document.querySelector(picture), {childList: true});
            }, {once: true, capture: true}));
        }""",
        PICTURE,
    )
    page.keyboard.press(key)
    return page.evaluate("window.timed") / 1000
