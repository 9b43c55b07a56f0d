"""The terms that a sector model was made from. Its errors speak of them, since its author wrote no memberships."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show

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
