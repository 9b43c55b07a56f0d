"""Work on several processes, which Ctrl-C stops cleanly, and which never outlive their parent."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any], workers: int, ordered: bool) -> Iterator[Any]:
    if workers == 1:
        yield from map(function, items)
        return
    from joblib import Parallel, delayed

    from .pool import QuietPool

    pool = QuietPool(initializer=_end_with, initargs=(os.getpid(),))
    parallel = Parallel(workers, pool, return_as="generator" if ordered else "generator_unordered", batch_size=1)
    with ExitStack() as unless_finished:
        with _interrupts_held():
            results = parallel(delayed(function)(item) for item in items)
            unless_finished.callback(_stop, results)
        for result in results:  # noqa: UP028, since `yield from` would close `results` before `_stop` can
            yield result
        unless_finished.pop_all()


def _end_with(parent: int) -> None:
    """In a worker. A parent that is killed cannot stop it, so it watches for being handed to another."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # elsewhere a process keeps its parent's number, and may have been started by a launcher
        threading.Thread(target=watch, daemon=True).start()


class _Stopped(Exception):
    """The remaining results are not wanted."""


def _stop(results: Generator[Any, None, None]) -> None:
    """End the workers."""
    with suppress(_Stopped):
        results.throw(_Stopped())  # on `close`, joblib would warn of the cancelled tasks


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started in here inherit a blocked Ctrl-C, so only their parent sees it, once they have all started."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as lokys_tracker

    with _handler_deferred():
        for tracker in (resource_tracker, lokys_tracker):  # each unblocks the signal as it starts
            tracker.ensure_running()
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _handler_deferred() -> Iterator[None]:
    """Act on Ctrl-C at the end. Blocking it is not enough: another thread can take it, and Python then raises here."""
    handler, struck = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda number, _: struck.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if struck:
            signal.raise_signal(signal.SIGINT)
