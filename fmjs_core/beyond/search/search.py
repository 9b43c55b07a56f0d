"""From a plant to a design, for matrices and equations, Euler's rule and the flow alike.

The modules that need cvxpy are imported only once a search begins.
"""

from dataclasses import replace
from functools import partial
from typing import Any

from fmjs_core.errors import InfeasibleError, SolverError

from ..design.design import Design
from ..methods.request import Options
from ..models.model import Model
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..proof.notes import MissedStart, OutsideTheRegion
from ..support.progress import ticking
from ..wrappers.observer.search import with_an_observer
from .auto import Auto
from .effort import within_the_budget
from .kinds import as_it_reads_today, by_its_kind
from .options import checked_options, names_neither, needs_every_path


def designed(
    plant: Plant | Model, finds_tolerable_share: bool = True, limited: bool = False, **keywords: Any
) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not.

    If `limited`, a method that is asked for by name gets only the work that `auto` has.
    """
    from fmjs_core.lmi.solver import require

    if isinstance(plant, Model):  # a method of one's own may begin with another's design
        plant = plant.plant
    options = checked_options(as_it_reads_today(plant), **keywords)
    options = replace(options, finds_tolerable_share=finds_tolerable_share)
    search = partial(with_an_observer, options, _with_the_state_known)
    if isinstance(options.method, Auto) or limited:
        effort = options.method.effort if isinstance(options.method, Auto) else 1.0
        search = partial(within_the_budget, options.plant, effort, search)
    require(options.solver)
    try:
        with ticking("Designing", options.progress):
            return Design(search())
    except (InfeasibleError, SolverError) as error:
        if names_neither(keywords):
            error.args = (f"No design was found that keeps the bounds on every path. {error} {_on_the_paper(plant)}",)
        raise


def _with_the_state_known(options: Options) -> Certificate:
    found = options.method.around(options, by_its_kind)
    x0, is_said = found.plant.x0, any(isinstance(note, MissedStart) for note in found.notes)
    if options.hold_x0 and x0 is not None and not is_said and not found.holds_start():
        return found.noting(OutsideTheRegion(x0))
    return found


def _on_the_paper(plant: Plant) -> str:
    if fields := [field for field in needs_every_path(plant) if field != "detector"]:
        return f"The paper's method, method='dpo', promises less, but cannot allow for {' and '.join(fields)} that way."
    return "The paper's method, method='dpo', may have a design. It holds only on average, so a run can break a bound."
