"""How the cells are found. An inner DPO design comes first, and they grow around it on a grid that suits it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

from ...lmi.problem import Posed, Setting, pose
from ...models.candidate_modes import MAX_CORNERED
from ...models.envelope import EnvelopeModel
from ...models.model import Model
from ...plant.bounded import BoundedSystem
from ...plant.equations.flow import Flow
from ...plant.plant import Plant
from ...proof.certificate import Certificate
from ...support.budget import can_afford
from ..ellipsoids.certificate import EllipsoidCertificate
from ..ellipsoids.method import Dpo, with_its_law
from ..method import Allows, Envelopes, Merit, Objection, OneModel, matched_if_it_can_be
from ..nominal_inputs import riccati_input
from ..quadratic import QuadraticMethod
from ..request import LAWS, Request
from .by_the_table import with_the_flows_bounds
from .certificate import CellCertificate
from .estimate import estimated_share
from .grid import OUT, Grid
from .growth import NEARLY_ALL, in_bounds
from .layouts import MOST_PERIODS, SHORT, STALLING, periods_of_a_move
from .regrowth import STALLED, WHOLE, Regrowth
from .sizing import MAX_INPUTS, MAX_MODES, MAX_STATES, USUAL_CELLS, cells_asked, choose_grid, input_table, needed_by

#: Of a flow's first trial grid, in inner regions, which a narrow envelope may have kept small. By the number of states.
FLOW_REACH = {1: 24.0, 2: 24.0, 3: 6.0}
ALONG_ONE_STATE = 2**11  # cells by the rules, whose memberships are enclosed on each cell by itself
MANY_RULES, MOST_PAIRS = 8, 1024  # the second is over all transitions
MOST_GROWTHS = {1: 5, 2: 4, 3: 3}  # after the first, by the number of states
CAP = 48.0  # of a state without a bound, in inner regions. It leaves a first trial grid room to double


@dataclass(frozen=True)
class Cells(QuadraticMethod):
    """`find` and `holding` give the inner design, which is that of DPO-MPC."""

    name = "cells"
    certificate = CellCertificate
    allows = Allows(
        guarantees=("every-path",),
        options=("gains", "sigma"),
        laws=LAWS,
        uncertainty=True,
        inputs_by_mode=True,
        modes_apart=True,
    )

    resolution: Any = None
    is_final: bool = True  # or else its region is to be grown again, beside those of other modes
    shortfall: float | None = None  # the share of the region that is not worth the usual number of cells, if any is

    def objection(self, plant: Plant) -> Objection | None:
        if len(plant.joint.rows):
            return Objection("method='cells' cannot keep a bound that joins an input with other variables.")
        if plant.memberships is not None and plant.memberships.expressions is None:
            return Objection("method='cells' must enclose the memberships, so it needs them as expressions.")
        return (
            _beyond("states", plant.states, MAX_STATES)
            or _beyond("inputs", plant.inputs, MAX_INPUTS)
            or _beyond("modes", plant.readings, MAX_MODES)
        )

    def objection_to(self, request: Request) -> Objection | None:
        if _is_on_a_flow(request) and (objection := _beyond("modes", request.model.actual.modes, MAX_MODES)):
            return objection
        disturbances = len(request.model.candidate_modes.w_max)
        return _beyond("disturbances", disturbances, MAX_CORNERED) or super().objection_to(request)

    def premises_on(self, model: BoundedSystem) -> str:
        """They are those of the inner design, which is not worth an LMI for each pair of many rules."""
        pairs = model.rules**2 * np.count_nonzero(model.possible) if np.ptp(model.B, axis=1).any() else 0
        return "unmatched" if model.rules >= MANY_RULES and pairs > MOST_PAIRS else matched_if_it_can_be(model)

    def find(self, request: Request, problem: Posed) -> Certificate:
        return Dpo().find(request, problem)

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        return Dpo().holding(request, problem, largest)

    def checked(self, found: Any) -> Certificate:
        return Dpo().checked(found)

    def merit(self, request: Request, problem: Posed) -> Merit:
        return super().merit(_inner_request(request), problem)

    def envelopes(self, plant: Plant) -> Envelopes:
        """The cells use all of the bounds. Only an inner design needs an envelope."""
        return Envelopes.WIDEST if plant.disturbed else Envelopes.ALL

    def design(self, request: Request, search: OneModel) -> Certificate:
        """On a flow the cells owe nothing to the model, and are verified on the equations."""
        if _is_on_a_flow(request) and request.model.disturbed:
            return self._without_an_inner_design(request)
        found = search.best(_inner_request(request))
        gain = riccati_input(request.model, found.certificate.controller_rules, matched=False).gain
        inner = replace(with_its_law(found).filtered(), good_gain=gain)
        if not _is_on_a_flow(request):
            return search.finished(found, _by_the_rules(inner, inner.extent, found.request, self))
        inputs = input_table(
            with_the_flows_bounds(cast(EnvelopeModel, request.model.actual)), needed_by(inner.accepted())
        )
        return _on_the_flow(CellCertificate.empty(inner, inputs), inner.extent, found.request, self)

    def _without_an_inner_design(self, request: Request) -> CellCertificate:
        """A disturbed flow needs none. The scales stand in for its size, where a variable has no bound."""
        scales, K = request.posed().scales, riccati_input(request.model, 1, matched=False).gain
        inputs = input_table(with_the_flows_bounds(cast(EnvelopeModel, request.model.actual)), scales.u_scale)
        empty = CellCertificate.empty(None, inputs, **request.common_fields() | {"K": K})
        return _on_the_flow(empty, np.linalg.norm(scales.T, axis=1), request, self)


def _beyond(kind: str, count: int, limit: int) -> Objection | None:
    if count <= limit:
        return None
    return Objection(f"method='cells' has a limit of {limit} {kind}, and the plant has {count}.", "Use method='auto'.")


def _is_on_a_flow(request: Request) -> bool:
    return request.model.flow is not None


def _inner_request(request: Request) -> Request:
    """On a flow, that need not hold the start."""
    return replace(request, hold_x0=False) if _is_on_a_flow(request) else request


def _by_the_rules(inner: EllipsoidCertificate, core: Array, request: Request, method: Cells) -> CellCertificate:
    """The inner region reaches as far as `core` [state]."""
    model = request.model
    # The bounds, the caps, and the fence around the states where the memberships hold, without the sector's box.
    whole = pose(Setting(request.model.actual, "every-path", request.solver, request.cap, both_sides=True))
    rows = np.vstack(whole.sides) @ np.linalg.inv(whole.scales.T)
    empty = CellCertificate.empty(inner, input_table(model, needed_by(inner)))

    def grown(grid: Grid) -> CellCertificate:
        return empty.grown(grid, in_bounds(grid, rows, None))

    limits, cells = np.maximum(_limits(model, whole), core), cells_asked(model, method.resolution)
    if method.resolution is None and model.states == 1:
        cells = ALONG_ONE_STATE
    grid = choose_grid(
        model, core, empty.inputs, lambda trial: grown(trial).ranks, limits, cells, _may_move(request, method)
    )
    return _best_on(grid, grown, core, limits, request, method).improved()


def _limits(model: Model, whole: Posed) -> Array:
    """[2, state]: how far the grid may reach. That is exactly to a state's own bound, and a hair short of all else."""
    reach, own = whole.reach_by_side(np.eye(model.states)), model.own_sides()
    return np.where(reach >= (1 - 1e-9) * own, own, (1 - 1e-7) * reach)


