"""One background thread that always takes the newest job, so that jobs never queue."""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from fmjs_core.beyond.support.progress import watched

Job = TypeVar("Job")
#: Seconds. A quicker job is finished, so that the picture follows a drag. A slower one shows progress, and gives way.
SLOW, BETWEEN_REPORTS = 0.6, 0.2


class _Overtaken(BaseException):
    """No `Exception`, so that no retry takes it for a failure."""


class Worker(Generic[Job]):
    def __init__(self, work: Callable[[Job], None], report: Callable[[str, float], None]) -> None:
        """`report` gets the stage of a slow job, and its seconds so far."""
        self._work, self._report = work, report
        self._lock, self._idle, self._waiting = threading.Lock(), threading.Event(), list[Job]()
        self._newer = threading.Event()  # set while a job waits
        self._began = self._reported = 0.0
        self._idle.set()

    def rests(self, seconds: float) -> bool:
        """Wait this long, unless a newer job comes first. Returns whether none did."""
        return not self._newer.wait(seconds)

    def submit(self, job: Job) -> None:
        with self._lock:
            self._waiting = [job]
            self._newer.set()
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._run, daemon=True).start()

    def wait(self, timeout: float | None) -> bool:
        return self._idle.wait(timeout)

    def _run(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._idle.set()
                    return
                job, self._began = self._waiting.pop(), time.perf_counter()
                self._newer.clear()
            try:
                with watched(self._at_stage):
                    self._work(job)
            except _Overtaken:
                continue

    def _at_stage(self, stage: str) -> None:
        now = time.perf_counter()
        if now - self._began > SLOW:
            if self._newer.is_set():
                raise _Overtaken
            if now - self._reported > BETWEEN_REPORTS:
                self._reported = now
                self._report(stage, now - self._began)
