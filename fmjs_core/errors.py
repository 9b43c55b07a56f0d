"""The errors and the warning that fmjs raises."""

import difflib
from collections.abc import Iterable


class FmjsError(Exception):
    """Base of every error that fmjs raises on purpose."""

    #: If a disturbance is what leaves a plant without a design: the largest share of w_max found to have one.
    share: float | None = None


class PlantError(FmjsError, ValueError):
    """Bad input: a plant, a file, an option or an argument."""


class InfeasibleError(FmjsError):
    """The design conditions have no solution."""


class SolverError(FmjsError):
    """The solver failed, which proves nothing about the problem."""


class OutsideRegionError(FmjsError):
    """The state is outside the controller's feasible region."""


class FmjsWarning(UserWarning):
    """Input was accepted after a change that the user should know of."""


def unknown(kind: str, name: object, known: Iterable[str]) -> PlantError:
    """The error for a name that is not among `known`, with the nearest one as a suggestion."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[close[0]]!r}?" if close else ""
    return PlantError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(by_lower.values())}.")