def _on_the_flow(bare: CellCertificate, core: Array, request: Request, method: Cells) -> CellCertificate:
    model, flow = bare.images.model, _flow_of(bare)
    cells = cells_asked(model, method.resolution)
    if method.resolution is None and model.states == 2:
        cells = USUAL_CELLS // model.modes

    # With three states a growth takes long, so other moves are left to the regrowth, which tries likelier causes first.
    leaves_retries = model.states == 3 and _may_move(request, method) and not model.noisy

    def once_on(grid: Grid) -> CellCertificate:
        return replace(bare, periods=periods_of_a_move(flow, grid, bare.inputs, SHORT)).grown(grid)

    def on(grid: Grid, short: float) -> CellCertificate:
        """Longer moves meet an error of measurement less often. Single ones need not share their input among modes."""
        first = periods_of_a_move(flow, grid, bare.inputs, short)
        longer = [2 * first, 4 * first] if model.noisy and flow.flows.all() else []
        shorter = [first // 2] if first >= 4 and not model.disturbed else []
        found, failures = list[CellCertificate](), list[SolverError]()
        for periods in dict.fromkeys([first, *(min(each, MOST_PERIODS) for each in longer), *shorter, 1]):
            try:
                found.append(design := replace(bare, periods=periods).grown(grid))
            except SolverError as error:
                failures.append(error)
                continue
            if periods == 1 or design.growth() > STALLED or design.share_of_grid() > NEARLY_ALL:
                break
        if not found:
            raise failures[0]
        return max(found, key=lambda design: design.size())

    trials: list[CellCertificate] = []

    def trial_ranks(grid: Grid) -> Array:
        try:
            trials.append(once_on(grid) if leaves_retries else on(grid, STALLING))
            return trials[-1].ranks
        except SolverError:  # the grid may be too small for a final set, so it is to be widened
            return np.full((1, *grid.shape), OUT - 1)

    limits = _limits_of_a_flow(bare, np.maximum(CAP * core if request.cap is None else request.cap, core))
    grid = choose_grid(
        model, core, bare.inputs, trial_ranks, limits, cells, _may_move(request, method), FLOW_REACH[len(core)]
    )
    if method.resolution is None and model.modes > 1 and periods_of_a_move(flow, grid, bare.inputs, STALLING) > 1:
        # The modes then share their ranks, so twice the cells take no longer.
        grid = grid.with_cells_times(2)
    grow = once_on if leaves_retries else partial(on, short=SHORT)
    # With its longer moves, a trial may get further than the grid itself. It also serves if the work has run out.
    grown = trials if method.resolution is None and _may_move(request, method) else []
    if not grown or can_afford(0):
        grown = [_best_on(grid, grow, core, limits, request, method), *grown]
    design = max(grown, key=CellCertificate.merit)
    return design.improved() if method.is_final else design


def _may_move(request: Request, method: Cells) -> bool:
    """Modes that rest apart get a common grid later. Under a disturbance, the `core` is a mere guess."""
    return method.is_final and not (_is_on_a_flow(request) and request.model.disturbed)


def _best_on(
    grid: Grid, grow: Callable[[Grid], CellCertificate], core: Array, limits: Array, request: Request, method: Cells
) -> CellCertificate:
    """Under a disturbance the cells are always fine, since the final set depends on that."""
    may_refine, may_move = method.resolution is None, _may_move(request, method)
    growths = MOST_GROWTHS[len(core)]
    regrowth = Regrowth(grow, core, limits if may_move else None, may_refine, growths, request.open_ends)
    may_save_cells = may_refine and may_move and not request.model.disturbed
    is_a_trial = may_save_cells and request.open_ends is not None and request.open_ends.any()
    if is_a_trial and (coarse := regrowth.coarse_on(grid)).reaches(request.open_ends):
        return coarse
    if len(core) == 3 and method.shortfall and may_save_cells:  # few cells do only if they fill the grid
        may_save_cells = (estimated_share(request.model, grid.sides * [[-1], [1]]) or 0) > WHOLE
    if method.shortfall is None or not may_save_cells:
        return regrowth.best_on(grid)
    is_a_start = request.plant.x0 is not None and request.hold_x0 and not request.plant.breaks_bounds(request.plant.x0)
    return regrowth.good_enough_on(grid, method.shortfall / (1 if len(core) > 1 else 4), is_a_start)


def _flow_of(cells: CellCertificate) -> Flow:
    return cast(EnvelopeModel, cells.model).flow


def _limits_of_a_flow(bare: CellCertificate, caps: Array) -> Array:
    """[2, state]: how far the grid may reach. That is to a state's own bound, or as far as the others let it go."""
    own, box = bare.images.model.own_sides(), np.abs(_flow_of(bare).box[:, : bare.images.model.states])
    return np.where(np.isfinite(own), own, np.where(np.isfinite(box), box, caps))
