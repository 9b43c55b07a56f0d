"""What a plant and a model of it have in common: the paper's system, with uneven bounds and with uncertainties."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, show, stacked
from fmjs_core.model.system import JumpSystem

from .joint import JointBounds
from .memberships import Memberships
from .transitions import Transitions


class StateBounds(NamedTuple):
    """low <= Phi x <= high, with 0 between the two."""

    Phi: Array
    low: Array
    high: Array

    def half_spaces(self) -> Array:
        return np.vstack([(self.Phi / side[:, None])[np.isfinite(side)] for side in (self.high, self.low)])

    def load(self, rows: Array) -> Array:
        return np.maximum(rows / self.high, rows / self.low)

    def own_sides(self) -> Array:
        sides = np.full((2, self.Phi.shape[1]), np.inf)
        for row, *ends in zip(self.Phi, self.low, self.high):
            if len(used := np.flatnonzero(row)) == 1:
                sides[:, used[0]] = np.minimum(sides[:, used[0]], np.abs(np.sort(ends / row[used[0]])))
        return sides


class BoundedSystem(JumpSystem, ABC):
    """Its attributes are as `Plant` describes them."""

    u_min: Array
    x_min: Array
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
    origin: Array  # the state from which the sides of the bounds are measured
    holding_input: Array

    # The bounds.

    @property
    def bounds_from_the_origin(self) -> StateBounds:
        return StateBounds(self.Phi, self.x_min, self.x_max)

    @property
    def u_bound(self) -> Array:
        return np.minimum(-self.u_min, self.u_max)

    @property
    def u_bounds(self) -> Array:
        low, high = self.input_ranges - self.holding_input
        return np.minimum(-low, high)

    @property
    def x_bound(self) -> Array:
        bounds = self.bounds_from_the_origin
        return np.minimum(-bounds.low, bounds.high)

    @property
    def joint_rows(self) -> Array:
        return self.joint.symmetric()

    @property
    def input_ranges(self) -> Array:
        """[2, mode, input]: the least and the most."""
        return np.repeat([[self.u_min], [self.u_max]], self.modes, axis=1)

    @property
    def uneven(self) -> bool:
        """Whether any bound differs between its two sides."""
        sides = [tuple(self.input_ranges), (self.x_min, self.x_max), (self.joint.low, self.joint.high)]
        return any((low != -high).any() for low, high in sides)

    def half_spaces(self) -> Array:
        """The state bounds as rows with row (x - origin) <= 1: the upper ones, and then the lower ones."""
        return self.bounds_from_the_origin.half_spaces()

    def state_load(self, rows: Array) -> Array:
        """The ratio of each Phi x, [..., bound], to the bound on its side. It is above 1 beyond that bound."""
        return self.bounds_from_the_origin.load(rows)

    def own_sides(self) -> Array:
        """[2, state]: how far the bounds on a state alone let it go below and above the origin, perhaps without end."""
        return self.bounds_from_the_origin.own_sides()

    def own_bounds(self) -> Array:
        """[state]: the tighter of its `own_sides`."""
        return self.own_sides().min(axis=0)

    def breaks_bounds(self, x: Array) -> bool:
        """Whether any of these states [..., state] does."""
        rows = x @ self.Phi.T
        return bool(((rows > self.x_max) | (rows < self.x_min)).any())

    def broken_bounds(self, x: Array) -> str:
        """A sentence that names each state bound that x breaks, after a space; or nothing."""
        broken = []
        for row, low, high in zip(self.Phi, self.x_min, self.x_max):
            if (value := row @ x) < low or value > high:
                (used,) = np.nonzero(row)
                name, scale = (self.names[used[0]], row[used[0]]) if len(used) == 1 else (f"{show(row)} x", 1)
                found = abs(value / scale) if low == -high else value / scale
                low, high = sorted([low / scale, high / scale])
                broken.append(f"{between(name, low, high, digits=6)} (it is {found:.6g})")
        if not broken:
            return ""
        return f" It breaks the state {'bounds' if len(broken) > 1 else 'bound'} {' and '.join(broken)}."

    @property
    def names(self) -> tuple[str, ...]:
        """Of the states and then the inputs, as they stand in a formula."""
        return (*(f"x{k + 1}" for k in range(self.states)), *(f"u{k + 1}" for k in range(self.inputs)))

    # What is uncertain.

    @property
    @abstractmethod
    def pushed(self) -> bool:
        """Whether a disturbance can move the state."""

    @property
    def noisy(self) -> bool:
        """Whether a measurement can differ from the state."""
        return self.x_error is not None and bool(self.x_error.any())

    @property
    def measurement_error(self) -> Array:
        """`x_error`, or zeros if none is stated."""
        return np.zeros(self.states) if self.x_error is None else self.x_error

    @property
    def disturbed(self) -> bool:
        """Whether it is either, so that no controller can bring it to rest."""
        return self.pushed or self.noisy

    @property
    def possible(self) -> Array:
        """[mode, next mode]: whether the transition may have a positive probability."""
        return self.transitions.possible

    @property
    def hides_mode(self) -> bool:
        """Whether the controller's reading can differ from the mode."""
        return self.detector is not None and not np.array_equal(self.detector, np.eye(self.modes))

    @property
    def readings(self) -> int:
        """How many values the controller can be told for the mode."""
        return self.modes if self.detector is None else self.detector.shape[1]

    def true_modes(self) -> Array:
        """[mode or reading, candidate]: those that can give it. A reading with fewer than others repeats its own."""
        sights = np.asarray(self.detector) if self.hides_mode else np.eye(self.modes)
        return stacked([np.flatnonzero(column) for column in sights.T])

    @property
    def told(self) -> str:
        """The word for what the controller is told."""
        return "reading" if self.hides_mode else "mode"

    @property
    def first_reading(self) -> int:
        """What the controller is most likely to be told at the start."""
        return self.mode0 if self.detector is None else int(self.detector[self.mode0].argmax())

    @property
    def first_readings(self) -> tuple[int, ...]:
        """All that it can be told then."""
        return (self.mode0,) if self.detector is None else tuple(np.flatnonzero(self.detector[self.mode0]).tolist())

    def uncertainties(self) -> list[str]:
        """The fields that make this plant uncertain. Zero widths and the identity detector do not."""
        chain = "P_min and P_max" if self.P_vertices is None else "P_vertices"
        kinds = {
            "w_max": self.pushed,
            "x_error": self.noisy,
            chain: not self.transitions.known,
            "detector": self.hides_mode,
            "outputs": self.outputs is not None,
        }
        return [field for field, uncertain in kinds.items() if uncertain]

    def disturbance_bounds(self) -> str:
        return f"with |w| <= {show(np.asarray(self.w_max))}"

    # Its steps.

    @property
    def any_blend(self) -> bool:
        """Whether the weights of its rules may be any at all."""
        return self.memberships is None

    @property
    def has_known_steps(self) -> bool:
        """Whether a state, an input and a mode decide the next state, and all modes rest at one."""
        return not (self.disturbed or (self.any_blend and self.rules > 1))

    @abstractmethod
    def rough_step(self, x: Array, u: Array, mode: Array) -> Array:
        """The next states [state, run] of such a system, for estimates that no proof rests on."""

    def at_origin(self) -> Array:
        """The blend of rules that linearises the plant; equal weights if it has no memberships."""
        if self.memberships is None:
            return np.full(self.rules, 1 / self.rules)
        return self.memberships(np.zeros(self.states))


def between(name: str, low: float, high: float, digits: int = 5) -> str:
    if low == -high:
        return f"|{name}| <= {high:.{digits}g}"
    lower, upper = (f"{end:.{digits}g}" if np.isfinite(end) else "" for end in (low, high))
    return " <= ".join(filter(None, [lower, name, upper]))
