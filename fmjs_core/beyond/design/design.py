"""What every design can do. A design is plain arrays: using one imports no cvxpy, online MPC aside."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, ClassVar, TypeVar

import numpy as np

from fmjs_core.algorithms.solution import CORNERS, EDGE, area, outline
from fmjs_core.arrays import Array, directions, show
from fmjs_core.errors import FmjsError, PlantError
from fmjs_core.model.system import convex
from fmjs_core.verifier import Check, require

from ..law import Law, Portable
from ..models.convex_sets import ConvexSet
from ..models.seen import as_seen
from ..plant.memberships import Memberships
from ..plant.plant import Plant, plain_fields
from ..simulation.risk import risk_tables
from ..successors import ByTheRules, Successors
from ..support.checks import integer, mode_index, real_array, vector
from ..support.tables import Displayable, Table
from .archive import save_design
from .controller import Controller
from .report import Report, with_scope
from .validity import Validity, validity
from .verifier import Cover

GUARANTEES = ("mean-square", "every-path")
PREMISES = ("unmatched", "matched")
DAMAGE = (np.linalg.LinAlgError, ArithmeticError)  # what arrays of the right shapes and the wrong values can raise


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Displayable, ABC):
    """A controller for a plant, with the certificate of what it guarantees. Modes count from 0.

    Make one with `synthesize` or `load_design`. In its methods, `x` has the shape (states,), and `mode` is a whole
    number; if the plant has a detector, it is the reading.

    Attributes
    ----------
    plant : Plant
    method, guarantee, premises : str
        As in `synthesize`.
    K : ndarray, shape (modes, controller rules, inputs, states)
        The terminal gains. The sign is u = K x, the opposite of python-control's.
    sector : ndarray, shape (corners, rules), or None
        The corners of a narrowed sector.
    final_scale : float or None
        Under a disturbance, the multiple of the region that runs end in.
    notes : tuple of str
        Where the design is not what the plant alone would suggest.

    Examples
    --------
    >>> design = fmjs.synthesize(fmjs.robot_arm())
    >>> design.K.shape, round(design.area(0), 1)
    ((4, 1, 1, 2), 90.6)
    >>> design.contains([1.5, -1.5], 0), design.in_terminal_set([1.5, -1.5], 0)
    (True, False)
    >>> design.verify().ok
    True
    """

    label: ClassVar[str]  # the method's name in tables and figures
    certified_part: ClassVar[str] = "region"  # what the inequalities are about, in notes
    uses_both_sides: ClassVar[bool] = False  # of uneven bounds; if not, the region is symmetric
    solves_online: ClassVar[bool] = False  # whether each step, and each point of the boundary, takes an SDP
    appendices: ClassVar[list[Callable[["Design"], list[Table]]]] = [risk_tables]  # to show with a design

    plant: Plant
    method: str
    guarantee: str
    premises: str
    K: Array  # terminal gains, u = K x: [mode, controller rule, input, state]
    controller_memberships: Memberships | None = None
    #: Blends of the rules, [corner, rule], whose hull holds the plant's weights on the region; None for the rules.
    sector: Array | None = None
    #: Under a disturbance, some input keeps this multiple of the region; of the cells, of their inner region.
    final_scale: float | None = None
    notes: tuple[str, ...] = ()

    @abstractmethod
    def levels(self, x: Array, mode: int) -> Array:
        """`level` at states [state, point]."""

    @abstractmethod
    def terminal_levels(self, x: Array, mode: int) -> Array:
        """The same for the terminal set."""

    @abstractmethod
    def law(self) -> Law:
        """The online step for many runs at once."""

    @abstractmethod
    def shrunk(self, factor: float) -> "Design":
        """The same design on its region times a factor below 1. Only a disturbance can spoil its certificate."""

    @abstractmethod
    def _sets(self, mode: int) -> list[ConvexSet]:
        """Sets whose union holds every state at which the certificate is used."""

    @abstractmethod
    def _cost_bound(self, x: Array, mode: int) -> float: ...

    @abstractmethod
    def _checks(self) -> list[Check]: ...

    @abstractmethod
    def _claims(self) -> tuple[str, str]:
        """What is guaranteed, and what is not."""

    @abstractmethod
    def _shape(self, mode: int, terminal: bool) -> Array:
        """W of an ellipsoid x' W^-1 x <= 1 shaped like the region, or like the terminal set."""

    @property
    def title(self) -> str:
        """The method, its guarantee and its premises."""
        return f"{self.label} ({self.guarantee}, {self.premises})"

    @cached_property
    def model(self) -> Plant:
        """The plant as the controller sees it. With a detector, the readings are its modes, and this design's."""
        return as_seen(self.plant)

    @cached_property
    def cover(self) -> Cover:
        """The weights on pairs of rules at which the inequalities are checked."""
        return Cover.of(self.model, self.K.shape[1], self.premises, self.sector)

    @cached_property
    def successors(self) -> Successors:
        """Where a step can lead, by which a controller tells whether its run goes on."""
        return ByTheRules(self.model, self.reach(np.eye(self.model.states)))

    def level(self, x: Any, mode: int) -> float:
        """The square of how far x is on its way to the boundary: 0 at the origin, 1 on the boundary."""
        return float(self.levels(*self._point(x, mode))[0])

    def contains(self, x: Any, mode: int) -> bool:
        """Whether x is in the feasible region of this mode. That may touch a state bound, but ends there exactly."""
        return self.level(x, mode) <= EDGE and not self.plant.broken_bounds(self._point(x, mode)[0][:, 0])

    def holds_start(self) -> bool:
        """Whether the region holds the plant's x0, under each reading that its first mode can give."""
        return self.plant.x0 is not None and all(self.contains(self.plant.x0, i) for i in self.model.first_modes)

    def notes_on_the_start(self) -> tuple[str, ...]:
        """One if the region misses the plant's x0, and none of the design's own says so."""
        if self.plant.x0 is None or any(re.search("holds? x0", note) for note in self.notes) or self.holds_start():
            return ()
        return (f"The region does not hold x0 = {show(self.plant.x0)}, so nothing is guaranteed from there.",)

    def start_cost_bound(self) -> float:
        """`cost_bound` at the plant's x0, under the worst of those readings."""
        return max(self.cost_bound(self.plant.x0, i) for i in self.model.first_modes)

    def in_terminal_set(self, x: Any, mode: int) -> bool:
        """Whether x is in the terminal set of this mode, where the gain K alone keeps the bounds."""
        return bool(self.terminal_levels(*self._point(x, mode))[0] <= EDGE)

    def final_level(self, x: Any, mode: int) -> float:
        """As `level`, for the set that runs end in. Without a disturbance that is the origin."""
        return float(self.final_levels(*self._point(x, mode))[0])

    def final_levels(self, x: Array, mode: int) -> Array:
        """`final_level` at states [state, point]."""
        return np.where(x.any(axis=0), np.inf, 0.0)

    def cost_bound(self, x: Any, mode: int) -> float:
        """A bound on the expected cost from x, in the sense that `verify()` states; inf outside the region."""
        return self._cost_bound(*self._point(x, mode))

    def controller(self, *, converge: bool = True) -> Controller:
        """A function ``u = control(x, mode)``. Make one per run: some methods remember the last step.

        With ``converge=False`` it is a filter that changes a `wanted` input only where the region requires it.
        """
        try:
            return Controller(self, converge=converge)
        except DAMAGE as error:
            raise PlantError(f"The design is damaged ({error}). See design.verify().") from None

    def filter(self) -> Law:
        """The law that takes wanted inputs. Only a guarantee on every path leaves it something to keep."""
        if self.guarantee != "every-path":
            raise PlantError("A wanted input or converge=False needs a design with guarantee='every-path'.")
        return self._filter()

    def _filter(self) -> Law:
        if not (law := self.law()).filters:
            raise PlantError(f"{self.label} has no filter for wanted inputs.")
        return law

    def alternatives(self) -> list["Design"]:
        """The same certificate with other built-in inputs, for `synthesize` to try."""
        return []

    def verify(self) -> Report:
        """Check the original inequalities in NumPy, and the memberships over the region by interval arithmetic.

        Returns
        -------
        Report
        """
        title, notes = f"{self.title} for {self.plant.name}", (*self.plant.model_notes(), *self.notes)
        if misfit := self.misfit():
            return Report(title, [Check("the arrays fit the plant", [misfit], np.array([-1.0]))], "", "", notes)
        try:
            checks, (guaranteed, not_guaranteed) = self._verified()
            if guaranteed and not self.solves_online:
                notes += self.notes_on_the_start()
        except (*DAMAGE, FmjsError) as error:
            checks = [Check("the arrays are well formed", [str(error)], np.array([-1.0]))]
            guaranteed = not_guaranteed = ""
        return Report(title, checks, guaranteed, not_guaranteed, notes, self.plant.told)

    def _verified(self) -> tuple[list[Check], tuple[str, str]]:
        """The checks, and the claims. A design whose inequalities fail claims nothing."""
        checks = self.inequalities()
        if not all(check.ok for check in checks):
            return checks, ("", "")
        guaranteed, not_guaranteed = with_scope(self.plant, *self._claims())
        if self.guarantee == "every-path" and not self.solves_online:
            not_guaranteed += " Convergence, if the controller is made with converge=False."
        if (found := self.validity(checks)) is None:
            return checks, (guaranteed, not_guaranteed)
        return [*checks, found.check], (found.qualified(guaranteed), not_guaranteed)

    def inequalities(self) -> list[Check]:
        """The part of `verify()` that takes the memberships on trust."""
        with np.errstate(all="ignore"):
            return self._checks()

    def validity(self, inequalities: list[Check]) -> Validity | None:
        """The other part: whether the memberships are within what those inequalities cover."""
        return self.validity_on([self._sets(i) for i in range(self.model.modes)], inequalities)

    def validity_on(
        self, region: list[list[ConvexSet]], inequalities: list[Check], proving: bool = True
    ) -> Validity | None:
        """`validity` on other sets, by mode."""
        blind_filter = self.guarantee == "every-path" and self.premises == "unmatched"
        return validity(self.model, self.sector, region, inequalities, proving, blind_filter)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file for `load_design`; or, if `path` ends in .mat, an export for MATLAB."""
        save_design(self, path)

    @property
    def format_version(self) -> int:
        """The lowest that can hold this design."""
        return 3 if self.plant.uneven or self.plant.x_error is not None else 2

    def stored_fields(self, readable: bool = False) -> dict[str, Any]:
        """What `save` writes, as arrays and plain values. The `readable` ones are for MATLAB, and are never loaded."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        texts = self.controller_memberships and self.controller_memberships.texts
        return own | {"plant": plain_fields(self.plant), "controller_memberships": texts}

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        """States [point, state] spread over the boundary of the region, or of the terminal set.

        Returns
        -------
        ndarray, shape (points, states)
        """
        mode = self._mode(mode)
        rays = directions(integer("points", points, 1), self.model.states).T
        return self._stretch(np.linalg.cholesky(self._shape(mode, terminal)) @ rays, mode, terminal).T

    def outline(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> Array:
        """A polygon [point, 2] inscribed in the projection of the set on a pair of states.

        Parameters
        ----------
        mode : int
        pair : (int, int)
            The states, counted from 0.
        terminal : bool
            Of the terminal set, and not of the region.

        Returns
        -------
        ndarray, shape (points, 2)
        """
        mode, plane = self._mode(mode), self._plane(pair)
        levels = partial(self.terminal_levels if terminal else self.levels, mode=mode)
        return outline(levels, self._shape(mode, terminal), plane, self._corners(terminal))

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        """The area of `outline`. With one state, the length of the interval."""
        if self.model.states == 1:
            return float(np.ptp(self.interval(mode, terminal)))
        return area(self.outline(mode, pair, terminal))

    def interval(self, mode: int, terminal: bool = False) -> Array:
        """With one state, the two ends of the region or of the terminal set."""
        mode = self._mode(mode)
        return self._stretch(np.sqrt(self._shape(mode, terminal)) * [[-1, 1]], mode, terminal)[0]

    def extent(self, mode: int) -> Array:
        """How far the region reaches along each state."""
        W = self._shape(self._mode(mode), False)
        return np.diag(self._stretch(W, mode, False)).copy()

    def size(self) -> float:
        """For comparing designs: the logarithm of the region's volume, averaged over the modes."""
        n = self.model.states
        ball = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)
        return ball + float(np.linalg.slogdet(self.ellipsoids())[1].mean() / 2)

    def ellipsoids(self) -> Array:
        """[mode, state, state]: W of an ellipsoid x' W^-1 x <= 1 that is the region, or is shaped like it."""
        return np.array([self._shape(i, False) for i in range(self.model.modes)])

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over all modes' regions, for each row."""
        return np.max([each.reach(rows) for i in range(self.model.modes) for each in self._sets(i)], axis=0)

    def edge(self, mode: int) -> Array:
        """States [point, state] of the region, among them its vertices and its extremes."""
        points = np.vstack([each.edge() for each in self._sets(mode)])
        return points / np.sqrt(np.maximum(self.levels(points.T, mode), 1))[:, None]

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        """The controller's memberships [rule, point] at states [state, point]; `theta` is the plant's."""
        if self.premises == "unmatched" or self.model.rules == 1:
            given = self.controller_memberships
            return convex(np.ones((self.K.shape[1], x.shape[1])) if given is None else given(x))
        if theta is not None:
            return convex(theta)
        if self.model.memberships is None:
            raise PlantError(
                "This design has matched premises and its plant has no memberships, "
                "so the controller needs their values: control(x, mode, theta)."
            )
        return convex(self.model.memberships(x))

    def by_mode(self, pair: tuple[int, int] = (0, 1)) -> Table:
        """The gains and the areas of each mode."""
        plant, modes = self.model, range(self.model.modes)
        size = {1: "length", 2: "area"}.get(plant.states, f"area in (x{pair[0] + 1}, x{pair[1] + 1})")
        columns = [self.plant.told, "gain K" + ", by controller rule" * (self.K.shape[1] > 1), f"terminal {size}"]
        gains = ["; ".join(" ".join(map(show, K)) for K in self.K[i]) for i in modes]
        rows = [[i + 1, gains[i], self.area(i, pair, terminal=True)] for i in modes]
        if not self.solves_online:
            columns, rows = [*columns, f"region {size}"], [[*rows[i], self.area(i, pair)] for i in modes]
        return Table(f"{self.title} for {plant.name}", columns, rows)

    def overview(self) -> Table:
        """`by_mode`, with where the start is, and the notes."""
        plant, start = self.plant, []
        if plant.x0 is not None:
            bound = self.start_cost_bound()
            where = f"inside the region, with the cost bound {bound:.4g}" if bound < np.inf else "outside the region"
            if bound < np.inf and self.guarantee == "mean-square":
                where += " for the prediction"
            start = [f"x0 = {show(plant.x0)} in mode {plant.mode0 + 1} is {where}."]
        return replace(self.by_mode(), notes=[*start, *self.notes])

    def tables(self) -> list[Table]:
        return [self.overview(), *(table for appendix in self.appendices for table in appendix(self))]

    def portable(self) -> Portable | None:
        """The law for the exporters, or None if it cannot run without Python."""
        return None

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape that each array must have, which a file is checked against."""
        plant, given = self.model, self.controller_memberships
        rules = plant.rules if self.premises == "matched" else len(given) if given else min(length(self.K, 1), 256)
        return {"K": (plant.modes, rules, plant.inputs, plant.states), "sector": (plant.rules, plant.rules)}

    def misfit(self) -> str | None:
        """A sentence on the first array that does not have its shape, if any."""
        for name, shape in self.shapes().items():
            if (value := getattr(self, name)) is not None and np.shape(value) != shape:
                return f"{name} must have shape {shape}, found {np.shape(value)}."
        return None

    def _corners(self, terminal: bool) -> int:
        return CORNERS

    def _stretch(self, rays: Array, mode: int, terminal: bool) -> Array:
        return rays / np.sqrt((self.terminal_levels if terminal else self.levels)(rays, mode))

    def _mode(self, mode: int) -> int:
        return mode_index(self.plant.told, mode, self.model.modes)

    def _point(self, x: Any, mode: int) -> tuple[Array, int]:
        return vector("x", x, self.model.states)[:, None], self._mode(mode)

    def _plane(self, pair: tuple[int, int]) -> list[int]:
        plane = [integer("pair (counted from 0)", k, 0, self.model.states - 1) for k in real_array("pair", pair).flat]
        if len(plane) != 2 or plane[0] == plane[1]:
            raise PlantError(f"pair must be two different states, found {pair}.")
        return plane


def length(array: Any, axis: int) -> int:
    """Of an axis whose length a design may choose; 1 if a damaged array lacks it."""
    shape = np.shape(array)
    return max(shape[axis], 1) if len(shape) > axis else 1


D = TypeVar("D", bound=Design)


def accepted(design: D) -> D:
    """`design`, if its inequalities hold. `synthesize` sees to its memberships."""
    require(design.inequalities())
    return design
