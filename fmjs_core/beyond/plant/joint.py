"""Bounds that join an input with states, or with other inputs."""

from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ..support.checks import real_array
from . import fields


class JointBounds(NamedTuple):
    """low <= rows (x, u) <= high, with the input that is applied at the state x."""

    rows: Array  # [bound, state and input]
    low: Array
    high: Array

    @staticmethod
    def none(variables: int) -> "JointBounds":
        return JointBounds(np.zeros((0, variables)), np.zeros(0), np.zeros(0))

    def about(self, point: Array) -> "JointBounds":
        """On the distances from that state and input."""
        return JointBounds(self.rows, self.low - self.rows @ point, self.high - self.rows @ point)

    def within(self, other: "JointBounds") -> "JointBounds":
        """Of the same rows."""
        return JointBounds(self.rows, np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def tightened(self, by: Array) -> "JointBounds":
        """`by` is [bound], or [2, bound] for the lower and the upper sides."""
        below, above = np.broadcast_to(by, (2, len(self.rows)))
        return JointBounds(self.rows, self.low + below, self.high - above)

    def moved_by(self, errors: Array) -> Array:
        """[..., bound]: the most that errors of these sizes in the states, [..., state], change each row."""
        return np.asarray((1 + 1e-9) * errors @ np.abs(self.rows[:, : errors.shape[-1]]).T)

    def excess(self, x: Array, u: Array) -> Array:
        """[bound, run]: how far each row is beyond its bounds. It is negative within them."""
        values = self.rows @ np.vstack([x, u])
        return np.maximum(values - self.high[:, None], self.low[:, None] - values)

    # If 0 is between the two sides:

    @property
    def leaves_room(self) -> bool:
        return bool(((self.low < 0) & (self.high > 0)).all())

    def half_spaces(self) -> Array:
        """Rows with row (x, u) <= 1: the upper ones, and then the lower ones."""
        return np.vstack([(self.rows / side[:, None])[np.isfinite(side)] for side in (self.high, self.low)])

    def symmetric(self) -> Array:
        """Rows with abs(row (x, u)) <= 1, for the tighter side."""
        return self.rows / np.minimum(-self.low, self.high)[:, None]

    def beside(self, Phi: Array, x_min: Array, x_max: Array) -> dict[str, Array]:
        """With these state bounds, as the fields of a `Plant`."""
        if not len(self.rows):
            return {"Phi": Phi, "x_min": x_min, "x_max": x_max}
        n = Phi.shape[1]
        Phi, Phi_u = np.hsplit(np.vstack([Phi @ np.eye(n, self.rows.shape[1]), self.rows]), [n])
        return {"Phi": Phi, "Phi_u": Phi_u, "x_min": np.r_[x_min, self.low], "x_max": np.r_[x_max, self.high]}


def rows_on_both(Phi: Any, Phi_u: Any, x_min: Any, x_max: Any, states: int, inputs: int) -> JointBounds:
    """All bounds x_min <= Phi x + Phi_u u <= x_max in their given order, whether or not they have an input."""
    if Phi is None:
        raise PlantError("Phi_u needs Phi beside it, with a row for each bound. Give zeros where no state takes part.")
    of_states, of_inputs = np.atleast_2d(real_array("Phi", Phi)), real_array("Phi_u", Phi_u)
    if of_states.ndim != 2 or of_states.shape[1] != states:
        raise PlantError(f"Phi must have shape (bounds, {states}), found {of_states.shape}.")
    shape = len(of_states), inputs
    if of_inputs.shape != shape and not (of_inputs.ndim < 2 and 1 in shape and of_inputs.size == max(shape)):
        raise PlantError(f"Phi_u must have shape {shape}, a row for each of Phi, found {of_inputs.shape}.")
    rows = np.hstack([of_states, of_inputs.reshape(shape)])
    return JointBounds(*fields.state_bounds(rows, x_min, x_max, states + inputs))
