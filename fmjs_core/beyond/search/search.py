"""The best design for a request, over its candidate methods and their sectors."""

from dataclasses import replace

from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..certificates import METHODS
from ..design.design import Design, accepted
from ..design.request import Request
from ..support.progress import ticking
from .attempt import attempt, misses_start
from .ladder import Found
from .notes import notes
from .tolerable_disturbance import has_design_under, tolerable_share, too_disturbed
from .tuning import cheapest


def design_for(request: Request, finds_tolerable_share: bool = True) -> Design:
    """`synthesize`, without its trial runs. If the disturbance is too large, the error can say what share is not."""
    from fmjs_core.lmi.solver import require

    from .narrowing import can_narrow

    require(request.solver)
    method, designs, failures = METHODS[request.method], list[Design](), list[FmjsError]()
    with ticking("Designing", request.progress):
        for candidate in method.candidates(request, designs):
            try:
                designs.append(_finished(*_on_the_best_sector(candidate)))
            except FmjsError as error:
                failures.append(error)
        if not designs:  # only if every candidate is ruled out is there a verdict
            failure = next((error for error in failures if not isinstance(error, InfeasibleError)), failures[0])
            was_tried = not all(isinstance(each, PlantError) for each in failures)
            if request.plant.disturbed and was_tried and has_design_under(request, 0):
                share = tolerable_share(request) if finds_tolerable_share else None
                raise too_disturbed(request.plant, failure, can_narrow(request), share)
            raise failure
    best = max(designs, key=lambda design: (not misses_start(design, request), design.size()))
    if best.method == request.method:
        return best
    tried = ", ".join(f"{design.label} {design.area(design.model.mode0):.4g}" for design in designs)
    note = f"method={request.method!r} chose method={best.method!r} with premises={best.premises!r}. Areas: {tried}."
    return replace(best, notes=(note, *best.notes))


def _finished(request: Request, found: Found) -> Design:
    design = METHODS[request.method].finished(request, found.problem, found.design)
    design = cheapest([design, *(design.alternatives() if request.gains is None else [])], request.hold_x0)
    design = design if design is found.design else accepted(design)
    return replace(design, notes=(*design.notes, *notes(request, Found(design, found.problem))))


def _on_the_best_sector(request: Request) -> tuple[Request, Found]:
    from .diagnosis import after_a_failure, explain, plain_obstacle
    from .narrowing import can_narrow, narrowed_design

    if reason := plain_obstacle(request):
        raise explain(request, reason)
    try:
        given = attempt(request)
    except (InfeasibleError, SolverError) as error:
        if can_narrow(request) and (narrow := narrowed_design(request, None)):
            return narrow
        if isinstance(error, InfeasibleError):
            raise explain(request) from None
        raise SolverError(f"{error} This does not show that no design exists. {after_a_failure(request)}") from None
    if given.design.solves_online and request.sectors == "narrow" and can_narrow(request):
        return narrowed_design(request, None) or (request, given)  # its region has no known extent to build on
    if can_narrow(request) and request.narrows and not given.design.solves_online:
        return narrowed_design(request, given) or (request, given)
    return request, given
