"""A model is what a proof is about: matrices in the distances from the target, as plain data. It is no `Plant`."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.simulator import Dynamics

from ..plant.bounded import BoundedSystem
from ..plant.equations.flow import Flow
from ..plant.joint import JointBounds
from ..plant.memberships import Memberships
from ..plant.plant import Plant
from ..plant.transitions import Transitions
from .candidate_modes import CandidateModes


@dataclass(kw_only=True, eq=False, repr=False)
class Model(BoundedSystem):
    """Every step that matters of a plant is a step of its model. Nothing in it is checked, and it never changes.

    Attributes
    ----------
    plant : Plant
        The matrices that it was made from, as a plant that can be simulated.
    A, B, P, S, R, u_min, u_max, Phi, x_min, x_max, memberships, x0, mode0, modes, rules, states, inputs
        As in `Plant`. Behind a detector its modes are the readings, and A, B and P are averages.
    candidate_modes : CandidateModes
        The matrices that may act in each of its modes. A proof must hold for them all.
    """

    plant: Plant
    A: Array
    B: Array
    P: Array
    S: Array
    R: Array
    u_min: Array
    u_max: Array
    Phi: Array
    x_min: Array
    x_max: Array
    joint: JointBounds
    memberships: Memberships | None
    transitions: Transitions
    P_vertices: Array | None
    detector: Array | None
    w_max: Array | None
    x_error: Array | None
    outputs: Array | None
    x0: Array | None
    mode0: int
    name: str
    labels: tuple[str, ...]

    candidate_modes: CandidateModes
    first_modes: tuple[int, ...]  # those that the controller may be told at the start
    own_inputs: Array | None = None  # see `input_ranges`
    flow: Flow | None = None  # the equations that it stands for, if a proof may enclose their steps itself
    behind: "Model | None" = None  # see `actual`

    def __post_init__(self) -> None:
        self.modes, self.rules, self.states, self.inputs = map(int, self.B.shape)
        self.origin, self.holding_input = np.zeros(self.states), np.zeros((self.modes, self.inputs))

    @classmethod
    def of(cls, plant: Plant, **more: Any) -> Self:
        """Its own matrices. Any `more` are further fields, or take the place of the plant's."""
        own: dict[str, Any] = {
            "plant": plant,
            "candidate_modes": CandidateModes.seen(plant.A, plant.B, plant.E, plant.w_max),
            "first_modes": (plant.mode0,),
        }
        own |= {name: getattr(plant, name) for name in _OF_THE_PLANT}
        return cls(**own | more)

    def changed(self, **arrays: Any) -> Self:
        return replace(self, **arrays)

    def replace(self, **changes: Any) -> "Model":
        """That of its matrices with some fields changed, as by `Plant.replace`."""
        return Model.of(self.plant.replace(**changes))

    @property
    def actual(self) -> "Model":
        """By the true modes and states, if this one is as a controller sees those."""
        return self if self.behind is None else self.behind

    @property
    def input_ranges(self) -> Array:
        """[2, mode, input]. They differ only between modes that need different holding inputs.

        Each mode then has the plant's bounds, counted from its own. `u_min` and `u_max` are what all of them share.
        """
        return super().input_ranges if self.own_inputs is None else self.own_inputs

    @property
    def pushed(self) -> bool:
        return bool(len(self.candidate_modes.w_max))

    def rough_step(self, x: Array, u: Array, mode: Array) -> Array:
        theta = np.ones((1, len(mode))) if self.memberships is None else self.memberships(x)
        return Dynamics(self).next_state(x, u, mode, theta)


_ITS_OWN = ("plant", "candidate_modes", "first_modes", "own_inputs", "flow", "behind")
_OF_THE_PLANT = [each.name for each in fields(Model) if each.name not in _ITS_OWN]
