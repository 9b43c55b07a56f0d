"""joblib's pool of processes, mended where stopping it early can print a traceback or a warning."""

import sys
import threading
import time
import traceback
from concurrent.futures import Future
from typing import Any

from joblib.externals import loky
from joblib.parallel import LokyBackend

PATIENCE = 2.0  # seconds; a feeder that is stuck on a full pipe never ends


class QuietPool(LokyBackend):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._submitting, self._stopping, self._unfinished = threading.Lock(), False, set[Future[Any]]()

    def submit(self, func: Any, callback: Any = None) -> Future[Any]:
        with self._submitting:
            future = Future[Any]() if self._stopping else super().submit(func)
            self._unfinished = {each for each in self._unfinished if not each.done()} | {future}
        if callback is not None:  # outside the lock, since it may run at once and submit the next task
            future.add_done_callback(callback)
        return future

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self._let_waiting_tasks_be_queued()
        foreign = _feeders_of_other_queues()
        super().abort_everything(ensure_ready)
        # The thread that fed the workers may be the one to free their semaphores. It is a daemon, and if Python exits
        # halfway through that, the resource tracker reports a leak.
        for thread in _feeders() - foreign:
            thread.join(PATIENCE)

    def _let_waiting_tasks_be_queued(self) -> None:
        """On stopping, loky forgets its tasks, and then looks up those that it has yet to queue: a KeyError.

        Its queue has room for all that joblib submits ahead, so this takes a moment only.
        """
        with self._submitting:
            self._stopping, submitted = True, self._unfinished
        deadline = time.monotonic() + PATIENCE
        while not all(each.running() or each.done() for each in submitted) and time.monotonic() < deadline:
            time.sleep(0.005)


def _feeders() -> set[threading.Thread]:
    return {thread for thread in threading.enumerate() if thread.name == "QueueFeederThread"}


def _feeders_of_other_queues() -> set[threading.Thread]:
    """The thread of a user's own queue has the same name, so it is known by the code that it runs.

    Ours could not be known that way: as it starts and as it ends, it runs none of loky's.
    """
    frames = sys._current_frames()

    def is_foreign(thread: threading.Thread) -> bool:
        stack = traceback.walk_stack(frames[thread.ident]) if thread.ident in frames else ()
        modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
        return any(name.endswith(".queues") for name in modules) and not any(loky.__name__ in name for name in modules)

    return set(filter(is_foreign, _feeders()))
