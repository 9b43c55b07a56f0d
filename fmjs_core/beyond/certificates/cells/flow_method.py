"""The cells for a flow: the choice of their grid and of their moves."""

from dataclasses import replace
from typing import cast

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError
from fmjs_core.lmi.scales import Scales

from ...design.certificate import Certificate
from ...design.request import Request
from ...models.flow.enclosing import Enclosing
from ...models.flow.flow import Flow
from ...models.seen import as_seen
from ...plant.plant import Plant
from ..ellipsoids.certificate import EllipsoidCertificate
from ..nominal_inputs import riccati_input
from .by_the_table import with_the_flows_bounds
from .certificate import CellCertificate
from .core import NEARLY_ALL
from .flow_layout import MIDDLING, MOST_PERIODS, SHORT, STALLING, periods_of_a_move
from .grid import OUT, Grid
from .layout import USUAL_CELLS, cells_asked, choose_grid, input_table, needed_by

FIRST_REACH = 24.0  # of the trial grids, in multiples of the inner region, which a narrow room may have kept small
CAP = 30.0  # of a state without a bound, likewise
STALLED = 1.5  # cells that grew to less than this many times their rank 0


def cells_around(inner: EllipsoidCertificate, request: Request, final: bool) -> CellCertificate:
    """Unless they are `final`, the cells are to be grown again, and get no built-in input yet."""
    assert isinstance(inner.plant, Enclosing)
    inputs = input_table(with_the_flows_bounds(inner.plant), needed_by(inner))
    return _grown(CellCertificate.empty(inner, inputs), inner.reach(np.eye(inner.model.states)), request, final)


def cells_with_a_core(plant: Plant, scales: Scales, request: Request, final: bool) -> CellCertificate:
    """The scales stand in for the size of an inner design, where a state or an input has no bound."""
    assert isinstance(plant, Enclosing)
    inputs = input_table(with_the_flows_bounds(plant), scales.u_scale)
    K = riccati_input(as_seen(plant), 1, matched=False).gain
    empty = CellCertificate.empty(
        None, inputs, plant=plant, method="cells", guarantee="every-path", premises="unmatched", K=K
    )
    return _grown(empty, np.linalg.norm(scales.T, axis=1), request, final)


def _grown(bare: CellCertificate, core: Array, request: Request, final: bool) -> CellCertificate:
    plant, flow = bare.images.plant, _flow_of(bare)
    cells = cells_asked(plant, request.resolution)
    if request.resolution is None and plant.states == 2:
        cells = USUAL_CELLS // plant.modes

    def on(grid: Grid, short: float) -> CellCertificate:
        """Longer moves meet an error of measurement less often. Single ones need not share their input among modes."""
        first = periods_of_a_move(flow, grid, bare.inputs, short)
        longer = [2 * first, 4 * first] * (plant.noisy and bool(flow.flows.all()))
        found, failures = list[CellCertificate](), list[SolverError]()
        for periods in dict.fromkeys([first, *(min(each, MOST_PERIODS) for each in longer), 1]):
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
            return on(grid, STALLING).ranks
        except SolverError:  # the grid may be too small for a final set, so it is to be widened
            return np.full((1, *grid.shape), OUT - 1)

    limits = _limits(bare, np.maximum(CAP * core if request.cap is None else request.cap, core))
    grid = choose_grid(plant, core, bare.inputs, trial_ranks, limits, cells, FIRST_REACH)
    if request.resolution is None and plant.modes > 1 and periods_of_a_move(flow, grid, bare.inputs, STALLING) > 1:
        # The modes then share their ranks, so twice the cells take no longer.
        grid = replace(grid, shape=tuple(2 * round(count * 2 ** (1 / plant.states) / 2) for count in grid.shape))
    design = _with_longer_moves_if_better(on(grid, SHORT))
    return design.improved() if final else design


def _with_longer_moves_if_better(design: CellCertificate) -> CellCertificate:
    """Each rank loses about a cell, which adds up where a step is only a few cells long."""
    flow, grid = _flow_of(design), design.grid
    tried, periods = (periods_of_a_move(flow, grid, design.inputs, short) for short in (SHORT, MIDDLING))
    if design.periods > 1 or periods == tried:
        return design
    try:
        return max(design, design.on(grid, periods=periods).grown(grid), key=merit_of)
    except SolverError:
        return design


def _flow_of(cells: CellCertificate) -> Flow:
    return cast(Enclosing, cells.plant).flow


def merit_of(design: Certificate) -> float:
    """A region that runs may step out of must be the larger by a few percent."""
    return design.size() - 0.03 * (isinstance(design, CellCertificate) and design.periods > 1)


def _limits(bare: CellCertificate, caps: Array) -> Array:
    """[2, state]: how far the grid may reach. That is to a state's own bound, or as far as the others let it go."""
    own, box = bare.images.plant.own_sides(), np.abs(_flow_of(bare).box[:, : bare.images.plant.states])
    return np.where(np.isfinite(own), own, np.where(np.isfinite(box), box, caps))
