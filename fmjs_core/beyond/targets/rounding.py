"""What floating point leaves between the equations and their model, and the proof that a design has room for it.

The target is no exact equilibrium, the rules' matrices are rounded, and so is each shift to and from the target.
Together these add at most a small box to each step. A filter keeps the next gauge below 1 by a margin, which must hold
that box.
"""

import numpy as np

from fmjs_core.arrays import Array

from ..design.base import Design
from ..design.filter import Filter
from ..equations.rules import Rules
from ..methods.cells.design import CellDesign
from ..methods.cells.grid import OVERHANG
from ..model.evaluation import ROUNDING


def step_error(design: Design, rules: Rules) -> Array:
    """[state]: how far a step of the equations can end from the model's, anywhere in the region."""
    plant, terms, law = design.model, rules.terms, _filter_of(design)
    usable = np.maximum(
        law.widest.max(axis=0), np.abs(design.inputs).max(axis=0) if isinstance(design, CellDesign) else 0
    )
    inputs = np.minimum(np.maximum(-plant.u_min, plant.u_max), usable)
    reach = np.r_[design.reach(np.eye(plant.states)), inputs, () if plant.w_max is None else plant.w_max]
    shift = 2 * ROUNDING * (np.abs(list(rules.points.values())).max(axis=0) + reach)
    largest = np.abs(terms.matrices()).max(axis=(0, 1, 2))
    return np.asarray((terms.residual + terms.doubt @ reach).max(axis=0) + largest @ shift + shift[: plant.states])


def share_of_margin(design: Design, error: Array) -> float:
    """How much of the inner filter's margin the error can take. Runs end within this multiple of its region."""
    law, axes = _filter_of(design), np.diag(error)
    gauges = [np.maximum(law.gauge(i, axes), law.gauge(i, -axes)).sum() for i in range(design.model.modes)]
    return float(max(gauges) / ((1 - law.floor) * (1 - law.contraction)))


def load(design: Design, error: Array) -> float:
    """Below 1, the error takes less than half of the room that the design leaves around each next state."""
    in_cells = (error / design.grid.cell[:, 0]).max() / OVERHANG if isinstance(design, CellDesign) else 0
    return 2 * max(share_of_margin(design, error), float(in_cells))


def _filter_of(design: Design) -> Filter:
    law = design.region_filter if isinstance(design, CellDesign) else design.filter()
    assert isinstance(law, Filter)
    return law
