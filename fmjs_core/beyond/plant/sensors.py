"""What a controller is given of a plant: the state, a noisy state or some outputs; and the mode, or a reading of it.

The simulator, the search for a worst case and the controller all ask this one object.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmjs_core.arrays import LARGEST, Array, apply
from fmjs_core.errors import PlantError

from ..support.checks import ANY_FINITE, vector
from .plant import Plant


@dataclass(frozen=True)
class Sensors(ABC):
    """States, errors and measurements have the run for their last axis."""

    plant: Plant

    @staticmethod
    def of(plant: Plant) -> "Sensors":
        return WholeState(plant) if plant.outputs is None else Outputs(plant)

    # The measurement.

    @property
    def gives_the_state(self) -> bool:
        """If only to within an error."""
        return True

    @property
    def size(self) -> int:
        """Of a measurement."""
        return self.plant.states

    @property
    @abstractmethod
    def noise(self) -> Array | None:
        """The bound on each error that a sample has, if the plant states one."""

    @property
    def errors(self) -> int:
        """How many errors a sample has."""
        return self.size if self.noise is None else len(self.noise)

    @property
    @abstractmethod
    def is_noisy(self) -> bool:
        """Whether errors are drawn unless they are given."""

    @abstractmethod
    def noise_at(self, step: int) -> Array:
        """The bound within which they are drawn."""

    @abstractmethod
    def measured(self, x: Array, error: Array | None) -> Array: ...

    def tells_the_weights(self, with_errors: bool) -> bool:
        """Of the plant's rules. Otherwise the controller works them out from what it is given."""
        return False

    def bypassed(self) -> "Sensors":
        """For a controller that cannot do without the state."""
        return self

    def check_a_rig(self, rig: Plant) -> None:
        if np.shape(np.asarray(rig.outputs)) != np.shape(np.asarray(self.plant.outputs)):
            raise PlantError("plant must have as many outputs as the design's own, or none if that has none.")

    # The mode.

    @property
    def sights(self) -> Array:
        """[mode, reading]: the probability that the controller is told each."""
        return np.eye(self.plant.modes) if self.plant.detector is None else self.plant.detector

    # The start. A region holds what the controller first believes the state to be.

    @property
    def first_error(self) -> Array | None:
        """The bound on the error of a first estimate, if there is one."""
        return None

    def true_start(self, x0: Array, first_error: Array | float) -> Array:
        return x0

    # What a user passes to a controller.

    def first_estimate(self, given: Any) -> Array:
        """[1, state], which only a law that estimates the state has any use for."""
        if given is not None:
            raise PlantError("estimate is for a plant with outputs. This controller is given the state itself.")
        return self.plant.origin[None]

    def checked(self, x: Any, strict: bool) -> Array:
        """A state beyond all reason is taken at the largest size that the arithmetic allows for."""
        x = vector("x (the state)", x, self.size, largest=LARGEST if strict else ANY_FINITE)
        return x / max(np.abs(x).max() / LARGEST, 1)


class WholeState(Sensors):
    """To within any x_error."""

    @property
    def noise(self) -> Array | None:
        return self.plant.x_error

    @property
    def is_noisy(self) -> bool:
        return self.plant.noisy

    def noise_at(self, step: int) -> Array:
        """None is drawn for the start, so that a region that holds it is seen to."""
        return np.asarray(self.noise) if step > 0 else np.zeros(self.size)

    def measured(self, x: Array, error: Array | None) -> Array:
        return x if error is None else x + error

    def tells_the_weights(self, with_errors: bool) -> bool:
        return self.plant.any_blend or (self.plant.memberships is not None and not with_errors)


class _OfAPlantWithOutputs(Sensors):
    @property
    def noise(self) -> Array | None:
        return self.plant.y_error

    @property
    def is_noisy(self) -> bool:
        return True

    def noise_at(self, step: int) -> Array:
        """A first estimate does not depend on the first output, so that has its noise too."""
        return np.asarray(self.noise)

    @property
    def first_error(self) -> Array | None:
        return self.plant.x0_error


class Outputs(_OfAPlantWithOutputs):
    """y = outputs x, to within y_error. A run's x0 is its first estimate."""

    @property
    def gives_the_state(self) -> bool:
        return False

    @property
    def size(self) -> int:
        return len(np.asarray(self.plant.outputs))

    def measured(self, x: Array, error: Array | None) -> Array:
        y = apply(np.asarray(self.plant.outputs)[..., None], x)
        return y if error is None else y + error

    def bypassed(self) -> Sensors:
        return PastTheOutputs(self.plant)

    def true_start(self, x0: Array, first_error: Array | float) -> Array:
        return x0 + first_error

    def first_estimate(self, given: Any) -> Array:
        if given is None and self.plant.x0 is None:
            raise PlantError("This design has an observer, so it needs a first estimate: controller(estimate=...).")
        return vector("estimate", self.plant.x0 if given is None else given, self.plant.states)[None]

    def checked(self, x: Any, strict: bool) -> Array:
        """NaN stands for a sample that was lost."""
        entries = np.array(x, object).ravel()
        if len(entries) == self.size and all(isinstance(each, float | np.floating) for each in entries):
            return entries.astype(float)
        return vector("y (the outputs)", x, self.size)


class PastTheOutputs(_OfAPlantWithOutputs):
    """The state itself. It takes the errors of the outputs too, so that all controllers can meet the same scenario."""

    def measured(self, x: Array, error: Array | None) -> Array:
        return x
