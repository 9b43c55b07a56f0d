"""How much a step may differ from its model before a certificate's guarantee fails. Rounding must fit in that."""

from collections.abc import Callable
from typing import NamedTuple

from fmjs_core.arrays import Array


class StepRounding(NamedTuple):
    """What floating point leaves between the equations and a model of them."""

    residual: Array  # [mode, state]: how far the target itself moves in a step
    doubt: Array  # [mode, state, variable]: times the sizes of the variables
    largest: Array  # [state, variable]: the largest entries of the model's steps


class FilterMargin(NamedTuple):
    """A filter keeps the next gauge below 1 by `fall`."""

    gauge: Callable[[int, Array], Array]  # in a mode, of states [state, point]
    fall: float
    inputs: Array  # [input]: the largest that it applies


class Leeway(NamedTuple):
    margin: FilterMargin | None
    rounding: StepRounding | None = None  # of a model that the certificate has derived for itself
    clearance: Array | None = None  # [state]: how far a next state may be off on a grid
    grid_has_the_rounding: bool = False  # whether the grid's own table allows for that of a step
