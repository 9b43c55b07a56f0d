"""Work that is worth doing now only if it is quick, since it can be done later as well."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


class _OutOfPatience(BaseException):
    pass


@contextmanager
def for_at_most(seconds: float) -> Iterator[None]:
    """Give the work inside up after this much of the processor's time, at its next `may_give_up`."""
    token = _deadline.set(time.thread_time() + seconds)
    try:
        with suppress(_OutOfPatience):
            yield
    finally:
        _deadline.reset(token)


def may_give_up() -> None:
    if (deadline := _deadline.get()) is not None and time.thread_time() > deadline:
        raise _OutOfPatience
