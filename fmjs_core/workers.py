"""Work on several processes, which Ctrl-C stops cleanly."""

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any], workers: int, ordered: bool) -> Iterator[Any]:
    from joblib import Parallel, delayed

    parallel = Parallel(workers, return_as="generator" if ordered else "generator_unordered", batch_size=1)
    with _interrupts_held(workers > 1):
        results = parallel(delayed(function)(item) for item in items)
    yield from results


@contextmanager
def _interrupts_held(needed: bool) -> Iterator[None]:
    """Processes started in here inherit a blocked Ctrl-C, so only their parent sees it, and it then ends them."""
    if not needed or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as lokys_tracker

    for tracker in (resource_tracker, lokys_tracker):  # each unblocks the signal as it starts
        tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
