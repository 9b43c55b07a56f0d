"""Ignoring warnings in one thread alone.

`warnings.catch_warnings` changes the filters of the whole process. In the explorer's thread, it would swallow the
warnings of the user's own cells. So there is one lasting filter, whose category matches only in a thread that asks.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


class _MatchesOnRequest(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return category is cls or issubclass(category, getattr(_thread, "ignored", ()))


class _IgnoredInThisThread(Warning, metaclass=_MatchesOnRequest):
    pass


@contextmanager
def quiet(category: type[Warning]) -> Iterator[None]:
    if not warnings.filters or warnings.filters[0][2] is not _IgnoredInThisThread:
        warnings.simplefilter("ignore", _IgnoredInThisThread)
    before = getattr(_thread, "ignored", ())
    _thread.ignored = (*before, category)
    try:
        yield
    finally:
        _thread.ignored = before
