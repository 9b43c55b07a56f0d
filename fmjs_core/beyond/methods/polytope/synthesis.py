"""From the iteration's polytopes to a design."""

from dataclasses import replace

import numpy as np

from fmjs_core.algorithms.restore_feasibility import SLACK
from fmjs_core.arrays import Array, stacked
from fmjs_core.errors import FmjsError, InfeasibleError, SolverError

from ...lmi.problem import Posed
from ...models.model import Model
from ...proof.certificate import Certificate
from ..nominal_inputs import riccati_input
from ..request import Request
from .certificate import PolytopeCertificate
from .geometry import Hull, gauge, hull, intersection
from .iteration import MAX_SWEEPS, stride_for, sweeps
from .one_step import OneStep
from .spill import corners_around

LENIENCY = 1e-5  # of the test for whether any set is invariant
#: The polytope stops this share short of the state bounds. Its vertices are then within them in spite of rounding, and
#: a state on a bound is inside by `EDGE`.
TOUCHING = 2e-11


def design_polytope(request: Request, problem: Posed, ahead: float, start: Array | None) -> Certificate:
    """The iteration asks for `ahead` margins of contraction, and gives up if it loses the state `start`."""
    model, n = request.model, request.model.states
    held = None if start is None else problem.scales.state_in(start)
    facets, points = _iterate(problem, ahead * problem.margin, held)
    if held is not None:
        facets, points = _with_vertex(problem, facets, points, held)

    nominal = riccati_input(model, problem.loop.rules, request.matched)
    K = nominal.gain if request.gains is None else request.gains
    lifted = stacked(points)
    rows, vertices = stacked(facets) @ np.linalg.inv(problem.scales.T), lifted[..., :n] @ problem.scales.T.T
    load = max(model.state_load(corners_around(own) @ model.Phi.T).max(initial=1) for own in rows)  # by rounding
    shrink = load * (1 + (SLACK if held is None and _memberships_end_at(model, vertices) else TOUCHING))
    inputs = lifted[..., n:].reshape(*lifted.shape[:2], problem.loop.rules, -1) / (1 + SLACK)
    inputs = np.moveaxis(problem.scales.inputs_out(np.moveaxis(inputs, 1, -1)), -1, 1)
    found = PolytopeCertificate(
        **request.common_fields(K),
        facets=rows * shrink,
        vertices=vertices / shrink,
        vertex_inputs=request.per_rule(inputs, 2),
        curvature=nominal.curvature,
        pace=nominal.pace,
        contraction=1 - problem.margin / 2,
    )
    other = request.contains
    design = (_joined(found, other) if isinstance(other, PolytopeCertificate) else found).accepted()
    if held is not None and not design.holds_start():
        raise SolverError("Rounding keeps x0 out of the polytope.")
    return design


def _memberships_end_at(model: Model, vertices: Array) -> bool:
    """Whether they fail just beyond a vertex. Their proof then needs some room between the polytope and that edge."""
    beyond = (1 + 1e-5) * vertices.reshape(-1, model.states).T
    return model.memberships is not None and bool(model.memberships.defect(beyond).max() > 1e-9)


def _with_vertex(
    problem: Posed, facets: list[Array], points: list[Array], held: Array
) -> tuple[list[Array], list[Array]]:
    """With the start as a vertex wherever dropping vertices has cut it off. Larger polytopes spoil no other vertex."""
    n, facets, points = len(held), list(facets), list(points)
    for i in (i for i in problem.model.first_modes if gauge(facets[i], held[None]) > 1 + TOUCHING):
        target = intersection([facets[j] for j in np.flatnonzero(problem.model.possible[i])])
        u = OneStep.into(target, problem, i).least_input(held, 1 - 0.75 * problem.margin, problem.margin / 8)
        if u is None or (np.vstack(problem.sides) @ held).max() > 1 + TOUCHING:
            raise InfeasibleError("No polytope holds x0.")
        point = np.r_[held, u]
        lifted = np.vstack([points[i], point, -point] if problem.mirrored else [points[i], point])
        facets[i], extreme = hull(lifted[:, :n])
        points[i] = lifted[extreme]
    return facets, points


def vanishes(problem: Posed) -> bool:
    """Whether no set is invariant at all: the iteration vanishes although each sweep lets it grow a little."""
    try:
        for sweep in sweeps(problem, 1 + 2 * LENIENCY, LENIENCY, 1.0):
            if sweep.reached <= 1 + 4 * LENIENCY:
                break
    except FmjsError as error:
        return isinstance(error, InfeasibleError)
    return False


def _iterate(problem: Posed, ahead: float, held: Array | None) -> tuple[list[Array], list[Array]]:
    """Per mode, the facets and the vertices with their inputs. The sets only shrink, so `held` is lost for good."""
    stride = stride_for(problem)
    ahead, needed = stride * ahead, stride * problem.margin
    for facets, points, reached in sweeps(problem, 1 - ahead, (ahead - needed) / 4, stride):
        holding = facets if stride > 1 else [facets[i] for i in problem.model.first_modes]
        lost = 1 + (ahead - needed) / 2  # further out than dropped vertices explain
        if held is not None and gauge(np.vstack(holding), held[None]) > lost:
            raise InfeasibleError("No polytope holds x0.")
        if reached <= 1 - needed:
            return (facets, points) if stride == 1 else _shared(facets, points)
    raise SolverError(f"The polytope iteration did not settle in {MAX_SWEEPS} sweeps.")


def _shared(facets: list[Array], points: list[Array]) -> tuple[list[Array], list[Array]]:
    """The modes' intersection for all of them. Its vertices take the blend of each mode's own vertex inputs."""
    if len(facets) == 1:
        return facets, points
    rows = intersection(facets)
    corners, n = hull(rows)[0], rows.shape[1]
    lifted = [np.array([Hull(own).point(np.eye(n, own.shape[1]), corner) for corner in corners]) for own in points]
    return [rows] * len(facets), [np.hstack([corners, own[:, n:]]) for own in lifted]


def _joined(own: PolytopeCertificate, other: PolytopeCertificate) -> PolytopeCertificate:
    """The convex hull of two certificates' polytopes, which contracts as the slower of them does."""
    vertices = np.concatenate([own.vertices, other.vertices], axis=1)
    inputs = np.concatenate([own.vertex_inputs, other.vertex_inputs], axis=1)
    rows, extreme = zip(*map(hull, vertices))
    return replace(
        own,
        facets=stacked(list(rows)),
        vertices=stacked([each[kept] for each, kept in zip(vertices, extreme)]),
        vertex_inputs=stacked([each[kept] for each, kept in zip(inputs, extreme)]),
        contraction=max(own.contraction, other.contraction),
    )
