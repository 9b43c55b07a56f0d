"""Membership functions of a plant or a controller."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError

from ..formulas.evaluation import Formulas
from ..formulas.expressions import Expression
from ..formulas.syntax import ARE_ERRORS, Doubts

# The terms that a sector model was made from. Its errors speak of them, since its author wrote no memberships.


ZOOMS, NEIGHBOURS = 40, 60  # of the search for a term's extremes
POLE = 1e7  # a value this many sectors beyond its bounds is taken for one


class SectorTerm(NamedTuple):
    name: str
    values: Callable[[Array], Array]  # at states [state, point]
    low: float
    high: float

    def excess(self, x: Array) -> float:
        """How far it is outside its bounds at one state, in widths of the sector."""
        value = self.values(x[:, None])[0]
        return float(np.nan_to_num(max(self.low - value, value - self.high) / (self.high - self.low), nan=np.inf))

    def fault(self, x: Array, samples: Array, rows: Array) -> str:
        """What is wrong with it at x. `samples` [state, point] are spread over the state bounds rows x <= 1."""
        if not np.isfinite(value := self.values(x[:, None])[0]):
            return f"{self.name} has a pole, or is undefined, at x = {show(x)}."
        if not x.any():
            return f"{self.name} is {value:.5g} at the origin, outside its bounds of {self.low:g} to {self.high:g}."
        extremes = [self._extreme(sign, samples, rows) for sign in (-1, 1)]
        for state in (state for state in extremes if self.excess(state) > POLE):
            return f"{self.name} has a pole within the state bounds, near x = {show(state)}."
        least, greatest = self.values(np.column_stack(extremes))
        return (
            f"{self.name} is given the bounds {self.low:g} to {self.high:g}, but within the state bounds it ranges "
            f"from about {least:.5g} to {greatest:.5g}. At x = {show(x)} it is {value:.5g}, so the rules' weights go "
            "negative."
        )

    def _extreme(self, sign: int, samples: Array, rows: Array) -> Array:
        """Where sign * term is largest, by sampling ever closer around the best state so far."""
        rng, spread = np.random.default_rng(0), np.ptp(samples, axis=1, keepdims=True)
        for _ in range(ZOOMS):
            best = samples[:, np.nan_to_num(sign * self.values(samples), nan=-np.inf).argmax(), None]
            samples, spread = best + spread * rng.uniform(-1, 1, (len(best), NEIGHBOURS)), spread / 2
            samples = np.hstack([best, samples / np.maximum((rows @ samples).max(axis=0), 1)])
        return best[:, 0]


# The memberships.


TOLERANCE = 1e-6  # on a membership's sign and on their sum


class Memberships:
    """One weight per rule, as a function of the state.

    Parameters
    ----------
    source
        A list with an expression or a callable ``f(x)`` per rule, or one callable that returns all weights.
    read_as
        The earlier version of the format in which a design saved them, if any. See `Doubts`.
    """

    source: Any
    read_as: int | None
    units: Sequence[float]  # the states' usual sizes, if they are known
    terms: tuple[SectorTerm, ...] = ()  # if `from_equations` made them

    def __init__(
        self,
        source: Any,
        states: int,
        field: str = "memberships",
        units: Sequence[float] = (),
        read_as: int | None = None,
    ) -> None:
        if isinstance(source, Memberships):
            source, self.terms, units, read_as = source.source, source.terms, source.units, source.read_as
        doubts = ARE_ERRORS if read_as is None else Doubts(are_errors=False)
        if isinstance(source, np.ndarray):
            source = source.ravel().tolist()
        if isinstance(source, str):
            source = [source]
        self.field, self.units = field, units
        self._parts: list[Expression | Callable[[Array], Any]] = []
        if callable(source):
            self._parts.append(source)
        elif isinstance(source, list | tuple) and source:
            source = [str(part) if isinstance(part, numbers.Real) else part for part in source]
            for k, part in enumerate(source):
                if not isinstance(part, str) and not callable(part):
                    raise PlantError(f"{field}[{k}] must be an expression or a callable, found {part!r}.")
                self._parts.append(Expression(part, states, f"{field}[{k}]", doubts) if isinstance(part, str) else part)
        else:
            raise PlantError(f"{field} must be a list with one expression or callable per rule.")
        self.source, self.misread = source, doubts.found
        self.read_as = read_as if self.misread else None
        #: All weights as one list of steps, unless some are callables.
        self.formulas = Formulas([part.tree for part in self.expressions], units) if self.expressions else None
        origin = np.zeros(states)
        self._widths = [1 if isinstance(p, Expression) else len(self._call(p, origin)) for p in self._parts]

    def __len__(self) -> int:
        return sum(self._widths)

    def __repr__(self) -> str:
        return repr(self.texts) if self.texts else f"{len(self)} from Python callables"

    @property
    def expressions(self) -> list[Expression] | None:
        """The parsed expressions, or None if any weight comes from a Python callable."""
        parsed = [part for part in self._parts if isinstance(part, Expression)]
        return parsed if len(parsed) == len(self._parts) else None

    @property
    def texts(self) -> list[str] | None:
        return [part.text for part in self.expressions] if self.expressions else None

    def __call__(self, x: Any) -> Array:
        """The weights at one state, or [rule, point] at states [state, point]."""
        x = np.asarray(x, dtype=float)
        if x.ndim == 1:
            return self(x[:, None])[:, 0]
        if self.formulas is not None:
            return self.formulas(x)
        rows = [
            part(x)[None] if isinstance(part, Expression) else self._each(part, x, width)
            for part, width in zip(self._parts, self._widths)
        ]
        return np.concatenate(rows)

    def defect(self, x: Array) -> Array:
        """How far the weights at [state, point] are from being non-negative with sum 1."""
        weights = self(x)
        with np.errstate(all="ignore"):
            defect = np.maximum(-weights.min(axis=0), np.abs(weights.sum(axis=0) - 1))
        return np.where(np.isfinite(defect), defect, np.inf)

    @property
    def failure(self) -> str:
        """What it means that they fail, in the words of whoever wrote the plant."""
        return "a term leaves its bounds" if self.terms else "the memberships are no convex blend"

    def _each(self, function: Callable[[Array], Any], x: Array, width: int) -> Array:
        values = np.full((width, x.shape[1]), np.nan)
        for k in np.flatnonzero(np.isfinite(x).all(axis=0)):
            weights = self._call(function, x[:, k].copy())
            if len(weights) != width:
                raise PlantError(f"{self.field} returned {len(weights)} weights at {x[:, k]}, not {width}.")
            values[:, k] = weights
        return values

    def _call(self, function: Callable[[Array], Any], x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(function(x), dtype=float).ravel()
        except Exception as error:
            raise PlantError(f"{self.field} failed at x = {x}: {error!r}") from error
