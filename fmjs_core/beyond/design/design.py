"""The one public design. It checks a user's arguments, and asks the certificate that it holds."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from inspect import ismethod
from os import PathLike
from typing import Any, ClassVar

import numpy as np

from fmjs_core.algorithms.solution import EDGE
from fmjs_core.arrays import Array, show
from fmjs_core.errors import FmjsError, NoPlanError, PlantError
from fmjs_core.verifier import Check, require

from ..plant.memberships import Memberships
from ..plant.plant import Plant
from ..proof.certificate import SHARED, TRAITS, Certificate, shared_fields
from ..proof.law import Law
from ..proof.own_law import AskingTheRegion
from ..proof.region import Region
from ..proof.symbols import Symbol, as_equations
from ..simulation.risk import risk_tables
from ..support.checks import integer, mode_index, real_array, unknown, vector
from ..support.tables import Displayable, Table
from .controller import Controller
from .report import Report
from .saving import by_key, save_design

GUARANTEES = ("mean-square", "every-path")
PREMISES = ("unmatched", "matched")
MOST_POINTS = 10**7  # of a boundary
DAMAGE = (np.linalg.LinAlgError, ArithmeticError)  # what arrays of the right shapes and the wrong values can raise


@dataclass(frozen=True, kw_only=True, eq=False, repr=False, init=False)
class Design(Displayable):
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
    certificate : Certificate
        The proof. The design shows its arrays as its own, as in ``design.P_region``.
    notes : tuple of str
        Where the design is not what the plant alone would suggest.

    Examples
    --------
    >>> design = fmjs.synthesize(fmjs.robot_arm(), "dpo")
    >>> design.K.shape, round(design.area(0), 1)
    ((4, 1, 1, 2), 90.6)
    >>> design.contains([1.5, -1.5], 0), design.in_terminal_set([1.5, -1.5], 0)
    (True, False)
    >>> design.verify().ok
    True
    """

    label: ClassVar[str]  # these four are its certificate's
    certified_part: ClassVar[str] = "region"
    uses_both_sides: ClassVar[bool] = False
    solves_online: ClassVar[bool] = False

    plant: Plant
    method: str
    guarantee: str
    premises: str
    K: Array
    controller_memberships: Memberships | None = None
    sector: Array | None = None
    final_scale: float | None = None
    notes: tuple[str, ...] = ()
    certificate: Certificate

    def __init__(
        self,
        *,
        plant: Plant,
        method: str,
        guarantee: str,
        premises: str,
        K: Array,
        controller_memberships: Memberships | None = None,
        sector: Array | None = None,
        final_scale: float | None = None,
        notes: tuple[str, ...] = (),
        certificate: Certificate,
        **arrays: Any,
    ) -> None:
        """The certificate takes whatever differs from it, so that `dataclasses.replace` can change any array."""
        stated = dict(zip(SHARED, (plant, method, guarantee, premises, K, controller_memberships, sector, final_scale)))
        arrays |= {name: value for name, value in stated.items() if value is not getattr(certificate, name)}
        certificate = certificate.changed(**arrays) if arrays else certificate
        traits = {name: getattr(certificate, name) for name in TRAITS}
        vars(self).update(stated, **traits, notes=notes, certificate=certificate)

    def __init_subclass__(cls) -> None:
        raise TypeError("A method of your own is a subclass of Certificate or QuadraticCertificate, not of Design.")

    @staticmethod
    def holding(certificate: Certificate, notes: tuple[str, ...] = ()) -> "Design":
        """The design that this certificate is the proof of. It is not verified here."""
        return Design(**shared_fields(certificate), notes=notes, certificate=certificate)

    def __getattr__(self, name: str) -> Any:
        """What only one kind of certificate has. A method that gives another certificate gives its design."""
        for holder in () if name.startswith("_") else self._holders():
            if hasattr(holder, name):
                return self._giving_designs(found) if ismethod(found := getattr(holder, name)) else found
        raise AttributeError(f"This design has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        held = (name for holder in self._holders() for name in dir(holder) if not name.startswith("_"))
        return sorted({*super().__dir__(), *held})

    # The region.

    def levels(self, x: Array, mode: int) -> Array:
        """`level` at states [state, point]."""
        return self._set(mode).levels(x)

    def terminal_levels(self, x: Array, mode: int) -> Array:
        """The same for the terminal set."""
        return self._set(mode, terminal=True).levels(x)

    def final_levels(self, x: Array, mode: int) -> Array:
        """`final_level` at states [state, point]."""
        return self.certificate.final_levels(x, mode)

    def level(self, x: Any, mode: int) -> float:
        """The square of how far x is on its way to the boundary: 0 at the origin, 1 on the boundary."""
        return float(self.levels(*self._point(x, mode))[0])

    def contains(self, x: Any, mode: int) -> bool:
        """Whether x is in the feasible region of this mode. That may touch a state bound, but ends there exactly."""
        return self.certificate.contains(*self.certificate.point(x, mode))

    def in_terminal_set(self, x: Any, mode: int) -> bool:
        """Whether x is in the terminal set of this mode, where the gain K alone keeps the bounds."""
        return bool(self.terminal_levels(*self._point(x, mode))[0] <= EDGE)

    def final_level(self, x: Any, mode: int) -> float:
        """As `level`, for the set that runs end in. Without a disturbance that is the origin."""
        return float(self.final_levels(*self._point(x, mode))[0])

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        """States [point, state] spread over the boundary of the region, or of the terminal set.

        Returns
        -------
        ndarray, shape (points, states)
        """
        return self._set(mode, terminal).boundary(integer("points", points, 1, MOST_POINTS))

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
        return self._set(mode, terminal).outline(self._plane(pair))

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        """The area of `outline`. With one state, the length of the interval."""
        return self._set(mode, terminal).area([0] if self.model.states == 1 else self._plane(pair))

    def volume(self, mode: int, terminal: bool = False) -> float:
        """Of the region in all the states, or of the terminal set. With more than two, `area` is only a projection's.

        It is exact for an ellipsoid or a polytope, and counted for cells. Otherwise it is estimated along seeded rays.
        """
        return self._set(mode, terminal).volume()

    def interval(self, mode: int, terminal: bool = False) -> Array:
        """With one state, the two ends of the region or of the terminal set."""
        return self._set(mode, terminal).interval()

    def extent(self, mode: int) -> Array:
        """How far the region reaches along each state."""
        return self._set(mode).extent()

    def edge(self, mode: int) -> Array:
        """States [point, state] of the region, among them its vertices and its extremes."""
        return self._set(mode).edge()

    def size(self) -> float:
        """For comparing designs: the logarithm of the region's volume, averaged over the modes."""
        return self.certificate.size()

    def ellipsoids(self) -> Array:
        """[mode, state, state]: W of an ellipsoid x' W^-1 x <= 1 that is the region, or is shaped like it."""
        return np.array([self._set(i).shape() for i in range(self.model.modes)])

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row x) over all modes' regions, for each row."""
        return self.certificate.reach(rows)

    def holds_start(self) -> bool:
        """Whether the region holds the plant's x0, under each reading that its first mode can give."""
        return self.plant.x0 is not None and all(self.contains(self.plant.x0, i) for i in self.model.first_modes)

    def notes_on_the_start(self) -> tuple[str, ...]:
        """One if the region misses the plant's x0, and none of the design's own says so."""
        if self.plant.x0 is None or any(re.search("holds? x0", note) for note in self.notes) or self.holds_start():
            return ()
        return (f"The region does not hold x0 = {show(self.plant.x0)}, so nothing is guaranteed from there.",)

    # The controller.

    def controller(self, *, converge: bool = True, estimate: Any = None, strict: bool = True) -> Controller:
        """A function ``u = control(x, mode)``. Make one per run: some methods remember the last step.

        With ``converge=False`` it is a filter that changes a `wanted` input only where the region requires it.
        A plant with outputs gets ``u = control(y, mode)``, whose observer begins with this `estimate`.
        With ``strict=False`` it returns its best input outside the region too, and its `status` says so.
        """
        try:
            return Controller(self, converge=converge, estimate=estimate, strict=strict)
        except DAMAGE as error:
            raise PlantError(f"The design is damaged ({error}). See design.verify().") from None

    def with_plan(self, x: Any, mode: int, within: Any = None) -> "Design":
        """This design with a plan that leads into its region from x. The plan is saved, verified and exported with it.

        Parameters
        ----------
        x : array_like, shape (states,)
        mode : int
            The plan serves the other modes too.
        within : array_like, shape (states,), optional
            The plan is for every start that is within this of x. By default it is for x alone.

        Returns
        -------
        Design

        Raises
        ------
        NoPlanError
            If the optimiser finds no path, or its path cannot be proved.
        """
        x, n = self.certificate.point(x, mode)[0], self.plant.states
        within = np.zeros(n) if within is None else vector("within", within, n)
        if (within < 0).any():
            raise PlantError(f"within cannot be negative, found {show(within)}.")
        if broken := self.plant.broken_bounds(x):
            raise NoPlanError(f"No plan can start at {show(x)}.{broken}")
        return Design.holding(self.certificate.with_plan(x, within), self.notes)

    def law(self) -> Law:
        """The online step for many runs at once."""
        return self._judged(self.certificate.law())

    def filter(self) -> Law:
        """The law that takes wanted inputs. Only a guarantee on every path leaves it something to keep."""
        if self.guarantee != "every-path":
            raise PlantError("A wanted input or converge=False needs a design with guarantee='every-path'.")
        return self._judged(self.certificate.filter())

    def watched(self, law: Law) -> Law:
        """One of those two, for runs on a plant that may differ from the model."""
        return self.certificate.watched(law)

    def cost_bound(self, x: Any, mode: int) -> float:
        """A bound on the expected cost from x, in the sense that `verify()` states; inf outside the region."""
        x, mode = self.certificate.point(x, mode)
        return np.inf if self.certificate.unchecked else self.certificate.cost_bound(x, mode)

    def start_cost_bound(self) -> float:
        """`cost_bound` at the plant's x0, under the worst of those readings."""
        return max(self.cost_bound(self.plant.x0, i) for i in self.model.first_modes)

    # The proof.

    def verify(self) -> Report:
        """Check the original inequalities in NumPy, and the memberships over the region by interval arithmetic.

        Returns
        -------
        Report
        """
        title, notes = f"{self.title} for {self.plant.name}", (*self.plant.model_notes(), *self.notes)
        if misfit := self.certificate.misfit():
            return Report(title, [Check.of_a_fact("the arrays fit the plant", False, misfit)], "", "", notes)
        for error in (*self.plant.misread, *getattr(self.controller_memberships, "misread", ())):
            said = f"{error.finding} {error.line}".strip()
            return Report(title, [Check.of_a_fact("the text was read as it is meant", False, said)], "", "", notes)
        try:
            checks, (guaranteed, not_guaranteed) = self.certificate.verified()
            if guaranteed and not self.solves_online:
                notes += self.notes_on_the_start()
        except (*DAMAGE, FmjsError) as error:
            checks = [Check.of_a_fact("the arrays are well formed", False, str(error))]
            guaranteed = not_guaranteed = ""
        return Report(title, checks, guaranteed, not_guaranteed, notes, self.plant.told)

    @property
    def model(self) -> Plant:
        """The plant as the controller sees it. With a detector, the readings are its modes, and this design's."""
        return self.certificate.model

    def shrunk(self, factor: float) -> "Design":
        """The same design on its region times a factor below 1. Only a disturbance can spoil its certificate."""
        return Design.holding(self.certificate.shrunk(factor), self.notes)

    def alternatives(self) -> list["Design"]:
        """The same certificate with other built-in inputs, for `synthesize` to try."""
        return [Design.holding(each, self.notes) for each in self.certificate.alternatives()]

    # What is saved and shown.

    @property
    def symbols(self) -> dict[str, Symbol]:
        """The solution under the paper's symbols. Each is an array with the names of its `axes`.

        DPO-MPC and EMPC have K, P and sigma; calC, calA and calP for the calligraphic letters; Psi; and L, M, E, F, X
        and Y of Lemma 3. Other methods have those that apply. States and inputs count from the target.
        """
        return self.certificate.symbols()

    def latex(self, names: Sequence[str] | None = None, digits: int = 4) -> str:
        """The `symbols`, or those with these `names`, as bmatrix equations for amsmath. Rounded ones prove nothing."""
        symbols = self.symbols
        if not symbols:
            raise PlantError(f"{self.label} has no matrices to print.")
        names = list(symbols) if names is None else [names] if isinstance(names, str) else names
        for name in (name for name in names if name not in symbols):
            raise unknown("symbol", name, symbols)
        return as_equations({name: symbols[name] for name in names}, integer("digits", digits, 1, 17))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a file for `load_design`; or, if `path` ends in .mat, an export for MATLAB."""
        save_design(self, path)

    def stored_fields(self, readable: bool = False) -> dict[str, Any]:
        """What `save` writes, as arrays and plain values. The `readable` ones are for MATLAB, and are never loaded."""
        return by_key(self.certificate.stored_fields(readable) | {"notes": self.notes})

    @property
    def title(self) -> str:
        """The method, its guarantee and its premises."""
        if self.certificate.unchecked or not self.has_a_region:
            return f"{self.label} (no guarantee)"
        return f"{self.label} ({self.guarantee}, {self.premises})"

    def by_mode(self, pair: tuple[int, int] = (0, 1)) -> Table:
        """The gains and the areas of each mode."""
        plant, modes = self.model, range(self.model.modes)
        size = "length" if plant.states == 1 else "area"
        if plant.states > 2:
            size += f" in ({self.plant.labels[pair[0]]}, {self.plant.labels[pair[1]]})"
        columns = [self.plant.told, "gain K" + ", by controller rule" * (self.K.shape[1] > 1), f"terminal {size}"]
        gains = ["; ".join(" ".join(map(show, K)) for K in self.K[i]) for i in modes]
        rows = [[i + 1, gains[i], self.area(i, pair, terminal=True)] for i in modes]
        if not self.solves_online:
            columns, rows = [*columns, f"region {size}"], [[*rows[i], self.area(i, pair)] for i in modes]
        return Table(f"{self.title} for {plant.name}", columns, rows)

    def overview(self) -> Table:
        """`by_mode`, with where the start is, and the notes."""
        plant, start = self.plant, []
        if not self.has_a_region:
            return Table(f"{self.title} for {plant.name}", [], [], ["Nothing is proved of it, so it has no region."])
        if plant.x0 is not None:
            bound = self.start_cost_bound()
            where = f"inside the region, with the cost bound {bound:.4g}" if bound < np.inf else "outside the region"
            where = "inside the region" if bound == np.inf and self.holds_start() else where
            if bound < np.inf and self.guarantee == "mean-square":
                where += " for the prediction"
            start = [f"x0 = {show(plant.x0)} in mode {plant.mode0 + 1} is {where}."]
        return replace(self.by_mode(), notes=[*plant.notes_on_the_target(), *start, *self.notes])

    def tables(self) -> list[Table]:
        return [self.overview(), *risk_tables(self)]

    def _judged(self, law: Law) -> Law:
        """A law that may hold its run outside the region is the only judge of that."""
        return AskingTheRegion(law, self.certificate) if self.certificate.replaces and not law.holds_inputs else law

    def _set(self, mode: int, terminal: bool = False) -> Region:
        mode = mode_index(self.plant.told, mode, self.model.modes)
        return self.certificate.terminal_set(mode) if terminal else self.certificate.region(mode)

    def _point(self, x: Any, mode: int) -> tuple[Array, int]:
        x, mode = self.certificate.point(x, mode)
        return x[:, None], mode

    def _plane(self, pair: tuple[int, int]) -> list[int]:
        plane = [integer("pair (counted from 0)", k, 0, self.model.states - 1) for k in real_array("pair", pair).flat]
        if len(plane) != 2 or plane[0] == plane[1]:
            raise PlantError(f"pair must be two different states, found {pair}.")
        return plane

    def _holders(self) -> list[Certificate]:
        """The certificate, and any that it is built around."""
        holders = [self.certificate]
        while (inner := getattr(holders[-1], "inner", None)) is not None:
            holders.append(inner)
        return holders

    def _giving_designs(self, method: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(method)
        def call(*arguments: Any, **keywords: Any) -> Any:
            result = method(*arguments, **keywords)
            return Design.holding(result, self.notes) if isinstance(result, Certificate) else result

        return call


def accepted(design: Design) -> Design:
    """`design`, if its inequalities hold. The search sees to its memberships."""
    require(design.certificate.inequalities())
    return design


def verified(certificate: Certificate, notes: tuple[str, ...] = ()) -> Design:
    """The `accepted` design that holds this certificate."""
    return accepted(Design.holding(certificate, notes))
