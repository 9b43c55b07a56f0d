"""The errors and the warning that fmjs raises."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: What people call a plant's fields in other tools and in their own files.
SYNONYMS = {
    "A": ("As",),
    "B": ("Bs",),
    "P": ("Pi", "Pr", "prob", "T"),
    "S": ("Q", "Ss", "Qs"),
    "R": ("Rs",),
    "u_max": ("umax",),
    "x_max": ("xmax",),
}


class FmjsError(Exception):
    """Base of every error that fmjs raises on purpose.

    Attributes
    ----------
    share : float or None
        If a disturbance is what leaves a plant without a design: the largest share of w_max found to have one.
    """

    share: float | None = None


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
    """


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


def unknown(kind: str, name: object, known: Iterable[str]) -> PlantError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    by_lower = {option.lower(): option for option in known}
    synonyms = [option.lower() for option in by_lower.values() if name in SYNONYMS.get(option, ())]
    close = synonyms or difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    return PlantError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values())}.")


class UnknownKeywordError(PlantError, TypeError):
    """Python raises a TypeError for an unknown keyword, and programs may catch that."""


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the error for an unknown keyword name the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in known):
            raise UnknownKeywordError(*unknown("argument", name, known).args)
        return function(*arguments, **keywords)

    return checked
