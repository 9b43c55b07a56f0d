"""The plant that a user gives: the paper's system with every field checked, and with its uncertainties."""

import copy
from contextlib import nullcontext
from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show, show_matrix
from fmjs_core.errors import PlantError, quiet
from fmjs_core.model.system import JumpSystem

from ..formulas.expressions import Expression
from ..formulas.listed import lines
from ..support.checks import mode_index, real_array, suggests_keywords, unknown, vector
from ..support.tables import Displayable, Table
from . import continuous, fields, outputs as outputs_of_a_plant
from .candidate_modes import CandidateModes
from .fields import HalfSpaceWarning, warn_of_flat_columns
from .memberships import TOLERANCE, Memberships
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
    *outputs_of_a_plant.KEYS,
)
#: With these too a plant can be given. They are used up in sampling it.
ARGUMENTS = (*FIELDS, "dt", "rates")
#: Removing a field removes these too.
GOING_WITH = {"w_max": ("E",), "u_max": ("u_min",), "x_max": ("x_min", "Phi"), "outputs": ("y_error", "x0_error")}
#: The fields that each default follows from.
_DEFAULTS_FROM = {
    "P": {"P_min", "P_max", "P_vertices"},
    "u_max": {"u_min"},
    "x_max": {"x_min"},
    "y_error": {"outputs"},
    **{name: {"A", "B"} for name in ("S", "R", "E", "labels")},
}


