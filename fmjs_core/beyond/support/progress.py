"""The progress bar of long work."""

import html
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

DELAY, TICK = 2.0, 0.5  # seconds before a bar shows, and between its updates


#: This is set in the environment of a kernel that `fmjs reproduce` runs, and which passes on its standard error.
REPRODUCING = "FMJS_REPRODUCING"


class _Bar(tqdm):
    """tqdm's own lock holds a semaphore, which a worker process leaks when Ctrl-C stops it."""


class _LineInNotebook:
    """A file for a bar. On standard error, a finished bar would leave an empty coloured strip in the notebook."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        line = text.rpartition("\r")[2].strip()
        shown = {"text/html": f'<pre class="fmjs-progress">{html.escape(line)}</pre>' if line else ""}
        if self._handle is not None and text:
            self._handle.update(shown, raw=True)
        elif line:
            self._handle = display(shown, raw=True, display_id=True)

    def flush(self) -> None:
        pass


def place_for_a_bar() -> Any:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return _LineInNotebook() if hasattr(shell, "kernel") and REPRODUCING not in os.environ else sys.stderr


_Bar.set_lock(threading.RLock())


def progress_bar(total: int | None, title: str, unit: str, shown: bool = True, delay: float = DELAY) -> "tqdm[Any]":
    """A text bar, which works alike in a terminal, a notebook and a batch run."""
    timing: dict[str, Any] = {"delay": delay, "mininterval": TICK, "miniters": 0, "smoothing": 0, "leave": False}
    return _Bar(total=total, desc=title, unit=unit, disable=not shown, file=place_for_a_bar(), **timing)


_task: ContextVar["tqdm[Any] | None"] = ContextVar("task", default=None)
_watcher: ContextVar[Callable[[str], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def ticking(title: str, shown: bool = True, at_once: bool = False) -> Iterator[None]:
    """Show the present stage and the time so far, for work that has no steps to count. One solve can take minutes."""
    if not shown or _task.get() is not None:
        yield
        return
    timing: dict[str, Any] = {"delay": TICK / 2 if at_once else DELAY, "miniters": 0, "leave": False}
    with _Bar(desc=title, bar_format="{desc}{postfix} [{elapsed}]", file=place_for_a_bar(), **timing) as bar:
        token = _task.set(bar)
        try:
            with kept_alive(bar):
                yield
        finally:
            _task.reset(token)


@contextmanager
def kept_alive(bar: "tqdm[Any]") -> Iterator[None]:
    """The bar's clock goes on, however long one of its steps takes."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(TICK):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()


@contextmanager
def watched(watcher: Callable[[str], None]) -> Iterator[None]:
    """Tell `watcher` each stage of the work inside. It can stop that work, by raising what is no `Exception`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def report_stage(stage: str) -> None:
    """Say what the enclosing `ticking` or `watched` is at, if there is one."""
    if (watcher := _watcher.get()) is not None:
        watcher(stage)
    if (bar := _task.get()) is not None:
        bar.set_postfix_str(stage, refresh=False)
