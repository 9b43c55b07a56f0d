"""The plant that a user gives: the paper's system with every field checked, and with its uncertainties."""

import copy
from contextlib import nullcontext
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fmjs_core.arrays import Array, apply, mode_last, show, show_matrix, total
from fmjs_core.errors import PlantError, quiet
from fmjs_core.simulator import Dynamics

from ..formulas.expressions import Expression
from ..formulas.listed import lines
from ..support.checks import mode_index, real_array, suggests_keywords, unknown, vector
from ..support.tables import Displayable, Table
from . import continuous, fields, outputs as outputs_of_a_plant
from .bounded import BoundedSystem, between
from .fields import HalfSpaceWarning, warn_of_flat_columns
from .joint import JointBounds, rows_on_both
from .membership_check import sampled_within_the_bounds
from .memberships import Memberships
from .transitions import chain_of, without_rates

FIELDS = (
    "A",
    "B",
    "P",
    "S",
    "R",
    "u_max",
    "Phi",
    "x_max",
    "memberships",
    "name",
    "x0",
    "mode0",
    "labels",
    "discretisation",
    "E",
    "w_max",
    "P_min",
    "P_max",
    "P_vertices",
    "detector",
    "u_min",
    "x_min",
    "x_error",
    "Phi_u",
    *outputs_of_a_plant.KEYS,
)
#: With these too a plant can be given. They are used up in sampling it.
ARGUMENTS = (*FIELDS, "dt", "rates")
#: Removing a field removes these too.
GOING_WITH = {
    "w_max": ("E",),
    "u_max": ("u_min",),
    "x_max": ("x_min", "Phi", "Phi_u"),
    "outputs": ("y_error", "x0_error"),
}
#: The fields that each default follows from.
_DEFAULTS_FROM = {
    "P": {"P_min", "P_max", "P_vertices"},
    "u_max": {"u_min"},
    "x_max": {"x_min"},
    "y_error": {"outputs"},
    **{name: {"A", "B"} for name in ("S", "R", "E", "labels")},
}


class Period(NamedTuple):
    """Where one step leads. The last axis is the run."""

    x: Array
    extremes: Array | None  # [2, bound, run]: the least and the greatest Phi x on the way, if the plant is `exact`


