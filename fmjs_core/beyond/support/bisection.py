"""The search for the edge of a condition. SciPy's root finders need a continuous function, and keep no safe side."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Point = TypeVar("Point")


def halfway(good: Any, bad: Any) -> Any:
    return (good + bad) / 2


def geometric_mean(good: Any, bad: Any) -> Any:
    return np.sqrt(good * bad)


def bisected(
    holds: Callable[[Point], Any],
    good: Point,
    bad: Point,
    steps: int,
    between: Callable[[Point, Point], Point | None] = halfway,
) -> Point:
    """The point nearest to `bad` at which the condition was seen to hold; or else `good`, which is not tested.

    If `holds` answers with an array, that many searches go on at once. `between` may end a search by giving None.
    """
    for _ in range(steps):
        if (middle := between(good, bad)) is None:
            break
        held = holds(middle)
        if isinstance(held, np.ndarray):
            good, bad = np.where(held, middle, good), np.where(held, bad, middle)  # type: ignore[call-overload]
        else:
            good, bad = (middle, bad) if held else (good, middle)
    return good
