"""joblib's pool of processes, mended where stopping it early can print a traceback or a warning."""

import threading
from contextlib import suppress
from queue import Empty

from joblib.parallel import LokyBackend

FEEDER_PATIENCE = 2.0  # seconds; a feeder that is stuck on a full pipe, or serves another queue, never ends


class QuietPool(LokyBackend):
    def abort_everything(self, ensure_ready: bool = True) -> None:
        self._withdraw_waiting_tasks()
        super().abort_everything(ensure_ready)
        _wait_for_the_feeder()

    def _withdraw_waiting_tasks(self) -> None:
        """On stopping, loky forgets its tasks, and then looks up those that it has yet to queue: a KeyError."""
        # There is no public way to do this. A joblib without these names stops all the same.
        with suppress(Empty, AttributeError), self.parallel._lock:
            while True:
                self._workers._work_ids.get_nowait()


def _wait_for_the_feeder() -> None:
    """The thread that fed the workers may be the one to free their semaphores.

    It is a daemon, and if Python exits halfway through that, the resource tracker reports a leak.
    """
    for thread in threading.enumerate():
        if thread.name == "QueueFeederThread":
            thread.join(FEEDER_PATIENCE)