class Plant(BoundedSystem, Displayable):
    """x+ = sum_h theta_h(x) (A[i, h] x + B[i, h] u + E[i, h] w), where the mode i is a Markov chain.

    A plant does not change; `replace` makes an altered copy.

    Parameters
    ----------
    A, B
        [mode, rule, row, column]. With one mode or one rule, that axis may be left out.
    P
        [mode, next mode], with rows that sum to 1. Optional with one mode.
    S, R
        The weights of the stage cost x'Sx + u'Ru, or one per mode. S may be singular. Default: identity.
    u_min, u_max
        Bounds ``u_min <= u <= u_max``. Each defaults to the negative of the other, and infinity leaves a side free.
    Phi, x_min, x_max
        Bounds ``x_min <= Phi x <= x_max``, likewise. Phi defaults to the identity. For half-spaces, give x_min=-inf.
    Phi_u
        [bound, input]. The bounds are then ``x_min <= Phi x + Phi_u u <= x_max``. Those with an input become `joint`.
    memberships
        An expression in x1, x2, ... or a callable ``f(x)`` per rule, or one callable for all.
        Without them the plant is any blend of its rules, and the blend may change at every step.
    name, x0, mode0, labels
        A title, the default start, and axis labels for the states and then the inputs.
    discretisation
        How the model was made from continuous equations, such as "Euler's rule at 0.1 s". Reports repeat it.
    E, w_max
        A disturbance with ``abs(w) <= w_max``. E is shaped as B, and defaults to the identity.
    P_min, P_max, P_vertices
        The true P lies between two bounds, or in the hull of [vertex, mode, next mode], and may change at every step.
        P is then the nominal one, and defaults to the centre.
    detector
        [mode, reading], with rows that sum to 1. The controller gets a reading in place of the mode.
    x_error
        [state]. The controller is given each state to within this, and the bounds hold for the true state.
    outputs, y_error, x0_error
        If only y = outputs x is measured: a matrix [output, state], or linear expressions in x1, x2, ... Each is
        measured to within y_error, and the first estimate is within x0_error [state]. The design gets an observer.
    dt, rates
        With a sampling period, A, B and E are continuous, and `rates` may take the place of P. The plant is the sampled
        one: by a zero-order hold with one rule, and by Euler's rule with several.

    Attributes
    ----------
    modes, rules, states, inputs, readings : int
    A : ndarray, shape (modes, rules, states, states)
    B : ndarray, shape (modes, rules, states, inputs)
    P : ndarray, shape (modes, modes)
    S : ndarray, shape (modes, states, states)
    R : ndarray, shape (modes, inputs, inputs)
    u_min, u_max : ndarray, shape (inputs,)
        Infinite where there is no bound.
    Phi : ndarray, shape (bounds, states)
    x_min, x_max : ndarray, shape (bounds,)
        Of the bounds on the states alone.
    joint : named tuple
        The bounds ``low <= rows (x, u) <= high`` in which an input takes part.
    target : ndarray, shape (modes, states)
    holding_input : ndarray, shape (modes, inputs)
        Where each mode rests. They are zero, unless `from_dynamics` made the plant.
    dt : float or None
        The sampling period. A copy of a plant that is given by matrices has it to six digits, from `discretisation`.

    Examples
    --------
    >>> plant = fmjs.Plant(A=[1.2, 0.5], B=1, P=[[0.9, 0.1], [0.5, 0.5]], u_max=1)
    >>> plant.A.shape
    (2, 1, 1, 1)
    >>> plant.step([1], [-0.5], mode=0)
    array([0.7])
    """

    KEYS: ClassVar[tuple[str, ...]] = ARGUMENTS  # that `replace` takes

    dt: float | None
    exact = False  # whether it is differential equations, which move the state between the samples too

    _continuous: dict[str, Any] | None = None  # A, B, E, dt and rates as they were given, if they were sampled here

    @suggests_keywords
    def __init__(
        self,
        A: Any,
        B: Any,
        P: Any = None,
        S: Any = None,
        R: Any = None,
        u_max: Any = None,
        Phi: Any = None,
        x_max: Any = None,
        memberships: Any = None,
        name: str = "plant",
        x0: Any = None,
        mode0: int = 0,
        labels: Any = None,
        discretisation: str | None = None,
        *,
        E: Any = None,
        w_max: Any = None,
        P_min: Any = None,
        P_max: Any = None,
        P_vertices: Any = None,
        detector: Any = None,
        u_min: Any = None,
        x_min: Any = None,
        x_error: Any = None,
        dt: Any = None,
        rates: Any = None,
        outputs: Any = None,
        y_error: Any = None,
        x0_error: Any = None,
        Phi_u: Any = None,
    ) -> None:
        defaults = {"P": P if rates is None else rates, "u_max": u_max, "x_max": x_max, "x0_error": x0_error}
        defaults |= {"S": S, "R": R, "E": E, "labels": labels, "y_error": y_error}
        self._left_out = [name for name, value in defaults.items() if value is None]
        P = without_rates({"P": P, "rates": rates}, dt)["P"]
        self._read_the_chain(P, P_min, P_max, P_vertices)
        A_rules, B_rules = fields.dynamics(A, B, self.modes)
        self.E, self.w_max = fields.disturbance(E, w_max, A_rules)
        if dt is not None:
            if discretisation:
                raise PlantError("dt is for continuous matrices, but discretisation says that these are sampled.")
            self._continuous = {"A": A_rules, "B": B_rules, "E": self.E, "dt": dt, "rates": copy.deepcopy(rates)}
            A_rules, B_rules, self.E, discretisation = continuous.sampled(A_rules, B_rules, self.E, dt)
        self.A, self.B = A_rules, B_rules
        modes, rules, states, inputs = B_rules.shape
        self.rules, self.states, self.inputs = rules, states, inputs
        self._read_the_weights(S, R)
        self.u_min, self.u_max = fields.both_sides("u", u_min, u_max, inputs)
        self._read_the_bounds(Phi, Phi_u, x_min, x_max)
        if outputs_of_a_plant.are_texts(outputs):
            trees = [Expression(text, states, f"outputs[{k}]").tree for k, text in enumerate(lines("outputs", outputs))]
            outputs = outputs_of_a_plant.rows_of(trees, states, states)
        self._read_what_is_measured(detector, x_error, outputs, y_error, x0_error)
        self._read_the_start(x0, mode0)
        self._read_the_texts(name, labels, discretisation)
        self.dt = continuous.period_in(discretisation) if dt is None else fields.period(dt)
        given_bound = u_min if np.ndim(u_min) else u_max
        warn_of_flat_columns({"B": B, "E": E, "u_max": given_bound, "R": R, "labels": labels, "w_max": w_max}, self.A)
        self.memberships = None if memberships is None else Memberships(memberships, states)
        self.notes: tuple[str, ...] = (
            () if self.memberships is None else sampled_within_the_bounds(self.memberships, self)
        )
        self.target, self.holding_input = np.zeros((modes, states)), np.zeros((modes, inputs))
        self.origin = np.zeros(states)
        self.w_centre = np.zeros(1)  # the middle of the disturbances' box
        self._lock_the_arrays()

    def _read_the_bounds(self, Phi: Any, Phi_u: Any, x_min: Any, x_max: Any) -> None:
        n, self.joint = self.states, JointBounds.none(self.states + self.inputs)
        self._every_row = np.eye(n) if Phi is None else np.atleast_2d(real_array("Phi", Phi))
        if Phi_u is None:
            self.Phi, self.x_min, self.x_max = fields.state_bounds(Phi, x_min, x_max, n)
            return
        self._given_rows = rows, low, high = rows_on_both(Phi, Phi_u, x_min, x_max, n, self.inputs)
        joins = rows[:, n:].any(axis=1)
        self.Phi, self.x_min, self.x_max = rows[~joins, :n], low[~joins], high[~joins]
        self.joint = JointBounds(rows[joins], low[joins], high[joins])

    # The fields that mean the same for matrices and for equations.

    def _read_the_chain(self, P: Any, P_min: Any, P_max: Any, P_vertices: Any) -> None:
        self.P, self.P_min, self.P_max, self.P_vertices, self.transitions = chain_of(P, P_min, P_max, P_vertices)
        self.modes = len(self.P)

    def _read_the_weights(self, S: Any, R: Any) -> None:
        self.S = fields.weights("S", S, self.modes, self.states, definite=False)
        self.R = fields.weights("R", R, self.modes, self.inputs, definite=True)

    def _read_what_is_measured(self, detector: Any, x_error: Any, outputs: Any, y_error: Any, x0_error: Any) -> None:
        self.detector = None if detector is None else fields.detector(detector, self.modes)
        self.x_error = None if x_error is None else fields.measurement_error(x_error, self.states)
        self.outputs, self.y_error, self.x0_error = outputs_of_a_plant.measured(outputs, y_error, x0_error, self.states)
        if self.outputs is not None and self.noisy:
            raise PlantError("x_error is for a plant without outputs. Give the errors of those as y_error.")

    def _read_the_start(self, x0: Any, mode0: Any) -> None:
        self.x0 = None if x0 is None else vector("x0", x0, self.states)
        self.mode0 = mode_index("mode0", mode0, self.modes)

    def _read_the_texts(self, name: Any, labels: Any, discretisation: Any) -> None:
        for key, text in (("name", name), ("discretisation", discretisation or "")):
            if not isinstance(text, str):
                raise PlantError(f"{key} must be text, found {repr(text)[:60]}.")
        labels = self.names if labels is None else labels
        are_texts = isinstance(labels, list | tuple) and all(isinstance(label, str) for label in labels)
        if not are_texts or len(labels) != len(self.names):
            raise PlantError(f"labels must be {len(self.names)} texts: one per state, then one per input.")
        self.name, self.labels, self.discretisation = name, tuple(labels), discretisation or None

    def _lock_the_arrays(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    # What a plant with equations answers in its own way.

    @property
    def has_equations(self) -> bool:
        """Whether `from_dynamics` made it."""
        return False

    @property
    def rests_apart(self) -> bool:
        """Whether its modes rest at different states."""
        return bool(np.ptp(self.target, axis=0).any())

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Those of its equations, by mode."""
        return {}

    @property
    def misread(self) -> list[PlantError]:
        """The errors that its text has today. Only the plant of a design in an earlier format can have any."""
        return [] if self.memberships is None else self.memberships.misread

    @property
    def read_as(self) -> int | None:
        """The earlier version of the format by whose rules its text is read and its model derived, if any."""
        return None if self.memberships is None else self.memberships.read_as

    @property
    def axis_labels(self) -> tuple[str, ...]:
        """Of the states and then the inputs, with their units."""
        return self.labels

    @property
    def time_unit(self) -> str:
        """That of `dt`."""
        return "s"

    def target_at(self, told: int) -> Array:
        """In a mode, or under a reading. Behind a detector all modes have the same target."""
        return self.target[told % len(self.target)]

    def by_reading(self, per_mode: Array) -> Array:
        """Its `target` or its `holding_input`, with a row for each thing that the controller can be told."""
        return per_mode[np.arange(self.readings) % self.modes]

    def centred(self, mode: int | None = None) -> "Plant":
        """The Takagi-Sugeno model as a plant given by matrices, in the distances from the target.

        Differential equations are taken by Euler's rule here. Modes that rest apart each have their own. Continuous
        matrices are sampled, so `replace` on the result takes sampled ones.
        """
        if self._continuous is None:
            return self
        with quiet(HalfSpaceWarning):  # it has been given
            return Plant(**self.fields())

    def linearised(self) -> tuple[Array, Array]:
        """A and B of each mode at its target."""
        return self.blend(self.at_origin())

    def period(
        self, x: Array, u: Array, mode: Array, w: Array | None, theta: Array | None = None, rough: bool = False
    ) -> Period:
        """One step of many runs, which are the last axis. `theta` takes the place of the memberships.

        A `rough` answer may be quicker, and has no extremes.
        """
        if theta is None:
            theta = np.ones((1, len(mode))) if self.memberships is None else self.memberships(x)
        following = self._rules_by_run.next_state(x, u, mode, theta)
        if w is not None:
            following = following + total(theta[:, None] * apply(self._E_by_run.take(mode, -1), w))
        return Period(following, None)

    def while_held(self, x: Array, following: Array) -> Array:
        """Where the states [state, run] are just before the next sample. Only one that flows has moved by then."""
        return x

    def rough_step(self, x: Array, u: Array, mode: Array) -> Array:
        return self.period(x, u, mode, None, rough=True).x

    @cached_property
    def _rules_by_run(self) -> Dynamics:
        return Dynamics(self)

    @cached_property
    def _E_by_run(self) -> Array:
        return mode_last(self.disturbance_matrix())

    def check_a_rig(self, rig: "Plant") -> None:
        """Raise unless a design for this plant can run on that one."""
        if rig.target.any() or rig.holding_input.any():
            raise PlantError("The design is for a plant that rests at 0, and plant does not. Give plant.centred().")
        self._check_the_sizes_of(rig)
        tells_its_weights = rig.any_blend or rig.memberships is not None
        if tells_its_weights and rig.rules != self.rules:
            raise PlantError(f"plant has {rig.rules} rules, but the design is for {self.rules}.")

    def _check_the_sizes_of(self, rig: "Plant") -> None:
        sizes = {
            "states": (rig.states, self.states),
            "inputs": (rig.inputs, self.inputs),
            "modes or readings": (rig.readings, self.readings),
        }
        for kind, (given, own) in sizes.items():
            if given != own:
                raise PlantError(f"plant has {given} {kind}, but the design is for {own}.")

    def where_it_rests(self) -> str:
        """In a sentence for the table of a design. Matrices rest at the origin, which needs none."""
        return ""

    @property
    def pushed(self) -> bool:
        return self.E is not None and bool((self.E * np.asarray(self.w_max)).any())

    def fields(self) -> dict[str, Any]:
        """The arguments that build this plant again. A lower bound that mirrors the upper one is left to do so."""
        own = {name: getattr(self, name) for name in FIELDS if name != "Phi_u"}
        if len(self.joint.rows):
            rows, own["x_min"], own["x_max"] = self._given_rows
            own["Phi"], own["Phi_u"] = np.hsplit(rows, [self.states])
        sides = {"u_min": "u_max", "x_min": "x_max"}
        mirrored = {lower: None for lower, upper in sides.items() if np.array_equal(own[lower], -own[upper])}
        unstated = {"x0_error": None} if "x0_error" in self._left_out else {}
        return own | mirrored | unstated

    def replace(self, **changes: Any) -> "Plant":
        """A copy with some fields changed. What followed from those, such as a default, follows from the new ones.

        A range that was even stays so. Continuous matrices are sampled again, and new ones need `dt` beside them.
        """
        for name in changes.keys() - set(ARGUMENTS):
            raise unknown("plant field", name, FIELDS)
        arguments = self._as_given(changes)
        arguments |= self._unsampled(changes) | _going_with(changes) | changes | self._beside_joint_bounds(changes)
        given_anew = changes.keys() & {"Phi", "x_min", "x_max"}
        with nullcontext() if given_anew else quiet(HalfSpaceWarning):  # it has been given
            return Plant(**arguments)

    def _as_given(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The fields, without those that were left to a default which these changes bear on."""
        changed = {name for name, value in changes.items() if value is not None}
        own = self.fields()
        arguments = own | {name: None for name in self._left_out if changed & _DEFAULTS_FROM.get(name, set())}
        for lower, upper in (("u_min", "u_max"), ("x_min", "x_max")):
            if upper in self._left_out and np.isfinite(own[upper] if own[lower] is None else own[lower]).any():
                arguments[lower] = -own[upper] if own[lower] is None else own[lower]  # only that side was given
        if np.isinf([self.u_min, self.u_max]).all():
            arguments["u_max"] = None
        on_states = [changes[name] for name in ("Phi", "Phi_u", "x_min", "x_max") if name in changed]
        if on_states and not len(self.joint.rows):
            arguments |= self._all_rows(on_states, arguments)
        return arguments

    def _beside_joint_bounds(self, changes: dict[str, Any]) -> dict[str, Any]:
        """New limits for the bounds on the states alone leave the joint ones as they are."""
        filled = {}
        for name in ("x_min", "x_max") if len(self.joint.rows) and not changes.keys() & {"Phi", "Phi_u"} else ():
            if np.shape(changes.get(name, 0)) == self.x_max.shape:
                rows, low, high = self._given_rows
                filled[name] = np.array(low if name == "x_min" else high, object)
                filled[name][~rows[:, self.states :].any(axis=1)] = changes[name]
        return {name: limits.tolist() for name, limits in filled.items()}

    def _all_rows(self, on_states: list[Any], arguments: dict[str, Any]) -> dict[str, Any]:
        """New state bounds are on all the rows that were given, unless they list only those that had a bound."""
        if not len(self.Phi):
            return {"Phi": self._every_row if self._every_row.size else None, "x_max": None}
        lengths = [np.array(each, object).shape[:1] for each in on_states]
        if len(self._every_row) == len(self.Phi) or (len(self.Phi),) in lengths:
            return {}
        had_a_bound = (self._every_row[:, None] == self.Phi).all(axis=2)  # [given row, row of Phi]
        ends = {name: arguments[name] for name in ("x_min", "x_max") if arguments[name] is not None}
        return {"Phi": self._every_row} | {
            name: [own[row][0] if row.any() else None for row in had_a_bound] for name, own in ends.items()
        }

    def _unsampled(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The continuous matrices and any rates, if it was given by those."""
        if self._continuous is None:
            for name in (name for name in ("dt", "rates") if changes.get(name) is not None):
                raise PlantError(f"{name} is for continuous matrices, and this plant's are discrete.")
            return {}
        for name in (name for name in ("A", "B", "E") if changes.get(name) is not None and "dt" not in changes):
            raise PlantError(
                f"This plant was sampled from continuous matrices, so the new {name} could be of either kind. For a "
                "continuous one, give dt beside it. For a sampled one, use plant.centred().replace(...)."
            )
        arguments = self._continuous | {"discretisation": None}
        if changes.get("P") is not None:
            return arguments | {"rates": None}
        has_rates = changes.get("rates", arguments["rates"]) is not None
        return arguments | {"P": None} if has_rates else arguments

    def step(self, x: Any, u: Any, mode: int, theta: Any = None, w: Any = None) -> Array:
        """The next state, under any disturbance `w`. `theta` gives the rule weights of a plant without memberships."""
        x, mode = vector("x", x, self.states), mode_index("mode", mode, self.modes)
        if theta is None and self.memberships is None and self.rules > 1:
            raise PlantError("This plant has no memberships, so step needs theta, the weights of its rules.")
        if theta is None:
            theta = [1.0] if self.memberships is None else self.memberships(x)
        A, B = self.blend(theta := vector("theta", theta, self.rules))
        following, E = A[mode] @ x + B[mode] @ vector("u", u, self.inputs), self.disturbance_matrix()[mode]
        return following if w is None else following + theta @ (E @ vector("w", w, E.shape[2]))

    @property
    def disturbances(self) -> int:
        """How many entries w has. Without w_max it is added to the state."""
        return self.states if self.w_max is None else len(self.w_max)

    def disturbance_matrix(self) -> Array:
        """E, or the identity for a plant without one: [mode, rule, state, disturbance]."""
        return np.broadcast_to(np.eye(self.states), self.A.shape) if self.E is None else self.E

    def model_notes(self) -> list[str]:
        """What a guarantee for this model does not reach."""
        if self.discretisation is None:
            return []
        return [
            f"The model is a discretisation, by {self.discretisation}. Any guarantee is for that model: not for the "
            "continuous plant, and not between the samples."
        ]

    def matrices(self) -> Table:
        """A, B and the weights of each mode and rule, a row after each semicolon."""
        rows = [
            [i + 1, h + 1, *map(show_matrix, (self.A[i, h], self.B[i, h], self.S[i], self.R[i]))]
            for i, h in np.ndindex(self.modes, self.rules)
        ]
        return Table(f"The matrices of {self.name}", ["mode", "rule", "A", "B", "S", "R"], rows)

    def _size(self) -> str:
        return f"{self.modes} mode(s), {self.rules} rule(s), {self.states} state(s), {self.inputs} input(s)"

    def _input_bounds(self) -> str:
        if (self.u_min != -self.u_max).any():
            return f"from {show(self.u_min)} to {show(self.u_max)}"
        return show(self.u_max) if np.isfinite(self.u_max).any() else "none"

    def tables(self) -> list[Table]:
        facts: list[list[Any]] = [["size", self._size()], ["input bounds", self._input_bounds()]]
        for row, low, high in zip(self.Phi, self.x_min, self.x_max):
            facts.append(["state bound", between(f"{show(row)} x", low, high)])
        for row, low, high in zip(*self.joint):
            joined = f"{show(row[: self.states])} x + {show(row[self.states :])} u"
            facts.append(["joint bound", between(joined, low, high)])
        facts.append(["memberships", self.memberships or ("none: any blend" if self.rules > 1 else "one rule")])
        facts.append(self._fact_of_the_start())
        if self.w_max is not None:
            facts.append(["disturbance bounds", show(self.w_max)])
        facts += self._facts_of_what_is_measured()
        return [Table(f"Plant: {self.name}", [], facts, (*self.notes, *self.model_notes())), *self._chain_tables()]

    def _fact_of_the_start(self) -> list[str]:
        return ["start", "none" if self.x0 is None else f"x0 = {show(self.x0)} in mode {self.mode0 + 1}"]

    def _facts_of_what_is_measured(self) -> list[list[str]]:
        facts = []
        if self.x_error is not None:
            facts.append(["measurement errors", show(self.x_error)])
        if self.outputs is not None:
            facts.append(["outputs", f"{show_matrix(self.outputs)} x, to within {show(np.asarray(self.y_error))}"])
            facts.append(["first error", show(np.asarray(self.x0_error))])
        return facts

    def _chain_tables(self) -> list[Table]:
        tables = [_by_mode("Transition probabilities", "from", "to", self.P)]
        if not self.transitions.known:
            tables.append(_by_mode("Their lowest values", "from", "to", self.transitions.low))
            tables.append(_by_mode("Their highest values", "from", "to", self.transitions.high))
        if self.detector is not None:
            tables.append(_by_mode("The detector", "mode", "reading", self.detector))
        return tables

    def plain_fields(self) -> dict[str, Any]:
        """The `fields` as arrays, texts and numbers. Those that are not set, and callables, are left out."""
        plain: dict[str, Any] = self.fields() | {"memberships": self.memberships and self.memberships.texts}
        return {name: value for name, value in plain.items() if value is not None and np.size(value)}

    def saved_beside_it(self) -> dict[str, Any]:
        """What a design keeps of it apart from its fields."""
        return {}


def check_that_it_is_a_plant(given: Any) -> None:
    if not isinstance(given, Plant):
        raise PlantError(f"plant must be a Plant, found {type(given).__name__}. For a file, use load_plant.")


def _going_with(changes: dict[str, Any]) -> dict[str, None]:
    """The fields that mean nothing once these changes have removed another."""
    removed = [name for name, value in changes.items() if value is None]
    return {idle: None for name in removed for idle in GOING_WITH.get(name, ())}


def _by_mode(title: str, rows: str, columns: str, M: Array) -> Table:
    header = [rows, *(f"{columns} {j + 1}" for j in range(M.shape[1]))]
    return Table(title, header, [[i + 1, *row] for i, row in enumerate(M)])
