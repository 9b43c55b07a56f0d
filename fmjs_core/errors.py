"""The errors and the warning that fmjs raises, and the silencing of other libraries' warnings."""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class FmjsError(Exception):
    """Base of every error that fmjs raises on purpose.

    Attributes
    ----------
    finding : str
        What went wrong, without the advice that the message goes on with.
    share : float or None
        If a disturbance is what leaves a plant without a design: the largest share of w_max found to have one.
    """

    share: float | None = None

    def __init__(self, finding: str = "", advice: str = "", *, line: str = "", marks: str = "") -> None:
        """A `line` of the user's text is shown below the sentences, with `marks` that point at a place in it."""
        self.finding, self.line, self.marks = finding, line, marks
        sentences = f"{finding} {advice}" if advice else finding
        super().__init__(f"{sentences}\n    {line}\n    {marks}" if line else sentences)


class PlantError(FmjsError, ValueError):
    """Bad input: a plant, a file, an option or an argument.

    The message names the field. It is a `ValueError` too, and the command exits with 2.
    """


class InfeasibleError(FmjsError):
    """The design conditions have no solution.

    That is so at any margin and for any weights. The message says why, and what to try. The command exits with 3.
    """


class SolverError(FmjsError):
    """The solver failed, which proves nothing about the problem.

    An answer that fails verification counts as such a failure. The command exits with 4.
    """


class OutsideRegionError(FmjsError):
    """The state is outside the controller's feasible region.

    The message names any bound that the state breaks. The command exits with 5.

    Attributes
    ----------
    input : ndarray or None
        From a controller: what it would have returned with ``strict=False``. Its run goes on as if that were applied.
    """

    input: Any = None


class NoPlanError(OutsideRegionError):
    """There is no proved plan from this start.

    Attributes
    ----------
    has_a_path : bool
        True if the optimiser found a path that could not be proved, and False if it found none.
    """

    def __init__(self, message: str, has_a_path: bool = False) -> None:
        super().__init__(message)
        self.has_a_path = has_a_path


class FmjsWarning(UserWarning):
    """Input was accepted after a change that the user should know of.

    It also says when trial runs of a mean-square design diverge.
    """


def warn(message: str, category: type[FmjsWarning] = FmjsWarning) -> None:
    """Give an `FmjsWarning` that names the nearest line outside this package: the user's own."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_thread = threading.local()


class _MatchesOnRequest(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return category is cls or issubclass(category, getattr(_thread, "ignored", ()))


class _IgnoredInThisThread(Warning, metaclass=_MatchesOnRequest):
    pass


@contextmanager
def quiet(category: type[Warning]) -> Iterator[None]:
    """Ignore these warnings in this thread alone.

    `warnings.catch_warnings` changes the filters of the whole process. In the explorer's thread, it would swallow the
    warnings of the user's own cells. So there is one lasting filter, whose category matches only in a thread that asks.
    """
    if not warnings.filters or warnings.filters[0][2] is not _IgnoredInThisThread:
        warnings.simplefilter("ignore", _IgnoredInThisThread)
    before = getattr(_thread, "ignored", ())
    _thread.ignored = (*before, category)
    try:
        yield
    finally:
        _thread.ignored = before
