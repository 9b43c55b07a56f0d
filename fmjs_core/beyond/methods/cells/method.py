"""How the cells are found. The search makes the inner DPO design, and this chooses a grid and grows them on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError
from fmjs_core.verifier import require

from ...design.design import Design
from ...lmi.problem import Posed, Setting, pose
from ...models.envelope import Enclosing
from ...plant.equations.flow import Flow
from ...plant.plant import Plant
from ..ellipsoids.certificate import EllipsoidCertificate
from ..ellipsoids.method import Dpo
from ..method import Request
from ..nominal_inputs import riccati_input
from .by_the_table import with_the_flows_bounds
from .certificate import CellCertificate
from .flow_table import MOST_PERIODS, SHORT, STALLING, periods_of_a_move
from .grid import OUT, Grid
from .growth import NEARLY_ALL, in_bounds
from .regrowth import STALLED, Regrowth
from .sizing import USUAL_CELLS, beyond_the_limits, cells_asked, choose_grid, input_table, needed_by

#: Of a flow's first trial grid, in inner regions, which a narrow envelope may have kept small. By the number of states.
FLOW_REACH = {1: 24.0, 2: 24.0, 3: 6.0}
ALONG_ONE_STATE = 2**11  # cells by the rules, whose memberships are enclosed on each cell by itself
MOST_GROWTHS = {1: 5, 2: 4, 3: 3}  # after the first, by the number of states
CAP = 30.0  # of a state without a bound, in inner regions


class Cells(Dpo):
    certificate = CellCertificate
    refuses = ("cost_limit", "controller_memberships")
    only_guarantee = "every-path"
    has_a_grid = takes_memberships = True

    def objection(self, request: Request) -> str | None:
        return beyond_the_limits(request.plant) or super().objection(request)

    def outright(self, request: Request) -> Design | None:
        """A disturbed flow needs no inner design. The scales stand in for its size, where a variable has no bound."""
        if not (isinstance(plant := request.plant, Enclosing) and plant.disturbed):
            return None
        scales, K = request.posed().scales, riccati_input(request.model, 1, matched=False).gain
        inputs = input_table(with_the_flows_bounds(plant), scales.u_scale)
        shared = {name: getattr(request, name) for name in ("plant", "method", "guarantee", "premises")}
        empty = CellCertificate.empty(None, inputs, K=K, **shared)
        return Design.holding(_on_the_flow(empty, np.linalg.norm(scales.T, axis=1), request))

    def finished(self, request: Request, problem: Posed, design: Design) -> Design:
        design = super().finished(request, problem, design)
        gain = riccati_input(request.model, design.K.shape[1], matched=False).gain
        inner = replace(cast(EllipsoidCertificate, design.certificate).filtered(), good_gain=gain)
        core = inner.reach(np.eye(request.plant.states))
        if not isinstance(request.plant, Enclosing):
            return Design.holding(_by_the_rules(inner, core, request), design.notes)
        require(inner.inequalities())
        empty = CellCertificate.empty(inner, input_table(with_the_flows_bounds(request.plant), needed_by(inner)))
        return Design.holding(_on_the_flow(empty, core, request), design.notes)


def _by_the_rules(inner: EllipsoidCertificate, core: Array, request: Request) -> CellCertificate:
    """The inner region reaches as far as `core` [state]."""
    plant = request.model
    # The bounds, the caps, and the fence around the states where the memberships hold, without the sector's box.
    whole = pose(Setting(request.plant, "every-path", request.solver, request.cap, both_sides=True))
    rows = np.vstack(whole.sides) @ np.linalg.inv(whole.scales.T)
    empty = CellCertificate.empty(inner, input_table(plant, needed_by(inner)))

    def grown(grid: Grid) -> CellCertificate:
        return empty.grown(grid, in_bounds(grid, rows, None))

    limits, cells = np.maximum(_limits(plant, whole), core), cells_asked(plant, request.resolution)
    if request.resolution is None and plant.states == 1:
        cells = ALONG_ONE_STATE
    grid = choose_grid(plant, core, empty.inputs, lambda trial: grown(trial).ranks, limits, cells, _may_move(request))
    return _regrowth(grown, core, limits, request).best_on(grid).improved()


def _limits(plant: Plant, whole: Posed) -> Array:
    """[2, state]: how far the grid may reach. That is exactly to a state's own bound, and a hair short of all else."""
    reach, own = whole.reach_by_side(np.eye(plant.states)), plant.own_sides()
    return np.where(reach >= (1 - 1e-9) * own, own, (1 - 1e-7) * reach)


