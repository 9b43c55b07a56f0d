"""What a plan is. Its states and inputs are in the user's own coordinates."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fmjs_core.arrays import LARGEST, Array

from ...plant.plant import Plant
from ...support.checks import flag, integer, real_array

MOST_PERIODS, MOST_SUBSTEPS = 20_000, 256


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """In the period k and the mode i, the input is ``inputs[k, i] + gains[k, i] @ (x - path[k])``.

    Attributes
    ----------
    path : ndarray, shape (periods + 1, states)
    within : ndarray, shape (states,)
        The plan serves every start that is within this of ``path[0]``, whatever its mode.
    tube : ndarray, shape (periods + 1, states)
        Every run stays within this of the path.
    inputs, input_tube : ndarray, shape (periods, modes, inputs)
        Its inputs stay within `input_tube` of `inputs`. Behind a detector, all readings share a single mode's entry.
    gains : ndarray, shape (periods, modes, inputs, states)
    substeps : int
        Of each period, in the proof.
    exact_linear : bool
        Whether the proof follows the linear part of each substep exactly, as it does for a plant with fast lags.
    """

    path: Array
    within: Array
    tube: Array
    inputs: Array
    input_tube: Array
    gains: Array
    substeps: int
    exact_linear: bool = False

    def __repr__(self) -> str:
        return f"<Plan of {self.periods} periods>"

    @property
    def periods(self) -> int:
        return len(self.inputs)

    def starts_at(self, x: Array) -> Array:
        """Whether it serves the state [state], or each of [run, state]."""
        return np.asarray((np.abs(x - self.path[0]) <= self.within).all(axis=-1))

    def holds(self, k: int, x: Array) -> bool:
        """Whether x is in the tube at the sample k."""
        return bool((abs(x - self.path[k]) <= self.tube[k]).all())

    def input(self, k: int, x: Array, mode: int) -> Array:
        slot = mode % self.inputs.shape[1]
        return np.asarray(self.inputs[k, slot] + self.gains[k, slot].dot(x - self.path[k]))

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @staticmethod
    def from_arrays(substeps: Any, exact_linear: Any = False, **arrays: Any) -> "Plan":
        """Of a file."""
        checked = {name: real_array(name, array, largest=LARGEST**3) for name, array in arrays.items()}
        return Plan(
            substeps=integer("substeps", substeps, 1, MOST_SUBSTEPS),
            exact_linear=flag("exact_linear", exact_linear),
            **checked,
        )

    def misfit(self, plant: Plant) -> str | None:
        periods, n = len(np.atleast_1d(self.inputs)), plant.states
        of_inputs = (periods, input_slots(plant), plant.inputs)
        shapes = {"inputs": of_inputs, "input_tube": of_inputs, "gains": (*of_inputs, n), "within": (n,)}
        for name, shape in (shapes | dict.fromkeys(["path", "tube"], (periods + 1, n))).items():
            if (found := np.shape(getattr(self, name))) != shape:
                return f"A plan's {name} must have shape {shape}, found {found}."
        if not 0 < periods <= MOST_PERIODS or self.substeps.bit_count() != 1 or (self.within < 0).any():
            return f"A plan needs 1 to {MOST_PERIODS} periods, a power of two of substeps, and within of 0 or more."
        return None


def input_slots(plant: Plant) -> int:
    """Each mode has an input of its own, unless the controller cannot tell them apart."""
    return 1 if plant.hides_mode else plant.modes
