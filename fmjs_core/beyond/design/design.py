"""The one public design. It checks a user's arguments, and asks the certificate that it holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import NoPlanError, PlantError

from ..models.model import Model
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.region import Empty, Region
from ..proof.symbols import Symbol, as_equations
from ..simulation.risk import risk_tables
from ..support.checks import integer, mode_index, real_array, unknown, vector
from ..support.tables import Displayable, Table
from ..wrappers.plans.certificate import with_plan
from .controller import Controller
from .report import DAMAGE, Report, report_on
from .saving import save_design

MOST_POINTS = 10**7  # of a boundary


@dataclass(eq=False, repr=False, init=False)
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

    __slots__ = ("__weakref__", "certificate")

    certificate: Certificate

    def __init__(self, certificate: Certificate, **arrays: Any) -> None:
        """It is not verified here. Any `arrays` replace the certificate's, which `dataclasses.replace` relies on."""
        self.certificate = certificate.changed(**arrays) if arrays else certificate

    def __init_subclass__(cls) -> None:
        raise TypeError("A method of your own is a subclass of Certificate or QuadraticCertificate, not of Design.")

    @property
    def plant(self) -> Plant:
        return self.certificate.plant

    @property
    def label(self) -> str:
        return self.certificate.label

    @property
    def notes(self) -> tuple[str, ...]:
        return self.certificate.sentences()

    @property
    def parts(self) -> list["Design"]:
        """The designs for the model that is derived from the equations, in the distances from the target."""
        return [Design(part) for part in self.certificate.parts]

    def __getattr__(self, name: str) -> Any:
        """The arrays of its certificate, and those of any that it wraps."""
        if not name.startswith("_") and name != "certificate" and name in (shown := self.certificate.shown()):
            return shown[name]
        raise AttributeError(f"This design has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.certificate.shown()})

    # The region.

    def level(self, x: Any, mode: int) -> float:
        """The square of how far x is on its way to the boundary: 0 at the origin, 1 on the boundary."""
        x, mode = self.certificate.point(x, mode)
        return float(self.certificate.region(mode).levels(x[:, None])[0])

    def contains(self, x: Any, mode: int) -> bool:
        """Whether x is in the feasible region of this mode. That may touch a state bound, but ends there exactly."""
        return self.certificate.contains(*self.certificate.point(x, mode))

    def in_terminal_set(self, x: Any, mode: int) -> bool:
        """Whether x is in the terminal set of this mode, where the gain K alone keeps the bounds."""
        x, mode = self.certificate.point(x, mode)
        return set_of(self, mode, terminal=True).contains(x)

    def final_level(self, x: Any, mode: int) -> float:
        """As `level`, for the set that runs end in. Without a disturbance that is the origin."""
        x, mode = self.certificate.point(x, mode)
        return float(self.certificate.final_levels(x[:, None], mode)[0])

    def boundary(self, mode: int, points: int = 360, terminal: bool = False) -> Array:
        """States [point, state] spread over the boundary of the region, or of the terminal set.

        Returns
        -------
        ndarray, shape (points, states)
        """
        return set_of(self, mode, terminal).boundary(integer("points", points, 1, MOST_POINTS))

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
        return set_of(self, mode, terminal).outline(self._plane(pair))

    def area(self, mode: int, pair: tuple[int, int] = (0, 1), terminal: bool = False) -> float:
        """The area of `outline`. With one state, the length of the interval."""
        return set_of(self, mode, terminal).area([0] if self.plant.states == 1 else self._plane(pair))

    def volume(self, mode: int, terminal: bool = False) -> float:
        """Of the region in all the states, or of the terminal set. With more than two, `area` is only a projection's.

        It is exact for an ellipsoid or a polytope, and counted for cells. Otherwise it is estimated along seeded rays.
        """
        return set_of(self, mode, terminal).volume()

    def extent(self, mode: int) -> Array:
        """How far the region reaches along each state."""
        return set_of(self, mode).extent()

    def size(self) -> float:
        """For comparing designs: the logarithm of the region's volume, averaged over the modes."""
        return self.certificate.size()

    def holds_start(self) -> bool:
        """Whether the region holds the plant's x0, under each reading that its first mode can give."""
        return self.certificate.holds_start()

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
        return Design(with_plan(self.certificate, x, within))

    def cost_bound(self, x: Any, mode: int) -> float:
        """A bound on the expected cost from x, in the sense that `verify()` states; inf outside the region."""
        x, mode = self.certificate.point(x, mode)
        return np.inf if self.certificate.unchecked else self.certificate.cost_bound(x, mode)

    def start_cost_bound(self) -> float:
        """`cost_bound` at the plant's x0, under the worst of those readings."""
        return max(self.cost_bound(self.plant.x0, i) for i in self.plant.first_readings)

    # The proof.

    def verify(self) -> Report:
        """Check the original inequalities in NumPy, and the memberships over the region by interval arithmetic.

        Returns
        -------
        Report
        """
        return report_on(self.certificate)

    @property
    def model(self) -> Model:
        """What the proof is about, as the controller sees it. With a detector, its modes are the readings."""
        return self.certificate.model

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
        save_design(self.certificate, path)

    def by_mode(self, pair: tuple[int, int] = (0, 1)) -> Table:
        """The gains and the areas of each mode."""
        plant, certificate, modes = self.plant, self.certificate, range(self.plant.readings)
        size = "length" if plant.states == 1 else "area"
        if plant.states > 2:
            size += f" in ({plant.labels[pair[0]]}, {plant.labels[pair[1]]})"
        columns: dict[str, list[Any]] = {plant.told: [i + 1 for i in modes]}
        if (K := certificate.K) is not None:
            heading = "gain K, by controller rule" if certificate.controller_rules > 1 else "gain K"
            columns[heading] = ["; ".join(" ".join(map(show, of_a_rule)) for of_a_rule in K[i]) for i in modes]
        if certificate.terminal_set(0) is not None:
            columns[f"terminal {size}"] = [self.area(i, pair, terminal=True) for i in modes]
        if not certificate.solves_online:
            columns[f"region {size}"] = [self.area(i, pair) for i in modes]
        return Table(f"{certificate.title} for {plant.name}", list(columns), list(map(list, zip(*columns.values()))))

    def overview(self) -> Table:
        """`by_mode`, with where the start is, and the notes."""
        certificate, plant = self.certificate, self.plant
        if not certificate.has_a_region:
            title = f"{certificate.title} for {plant.name}"
            return Table(title, [], [], ["Nothing is proved of it, so it has no region."])
        notes = []
        if rest := plant.where_it_rests():
            notes.append(rest if certificate.K is None else f"{rest} The gains act on the distance from there.")
        if plant.x0 is not None:
            notes.append(f"x0 = {show(plant.x0)} in mode {plant.mode0 + 1} is {self._where_the_start_is()}.")
        return replace(self.by_mode(), notes=[*notes, *self.notes])

    def _where_the_start_is(self) -> str:
        if (bound := self.start_cost_bound()) == np.inf:
            return "inside the region" if self.holds_start() else "outside the region"
        of_what = " for the prediction" if self.certificate.guarantee == "mean-square" else ""
        return f"inside the region, with the cost bound {bound:.4g}{of_what}"

    def tables(self) -> list[Table]:
        return [self.overview(), *risk_tables(self)]

    def _plane(self, pair: tuple[int, int]) -> list[int]:
        plane = [integer("pair (counted from 0)", k, 0, self.plant.states - 1) for k in real_array("pair", pair).flat]
        if len(plane) != 2 or plane[0] == plane[1]:
            raise PlantError(f"pair must be two different states, found {pair}.")
        return plane


def set_of(design: Design, mode: Any, terminal: bool = False) -> Region:
    """Its region in a mode that is checked here, or its terminal set."""
    certificate, plant = design.certificate, design.plant
    mode = mode_index(plant.told, mode, plant.readings)
    if terminal and certificate.has_a_region:
        return certificate.terminal_set(mode) or Empty(plant.states)
    return certificate.region(mode)