class Plant(JumpSystem, Displayable):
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

    memberships: Memberships | None
    dt: float | None

    _own_inputs: Array | None = None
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
    ) -> None:
        defaults = {"P": P if rates is None else rates, "u_max": u_max, "x_max": x_max, "x0_error": x0_error}
        defaults |= {"S": S, "R": R, "E": E, "labels": labels, "y_error": y_error}
        self._left_out = [name for name, value in defaults.items() if value is None]
        P = without_rates({"P": P, "rates": rates}, dt)["P"]
        P, self.P_min, self.P_max, self.P_vertices, self.transitions = chain_of(P, P_min, P_max, P_vertices)
        A_rules, B_rules = fields.dynamics(A, B, len(P))
        self.E, self.w_max = fields.disturbance(E, w_max, A_rules)
        if dt is not None:
            if discretisation:
                raise PlantError("dt is for continuous matrices, but discretisation says that these are sampled.")
            self._continuous = {"A": A_rules, "B": B_rules, "E": self.E, "dt": dt, "rates": copy.deepcopy(rates)}
            A_rules, B_rules, self.E, discretisation = continuous.sampled(A_rules, B_rules, self.E, dt)
        self.detector = None if detector is None else fields.detector(detector, len(P))
        modes, _, states, inputs = B_rules.shape
        S_modes = fields.weights("S", S, modes, states, definite=False)
        R_modes = fields.weights("R", R, modes, inputs, definite=True)
        self.u_min, highest_u = fields.both_sides("u", u_min, u_max, inputs)
        self._every_row = np.eye(states) if Phi is None else np.atleast_2d(real_array("Phi", Phi))
        Phi, self.x_min, highest_x = fields.state_bounds(Phi, x_min, x_max, states)
        super().__init__(A_rules, B_rules, P, S_modes, R_modes, highest_u, Phi, highest_x)
        self.x_error = None if x_error is None else fields.measurement_error(x_error, states)
        if outputs_of_a_plant.are_texts(outputs):
            trees = [Expression(text, states, f"outputs[{k}]").tree for k, text in enumerate(lines("outputs", outputs))]
            outputs = outputs_of_a_plant.rows_of(trees, states, states)
        self.outputs, self.y_error, self.x0_error = outputs_of_a_plant.measured(outputs, y_error, x0_error, states)
        if self.outputs is not None and self.noisy:
            raise PlantError("x_error is for a plant without outputs. Give the errors of those as y_error.")
        self.x0 = None if x0 is None else vector("x0", x0, self.states)
        self.mode0 = mode_index("mode0", mode0, self.modes)
        #: What may act in each mode, and the modes that the controller may be told at the start. See `as_seen`.
        self.candidate_modes = CandidateModes.seen(self.A, self.B, self.E, self.w_max)
        self.first_modes: tuple[int, ...] = (self.mode0,)
        for field, text in (("name", name), ("discretisation", discretisation or "")):
            if not isinstance(text, str):
                raise PlantError(f"{field} must be text, found {repr(text)[:60]}.")
        self.name, self.discretisation = name, discretisation or None
        self.dt = continuous.period_in(discretisation) if dt is None else fields.period(dt)
        self.labels = self._labels(labels)
        given_bound = u_min if np.ndim(u_min) else u_max
        warn_of_flat_columns({"B": B, "E": E, "u_max": given_bound, "R": R, "labels": labels, "w_max": w_max}, self.A)
        self.memberships = None if memberships is None else Memberships(memberships, self.states)
        self.notes = self._check_memberships()
        self.target, self.holding_input = np.zeros((modes, states)), np.zeros((modes, inputs))
        #: The state from which the bounds' sides are measured, and the middle of the disturbances' box.
        self.origin, self.w_centre = np.zeros(states), np.zeros(1)
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def possible(self) -> Array:
        """[mode, next mode]: whether the transition may have a positive probability."""
        return self.transitions.possible

    @property
    def has_equations(self) -> bool:
        """Whether `from_dynamics` made it. It then moves by `next_states`, and not by a blend of its rules."""
        return False

    @property
    def misread(self) -> list[PlantError]:
        """The errors that its text has today. Only the plant of a design in an earlier format can have any."""
        return [] if self.memberships is None else self.memberships.misread

    @property
    def read_as(self) -> int | None:
        """The earlier version of the format by whose rules its text is read and its model derived, if any."""
        return None if self.memberships is None else self.memberships.read_as

    @property
    def any_blend(self) -> bool:
        """Whether the weights of its rules may be any at all."""
        return self.memberships is None and not self.has_equations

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

    def centred(self, mode: int | None = None) -> "Plant":
        """The Takagi-Sugeno model as a plant given by matrices, in the distances from the target.

        Differential equations are taken by Euler's rule here. Modes that rest apart each have their own. Continuous
        matrices are sampled, so `replace` on the result takes sampled ones.
        """
        return self if self._continuous is None else self.derived()

    def linearised(self) -> tuple[Array, Array]:
        """A and B of each mode at its target."""
        return self.blend(self.at_origin())

    def next_states(self, x: Array, u: Array, mode: Array, w: Array | None) -> Array:
        """Of a plant that `has_equations`. The last axis is the run."""
        return self.period(x, u, mode, w)[0]

    def period(
        self, x: Array, u: Array, mode: Array, w: Array | None, rough: bool = False
    ) -> tuple[Array, Array | None]:
        """With them, if the plant moves between its samples, [2, bound, run] the least and the greatest Phi x.

        A `rough` answer is quicker, and has no bounds.
        """
        raise NotImplementedError

    def enclosed(self) -> "Plant":
        """A plant given by matrices that can take every step of this one, in the distances from the target."""
        return self

    @property
    def u_bound(self) -> Array:
        return np.minimum(-self.u_min, self.u_max)

    @property
    def u_bounds(self) -> Array:
        low, high = self.input_ranges - self.holding_input[np.arange(self.modes) % len(self.holding_input)]
        return np.minimum(-low, high)

    @property
    def input_ranges(self) -> Array:
        """[2, mode, input]. They differ only in a model of modes that need different holding inputs.

        Each mode then has the plant's bounds, counted from its own. `u_min` and `u_max` are what all of them share.
        """
        shared = np.repeat([[self.u_min], [self.u_max]], self.modes, axis=1)
        return shared if self._own_inputs is None else self._own_inputs

    @property
    def x_bound(self) -> Array:
        return np.minimum(-self.x_min, self.x_max)

    @property
    def uneven(self) -> bool:
        """Whether any bound differs between its two sides."""
        return bool((self.input_ranges[0] != -self.input_ranges[1]).any() or (self.x_min != -self.x_max).any())

    def half_spaces(self) -> Array:
        """The state bounds as rows with row (x - origin) <= 1: the upper ones, and then the lower ones."""
        return np.vstack([(self.Phi / side[:, None])[np.isfinite(side)] for side in (self.x_max, self.x_min)])

    def state_load(self, rows: Array) -> Array:
        """The ratio of each Phi x, [..., bound], to the bound on its side. It is above 1 beyond that bound."""
        return np.maximum(rows / self.x_max, rows / self.x_min)

    def breaks_bounds(self, x: Array) -> bool:
        """Whether any of these states [..., state] does."""
        rows = x @ self.Phi.T
        return bool(((rows > self.x_max) | (rows < self.x_min)).any())

    @property
    def pushed(self) -> bool:
        """Whether a disturbance can move the state."""
        return bool(len(self.candidate_modes.w_max))

    @property
    def noisy(self) -> bool:
        """Whether a measurement can differ from the state."""
        return self.x_error is not None and bool(self.x_error.any())

    @property
    def disturbed(self) -> bool:
        """Whether it is either, so that no controller can bring it to rest."""
        return self.pushed or self.noisy

    @property
    def hides_mode(self) -> bool:
        """Whether the controller's reading can differ from the mode."""
        return self.detector is not None and not np.array_equal(self.detector, np.eye(self.modes))

    @property
    def readings(self) -> int:
        """How many values the controller can be told for the mode."""
        return self.modes if self.detector is None else self.detector.shape[1]

    @property
    def told(self) -> str:
        """The word for what the controller is told."""
        return "reading" if self.hides_mode else "mode"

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

    def fields(self) -> dict[str, Any]:
        """The arguments that build this plant again. A lower bound that mirrors the upper one is left to do so."""
        lower = {"u_min": self.u_max, "x_min": self.x_max}
        mirrored = {name: None for name, upper in lower.items() if np.array_equal(getattr(self, name), -upper)}
        unstated = {"x0_error": None} if "x0_error" in self._left_out else {}
        return {name: getattr(self, name) for name in FIELDS} | mirrored | unstated

    def replace(self, **changes: Any) -> "Plant":
        """A copy with some fields changed. What followed from those, such as a default, follows from the new ones.

        A range that was even stays so. Continuous matrices are sampled again, and new ones need `dt` beside them.
        """
        for name in changes.keys() - set(ARGUMENTS):
            raise unknown("plant field", name, FIELDS)
        arguments = self._as_given(changes)
        arguments |= self._unsampled(changes) | _going_with(changes) | changes
        given_anew = changes.keys() & {"Phi", "x_min", "x_max"}
        with nullcontext() if given_anew else quiet(HalfSpaceWarning):  # it has been given
            return Plant(**arguments)

    def _as_given(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The fields, without those that were left to a default which these changes bear on."""
        changed = {name for name, value in changes.items() if value is not None}
        arguments = self.fields() | {name: None for name in self._left_out if changed & _DEFAULTS_FROM.get(name, set())}
        for lower, upper in (("u_min", "u_max"), ("x_min", "x_max")):
            if upper in self._left_out and np.isfinite(getattr(self, lower)).any():  # only the lower side was given
                arguments[lower] = getattr(self, lower)
        if np.isinf([self.u_min, self.u_max]).all():
            arguments["u_max"] = None
        if on_states := [changes[name] for name in ("Phi", "x_min", "x_max") if name in changed]:
            arguments |= self._all_rows(on_states, arguments)
        return arguments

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

    def derived(self, **attributes: Any) -> "Plant":
        """An unchecked copy with some attributes changed, for the models that designs are made on."""
        derived = copy.copy(self)
        vars(derived).update(attributes, _continuous=None, _left_out=[], _every_row=attributes.get("Phi", self.Phi))
        if "x0_error" in self._left_out:
            derived._left_out = ["x0_error"]
        return derived

    def with_input_ranges(self, ranges: Array | None) -> "Plant":
        """As a model with these `input_ranges`. None leaves each mode the range that all share."""
        return self if ranges is self._own_inputs else self.derived(_own_inputs=ranges)

    def at_origin(self) -> Array:
        """The blend of rules that linearises the plant; equal weights if it has no memberships."""
        if self.memberships is None:
            return np.full(self.rules, 1 / self.rules)
        return self.memberships(np.zeros(self.states))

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

    def disturbance_bounds(self) -> str:
        return f"with |w| <= {show(np.asarray(self.w_max))}"

    def model_notes(self) -> list[str]:
        """What a guarantee for this model does not reach."""
        if self.discretisation is None:
            return []
        return [
            f"The model is a discretisation, by {self.discretisation}. Any guarantee is for that model: not for the "
            "continuous plant, and not between the samples."
        ]

    def own_sides(self) -> Array:
        """[2, state]: how far the bounds on a state alone let it go below and above the origin, perhaps without end."""
        sides = np.full((2, self.states), np.inf)
        for row, *ends in zip(self.Phi, self.x_min, self.x_max):
            if len(used := np.flatnonzero(row)) == 1:
                sides[:, used[0]] = np.minimum(sides[:, used[0]], np.abs(np.sort(ends / row[used[0]])))
        return sides

    def own_bounds(self) -> Array:
        """[state]: the tighter of its `own_sides`."""
        return self.own_sides().min(axis=0)

    def broken_bounds(self, x: Array) -> str:
        """A sentence that names each state bound that x breaks, after a space; or nothing."""
        broken = []
        for row, low, high in zip(self.Phi, self.x_min, self.x_max):
            if (value := row @ x) < low or value > high:
                (used,) = np.nonzero(row)
                name, scale = (self._state_name(used[0]), row[used[0]]) if len(used) == 1 else (f"{show(row)} x", 1)
                found = abs(value / scale) if low == -high else value / scale
                low, high = sorted([low / scale, high / scale])
                broken.append(f"{_between(name, low, high, digits=6)} (it is {found:.6g})")
        return f" It breaks the state bound{'s' * (len(broken) > 1)} {' and '.join(broken)}." if broken else ""

    def _state_name(self, k: int) -> str:
        return f"x{k + 1}"

    def _labels(self, labels: Any) -> tuple[str, ...]:
        default = [f"x{k + 1}" for k in range(self.states)] + [f"u{k + 1}" for k in range(self.inputs)]
        labels = default if labels is None else labels
        texts = isinstance(labels, list | tuple) and all(isinstance(label, str) for label in labels)
        if not texts or len(labels) != len(default):
            raise PlantError(f"labels must be {len(default)} texts: one per state, then one per input.")
        return tuple(labels)

    def _check_memberships(self) -> tuple[str, ...]:
        """Sample the bounded states. A slight negative weight is a note, since the paper's arm has one."""
        if self.memberships is None:
            return ()
        if len(self.memberships) != self.rules:
            raise PlantError(f"memberships has {len(self.memberships)} entries, but A has {self.rules} rule(s).")
        x, rows = np.zeros((self.states, 1)), self.half_spaces()
        if len(self.Phi):
            share = np.random.default_rng(0).uniform(-1.2, 1.2, (len(self.Phi), 500)).clip(-1, 1)
            below, above = (np.where(np.isfinite(side), side / self.x_bound, 1) for side in (-self.x_min, self.x_max))
            x = np.linalg.pinv(self.Phi / self.x_bound[:, None]) @ (share * np.where(share.T < 0, below, above).T)
            x = np.column_stack([np.zeros(self.states), x / np.maximum((rows @ x).max(axis=0), 1)])
        defect = self.memberships.defect(x)
        if defect.max() <= TOLERANCE:
            return ()
        worst = 0 if defect[0] > TOLERANCE else int(defect.argmax())
        weights = self.memberships(x[:, worst])
        if not np.isfinite(weights).all():
            fault = "are undefined"
        else:
            fault = "do not sum to 1" if abs(weights.sum() - 1) > TOLERANCE else "go negative"
        found = f"memberships {fault} within the state bounds: {show(weights)} at x = {show(x[:, worst])}."
        remedy = "Correct them, or tighten x_max to where they hold."
        if terms := self.memberships.terms:
            found = max(terms, key=lambda term: term.excess(x[:, worst])).fault(x[:, worst], x, rows)
            remedy = "Each term must be finite and within its bounds: correct it, widen those, or tighten x_max."
        if fault != "go negative" or worst == 0 or defect[worst] > 0.01:
            raise PlantError(f"{found} {remedy}")
        return (f"{found if terms else f'The {found}'} Designs keep clear of such states.",)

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
        facts: list[list[Any]] = [
            ["size", self._size()],
            ["input bounds", self._input_bounds()],
            *(
                ["state bound", _between(f"{show(row)} x", *ends)]
                for row, *ends in zip(self.Phi, self.x_min, self.x_max)
            ),
            ["memberships", self.memberships or ("none: any blend" if self.rules > 1 else "one rule")],
            ["start", "none" if self.x0 is None else f"x0 = {show(self.x0)} in mode {self.mode0 + 1}"],
        ]
        facts += [] if self.w_max is None else [["disturbance bounds", show(self.w_max)]]
        facts += [] if self.x_error is None else [["measurement errors", show(self.x_error)]]
        if self.outputs is not None:
            noise, first = show(np.asarray(self.y_error)), show(np.asarray(self.x0_error))
            facts += [["outputs", f"{show_matrix(self.outputs)} x, to within {noise}"], ["first error", first]]
        chains = {"Transition probabilities": self.P}
        if not self.transitions.known:
            chains |= {"Their lowest values": self.transitions.low, "Their highest values": self.transitions.high}
        return [
            Table(f"Plant: {self.name}", [], facts, (*self.notes, *self.model_notes())),
            *(_by_mode(title, "from", "to", P) for title, P in chains.items()),
            *([] if self.detector is None else [_by_mode("The detector", "mode", "reading", self.detector)]),
        ]


def _going_with(changes: dict[str, Any]) -> dict[str, None]:
    """The fields that mean nothing once these changes have removed another."""
    removed = [name for name, value in changes.items() if value is None]
    return {idle: None for name in removed for idle in GOING_WITH.get(name, ())}


def _between(name: str, low: float, high: float, digits: int = 5) -> str:
    if low == -high:
        return f"|{name}| <= {high:.{digits}g}"
    lower, upper = (f"{end:.{digits}g}" if np.isfinite(end) else "" for end in (low, high))
    return " <= ".join(filter(None, [lower, name, upper]))


def _by_mode(title: str, rows: str, columns: str, M: Array) -> Table:
    header = [rows, *(f"{columns} {j + 1}" for j in range(M.shape[1]))]
    return Table(title, header, [[i + 1, *row] for i, row in enumerate(M)])


def plain_fields(plant: Plant) -> dict[str, Any]:
    """The fields as arrays, texts and numbers. Those that are not set, and callables, are left out."""
    if plant.has_equations:
        return plant.fields()
    fields = {**plant.fields(), "memberships": plant.memberships and plant.memberships.texts}
    return {name: value for name, value in fields.items() if value is not None and np.size(value)}
