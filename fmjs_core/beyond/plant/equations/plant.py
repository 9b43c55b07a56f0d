"""A plant as its user writes it: equations, bounds and a target, all in the user's own names and coordinates."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas import syntax
from ...formulas.listed import lines, named
from ...support.checks import choice, mode_index, suggests_keywords, unknown, vector
from ...support.tables import Table
from .. import fields, outputs as measurements
from ..bounded import StateBounds
from ..fields import period
from ..plant import Period, Plant
from ..transitions import without_rates
from . import changes, display
from .derivation import KEYS, Derivation
from .flow import Flow
from .misplaced import misplaced_keys
from .rules import Rules
from .scales import working_sizes
from .secants import TooManyTerms, WithoutARange
from .system import System
from .terms import side_by_side

CHAIN = ("P", "P_min", "P_max", "P_vertices")
#: The keys that mean what they do for any plant.
SHARED = (*CHAIN, "detector", "x_error", "y_error", "x0_error", "S", "R", "x0", "mode0", "name", "labels")
ARGUMENTS = (*KEYS, "sampling", "rates", "units", "outputs", *SHARED)


@suggests_keywords
def from_dynamics(
    equations: Any,
    inputs: Any,
    *,
    parameters: Any = None,
    bounds: Any = None,
    target: Any = None,
    disturbances: Any = None,
    dt: float | None = None,
    sampling: str = "exact",
    x_error: Any = None,
    P: Any = None,
    rates: Any = None,
    S: Any = None,
    R: Any = None,
    x0: Any = None,
    mode0: int = 0,
    name: str = "plant",
    labels: Any = None,
    P_min: Any = None,
    P_max: Any = None,
    P_vertices: Any = None,
    detector: Any = None,
    units: Any = None,
    outputs: Any = None,
    y_error: Any = None,
    x0_error: Any = None,
) -> Plant:
    """A plant from its own equations. Its equilibrium is solved for, and its Takagi-Sugeno model is derived.

    Every state and input that you give or get is in the coordinates of the equations.

    Parameters
    ----------
    equations : list of str
        ``x' = ...`` is continuous, ``x+ = ...`` is discrete, and ``name = ...`` is an intermediate. The states are in
        the order of their equations. The text is parsed, never executed.
    inputs, disturbances : list of str
        Their names. They may enter in any way. A disturbance needs bounds.
    parameters : dict
        A number for each name, or a list with one per mode.
    bounds : list of str
        Linear inequalities, such as ``"0 <= x <= 2"`` or ``"abs(u) <= 5"``. Each is on states, on one input or on one
        disturbance. An input that enters nonlinearly needs a bound on each side. A state needs none.
    target : dict
        Values for some states or inputs, as numbers or constant expressions. The rest is solved for, within the bounds.
        The default is all states at 0.
    dt : float
        The sampling period, which differential equations need.
    sampling : str
        "exact": guarantees and simulations are for the differential equations themselves, with the input and the mode
        held over each period. Or "euler": they are for Euler's model.
    x_error : array_like, shape (states,)
        The controller is given each state to within this, and the bounds hold for the true state.
    outputs : list of str
        What is measured, if not the whole state: linear expressions in the states, or a matrix [output, state].
    y_error, x0_error : array_like
        The most that each output and each state of the first estimate can be off by.
    units : dict
        For the axes of plots, as in ``{"T": "K", "dt": "min"}``. They change no number. Time is in seconds by default.
    P, rates, S, R, x0, mode0, name, labels, P_min, P_max, P_vertices, detector
        As for `Plant`. S and R weigh the distance from the target, and the labels default to the names.

    Returns
    -------
    Plant
        With `target` [mode, state] and `holding_input` [mode, input].

    Examples
    --------
    >>> tank = fmjs.from_dynamics(
    ...     ["level' = inflow - 0.5 * sqrt(level)"],
    ...     inputs=["inflow"],
    ...     bounds=["1 <= level <= 9", "0 <= inflow <= 2"],
    ...     target={"level": 4},
    ...     dt=0.1,
    ... )
    >>> tank.holding_input
    array([[1.]])
    """
    return EquationPlant(dict(locals()))


class Matrices(NamedTuple):
    """The rules of some modes that rest at one state, as a plant in the distances from there."""

    rules: Rules
    any_blend: bool
    plant: Plant


class EquationPlant(Plant):
    """Its bounds, its start and its steps are in the user's coordinates.

    Its A, B and E are the derived rules, which act on the distances from the target. `rule_weights` blends them. With
    exact sampling each rule is held over a period by itself, so they serve for analysis, and not for proofs.
    """

    KEYS = (*ARGUMENTS, *changes.NUMERIC_BOUNDS)

    def __init__(self, given: dict[str, Any], derivation: Derivation | None = None, **saved: Any) -> None:
        """What a design has `saved` of its plant goes to the `Derivation`."""
        self._misplaced = misplaced_keys(given, self.KEYS)
        if self._misplaced and saved.get("read_as") is None:
            raise self._misplaced[0]
        self._source = source = _tidied(given)
        self._rates = changes.plain(given.get("rates"))  # of which the source has only P
        self._read_the_chain(*map(source.get, CHAIN))
        if derivation is None or derivation.system.modes != self.modes:
            derivation = Derivation(source, self.modes, **saved)
        self.derivation, system = derivation, derivation.system
        self.states, self.inputs = n, m = system.states, system.inputs
        self.exact = system.continuous and source["sampling"] == "exact"
        self.flow = derivation.flow(self.exact, list(range(self.modes)))
        self.memberships, self.notes = None, ()

        self.target, self.holding_input, disturbances = np.split(derivation.points, [n, n + m], axis=1)
        centre = derivation.points.mean(axis=0) if derivation.apart else derivation.points[0]
        self.origin = centre[:n]
        self.Phi, self.x_min, self.x_max = derivation.bounds.on_states(n)
        self.joint = derivation.bounds.joint(n, m)
        self._from_the_origin = StateBounds(*fields.state_bounds(*derivation.bounds.about(centre).on_states(n), n))
        of_inputs, of_disturbances = np.split(derivation.bounds.box()[:, n:], [m], axis=1)
        self.u_min, self.u_max = of_inputs
        if disturbances.size:
            self.w_centre, self.w_max = disturbances[0], np.ptp(of_disturbances, axis=0) / 2
        else:
            self.w_centre, self.w_max = np.zeros(1), None

        outputs = _output_rows(system, source.get("outputs"))
        self._read_the_weights(source.get("S"), source.get("R"))
        self._read_what_is_measured(
            source.get("detector"), source.get("x_error"), outputs, source.get("y_error"), source.get("x0_error")
        )
        self._read_the_start(source.get("x0"), source["mode0"])
        discretisation = None if self.exact else self._eulers_rule()
        self._read_the_texts(source.get("name", "plant"), source.get("labels"), discretisation)
        self.dt, self._units = source.get("dt"), _units(source.get("units", {}), system.names)
        self._lock_the_arrays()
        self._left_out = []
        self._by_matrices: dict[tuple[bool, float], list[Matrices]] = {}
        self.derived: dict[Any, Any] = {}  # the models that have been made of it, which are dear to make
        if self.hides_mode and np.ptp(derivation.points, axis=0).any():
            raise PlantError(
                "Behind a detector, all modes must have the same target and the same holding input, since the "
                f"controller cannot tell which to use. {display.equilibria(self.derivation)}"
            )

    # What follows from the rules is derived when it is first asked for.

    @cached_property
    def A(self) -> Array:  # type: ignore[override]
        return self._steps[..., : self.states]

    @cached_property
    def B(self) -> Array:  # type: ignore[override]
        return self._steps[..., self.states : self.states + self.inputs]

    @cached_property
    def E(self) -> Array | None:  # type: ignore[override]
        return None if self.w_max is None else self._steps[..., self.states + self.inputs :]

    @cached_property
    def rules(self) -> int:  # type: ignore[override]
        return int(self._by_euler.shape[1])

    @cached_property
    def _steps(self) -> Array:
        steps = self.flow.held(self._by_euler)
        steps.flags.writeable = False
        return steps

    @cached_property
    def _by_euler(self) -> Array:
        """[mode, rule, state, variable]."""
        corners = [side_by_side(each.matrices()) for each in self.derivation.terms]
        count = max(own.shape[1] for own in corners)
        return np.vstack([own[:, np.arange(count) % own.shape[1]] for own in corners])

    @property
    def pushed(self) -> bool:
        return self.derivation.system.is_pushed

    def by_matrices(self, any_blend: bool = False, share: float = 1.0) -> list[Matrices]:
        """One for all modes; or one for each, if they rest apart. `Rules` explains the arguments."""
        any_blend = (any_blend or self.hides_mode) and any(each.unknown for each in self.derivation.terms)
        if (any_blend, share) not in self._by_matrices:
            self._by_matrices[any_blend, share] = [
                Matrices(rules, any_blend, rules.plant(any_blend, **self.in_distances(list(rules.points))))
                for rules in self.derivation.narrowed(share, any_blend)
            ]
        return self._by_matrices[any_blend, share]

    @property
    def needs_enclosing(self) -> bool:
        """Whether its steps must be enclosed, since the derived rules alone do not say where one goes."""
        return self.exact or self.noisy

    def flows(self) -> list[Flow]:
        """As `by_matrices`."""
        return [self.derivation.flow(self.exact, group) for group in self.derivation.groups]

    @cached_property
    def has_rules(self) -> bool:
        """Whether its nonlinear terms are few enough, and have the ranges that rules need."""
        try:
            return bool(self.derivation.terms)
        except (TooManyTerms, WithoutARange):
            return False

    def centred(self, mode: int | None = None) -> Plant:
        if self.derivation.apart and mode is None:
            raise PlantError("The modes rest at different states, so no one plant is centred on them all.")
        return self.by_matrices(any_blend=True)[
            mode_index("mode", mode, self.modes) if self.derivation.apart else 0
        ].plant

    def rule_weights(self, x: Any, u: Any, mode: int, w: Any = None) -> Array:
        """The blend of A, B and E that equals the equations at this state, input and disturbance."""
        mode, variables = mode_index("mode", mode, self.modes), self._variables(*self._columns(x, u, w))
        rules = self.derivation.rules[mode if self.derivation.apart else 0]
        weights = rules.terms.weights(variables - self.derivation.points[mode, :, None], rules.bounds.units())[:, 0]
        return np.pad(weights, (0, self.rules - len(weights)))

    def steps_at_the_target(self) -> Array:
        """[mode, state, variable], without any rules. At a kink, they have the mean of its two slopes."""
        return self.flow.held(np.nan_to_num(self.derivation.slopes_at_the_target().middle, posinf=0, neginf=0))

    @cached_property
    def sizes(self) -> Array:
        """[state and input]: see `scales`."""
        steps = self.steps_at_the_target()[self.mode0, :, : self.states + self.inputs]
        return working_sizes(self.derivation, steps, None if self.x0 is None else self.x0 - self.target[self.mode0])

    def linearised(self) -> tuple[Array, Array]:
        if not self.has_rules:
            step = self.steps_at_the_target()
            return step[..., : self.states], step[..., self.states : self.states + self.inputs]
        theta = [self.rule_weights(self.target[i], self.holding_input[i], i) for i in range(self.modes)]
        step = self.flow.held(np.einsum("ih,ihab->iab", theta, self._by_euler))
        return step[..., : self.states], step[..., self.states : self.states + self.inputs]

    def step(self, x: Any, u: Any, mode: int, theta: Any = None, w: Any = None) -> Array:
        """The next state, by the equations themselves."""
        if theta is not None:
            raise PlantError("theta cannot be given: the plant's equations decide it.")
        x, u, w = self._columns(x, u, w)
        return self.period(x, u, np.array([mode_index("mode", mode, self.modes)]), w).x[:, 0]

    def period(
        self, x: Array, u: Array, mode: Array, w: Array | None, theta: Array | None = None, rough: bool = False
    ) -> Period:
        """If the equations have no disturbance, w is added to the state."""
        variables, extremes = self._variables(x, u, w), None
        if self.exact:
            following, extremes = self.flow.period(variables, mode, rough)
        else:
            following = self.derivation.system.next_states(variables, mode)
        if w is not None and self.w_max is None:
            following = following + w
        return Period(following, extremes)

    def while_held(self, x: Array, following: Array) -> Array:
        return np.where(self.flow.flows[:, None], following, x)

    def check_a_rig(self, rig: Plant) -> None:
        self._check_the_sizes_of(rig)

    def where_it_rests(self) -> str:
        return display.equilibria(self.derivation)

    def model_notes(self) -> list[str]:
        sampling = [display.ASSUMED.format(dt=self.derivation.system.dt)] if self.exact else super().model_notes()
        return [*sampling, *self.derivation.notes]

    @property
    def has_equations(self) -> bool:
        return True

    @property
    def any_blend(self) -> bool:
        return False

    @property
    def has_known_steps(self) -> bool:
        return not (self.disturbed or self.rests_apart)

    @property
    def parameters(self) -> dict[str, list[float]]:
        return self.derivation.system.parameters

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.derivation.system.names[: self.states + self.inputs])

    @property
    def misread(self) -> list[PlantError]:
        return [*self._misplaced, *self.derivation.system.doubts.found]

    @property
    def read_as(self) -> int | None:
        if self.derivation.of_format3:
            return 3
        return 4 if self.misread else None

    @property
    def axis_labels(self) -> tuple[str, ...]:
        """Labels that were given are taken as they are."""
        units = {} if "labels" in self._source else self._units
        return tuple(f"{name} ({units[name]})" if units.get(name) else name for name in self.labels)

    @property
    def time_unit(self) -> str:
        return self._units.get("dt", "s")

    @property
    def u_bound(self) -> Array:
        return np.minimum(self.holding_input - self.u_min, self.u_max - self.holding_input).min(axis=0)

    @property
    def bounds_from_the_origin(self) -> StateBounds:
        return self._from_the_origin

    def state_load(self, rows: Array) -> Array:
        load = self._from_the_origin.load(rows - self.Phi @ self.origin)
        return np.where((rows > self.x_max) | (rows < self.x_min), np.maximum(load, np.nextafter(1, 2)), load)

    def fields(self) -> dict[str, Any]:
        return copy.deepcopy(self._source)

    def plain_fields(self) -> dict[str, Any]:
        return self.fields()

    def saved_beside_it(self) -> dict[str, Any]:
        return {"equilibria": self.derivation.points}

    def replace(self, **given: Any) -> Plant:
        """A copy with some keys changed. It takes numeric bounds too, and some of the `parameters` alone."""
        for key in given.keys() - set(self.KEYS):
            raise unknown("key of a plant with equations", key, self.KEYS)
        as_given = self._source if self._rates is None else self._source | {"P": None, "rates": self._rates}
        source = changes.changed(as_given, self.derivation, given)
        same = all(repr(source.get(key)) == repr(self._source.get(key)) for key in KEYS)
        return EquationPlant(source, self.derivation if same and not self.derivation.outdated else None)

    def tables(self) -> list[Table]:
        return [*self._summary(), display.without_a_model(self.derivation) or display.terms_table(self.derivation)]

    def _repr_html_(self) -> str:
        missing = display.without_a_model(self.derivation)
        model = display.model_html(self.derivation, self.exact) if missing is None else missing.html()
        return "\n".join([*(table.html() for table in self._summary()), model])

    def _summary(self) -> list[Table]:
        facts = [["size", self._size()], *display.facts(self._source), self._fact_of_the_start()]
        overview = Table(f"Plant: {self.name}", [], facts + self._facts_of_what_is_measured(), self.model_notes())
        return [overview, display.target_table(self.derivation), *self._chain_tables()]

    def _size(self) -> str:
        has_rules = display.without_a_model(self.derivation) is None
        return super()._size() if has_rules else f"{self.modes} mode(s), {self.states} state(s), {self.inputs} input(s)"

    def _eulers_rule(self) -> str | None:
        system = self.derivation.system
        return f"Euler's rule at {system.dt:g}" if system.continuous else None

    def _columns(self, x: Any, u: Any, w: Any) -> tuple[Array, Array, Array | None]:
        w = None if w is None else vector("w", w, self.disturbances)[:, None]
        return vector("x", x, self.states)[:, None], vector("u", u, self.inputs)[:, None], w

    def _variables(self, x: Array, u: Array, w: Array | None) -> Array:
        if self.w_max is None:
            return np.vstack([x, u])
        return np.vstack([x, u, np.repeat(self.w_centre[:, None], x.shape[1], axis=1) if w is None else w])

    def in_distances(self, modes: list[int]) -> dict[str, Any]:
        """The fields that a plant for these modes has besides its matrices and its bounds."""
        moved = np.asarray(self.derivation.points[modes].any(axis=0))
        fields = {"S": self.S[modes], "R": self.R[modes], "name": self.name}
        fields |= {"labels": [f"Δ{label}" if shifted else label for shifted, label in zip(moved, self.labels)]}
        fields |= {"x0": None if self.x0 is None else self.x0 - self.target[modes[0]]}
        fields |= {"discretisation": self._eulers_rule(), "x_error": self.x_error}
        fields |= {key: getattr(self, key) for key in measurements.KEYS}
        whole = {key: getattr(self, key) for key in (*CHAIN, "detector", "mode0")}
        return fields if self.derivation.apart else fields | whole


def _output_rows(system: System, given: Any) -> Any:
    if not measurements.are_texts(given):
        return given
    nodes = [syntax.expression(f"outputs[{k}]", text, system.doubts) for k, text in enumerate(lines("outputs", given))]
    for node in (node for node in nodes if len({system.tree(node, i) for i in range(system.modes)}) > 1):
        raise node.place.error("An output must be the same in every mode.")
    return measurements.rows_of([system.tree(node, 0) for node in nodes], system.states, len(system.names))


def _units(given: dict[str, Any], names: Sequence[str]) -> dict[str, str]:
    for name, unit in given.items():
        if name not in (*names, "dt"):
            raise unknown("name in units", name, (*names, "dt"))
        if not isinstance(unit, str):
            raise PlantError(f"The unit of {name} must be text, found {repr(unit)[:60]}.")
    return given


def _tidied(given: dict[str, Any]) -> dict[str, Any]:
    """The keys that are set, as plain values of their own, with P in place of any rates."""
    for key in (key for key in ("equations", "inputs") if given.get(key) is None):
        raise PlantError(f"{key} is missing.")
    source = {key: value for key, value in without_rates(given, given.get("dt")).items() if value is not None}
    source["sampling"] = choice("sampling", source.get("sampling", "exact"), ["exact", "euler"])
    source.setdefault("mode0", 0)
    readers: dict[str, Any] = dict.fromkeys(("equations", "inputs", "disturbances", "bounds"), lines)
    readers |= {"parameters": named, "target": named, "units": named, "dt": lambda _, dt: period(dt)}
    return {key: changes.plain(readers[key](key, value) if key in readers else value) for key, value in source.items()}