def _on_the_flow(bare: CellCertificate, core: Array, request: Request) -> CellCertificate:
    plant, flow = bare.images.plant, _flow_of(bare)
    cells = cells_asked(plant, request.resolution)
    if request.resolution is None and plant.states == 2:
        cells = USUAL_CELLS // plant.modes

    # With three states a growth takes long, so other moves are left to the regrowth, which tries likelier causes first.
    leaves_retries = plant.states == 3 and _may_move(request) and not plant.noisy

    def once_on(grid: Grid) -> CellCertificate:
        return replace(bare, periods=periods_of_a_move(flow, grid, bare.inputs, SHORT)).grown(grid)

    def on(grid: Grid, short: float) -> CellCertificate:
        """Longer moves meet an error of measurement less often. Single ones need not share their input among modes."""
        first = periods_of_a_move(flow, grid, bare.inputs, short)
        longer = [2 * first, 4 * first] * (plant.noisy and bool(flow.flows.all()))
        shorter = [first // 2] * (first >= 4 and not plant.disturbed)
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

    def trial_ranks(grid: Grid) -> Array:
        try:
            return (once_on(grid) if leaves_retries else on(grid, STALLING)).ranks
        except SolverError:  # the grid may be too small for a final set, so it is to be widened
            return np.full((1, *grid.shape), OUT - 1)

    limits = _limits_of_a_flow(bare, np.maximum(CAP * core if request.cap is None else request.cap, core))
    grid = choose_grid(plant, core, bare.inputs, trial_ranks, limits, cells, _may_move(request), FLOW_REACH[len(core)])
    if request.resolution is None and plant.modes > 1 and periods_of_a_move(flow, grid, bare.inputs, STALLING) > 1:
        # The modes then share their ranks, so twice the cells take no longer.
        grid = replace(grid, shape=tuple(2 * round(count * 2 ** (1 / plant.states) / 2) for count in grid.shape))
    grow = once_on if leaves_retries else partial(on, short=SHORT)
    design = _regrowth(grow, core, limits, request).best_on(grid)
    return design.improved() if request.is_final else design


def _may_move(request: Request) -> bool:
    """Modes that rest apart get a common grid later. Under a disturbance, the `core` is a mere guess."""
    return request.is_final and not (isinstance(request.plant, Enclosing) and request.plant.disturbed)


def _regrowth(grow: Callable[[Grid], CellCertificate], core: Array, limits: Array, request: Request) -> Regrowth:
    may_refine = request.resolution is None and not request.one_of_several
    growths = MOST_GROWTHS[len(core)] // (2 if request.one_of_several else 1)
    return Regrowth(grow, core, limits if _may_move(request) else None, may_refine, growths)


def _flow_of(cells: CellCertificate) -> Flow:
    return cast(Enclosing, cells.plant).flow


def _limits_of_a_flow(bare: CellCertificate, caps: Array) -> Array:
    """[2, state]: how far the grid may reach. That is to a state's own bound, or as far as the others let it go."""
    own, box = bare.images.plant.own_sides(), np.abs(_flow_of(bare).box[:, : bare.images.plant.states])
    return np.where(np.isfinite(own), own, np.where(np.isfinite(box), box, caps))
