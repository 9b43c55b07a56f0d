"""The maximal contractive controlled-invariant polytopes, by backward iteration (Blanchini, 1994)."""

from contextlib import suppress

import numpy as np

from ...arrays import Array, symmetric
from ...design.acceptance import accepted
from ...design.request import Request
from ...errors import FmjsError, InfeasibleError, PlantError, SolverError
from ...lmi.loop import Loop, close
from ...lmi.problem import Problem, reference
from ..settle import SLACK
from .design import PolytopeDesign
from .geometry import gauge, intersection
from .projection import project

MAX_STATES, MAX_SWEEPS = 4, 1000
#: How many margins of contraction the iteration asks for. Asking for more than is needed in the end makes
#: it stop after finitely many sweeps, and pays for dropping vertices, which matters more with more states.
AHEAD = {1: 2, 2: 2, 3: 20, 4: 60}


def check_size(request: Request) -> None:
    if request.plant.states > MAX_STATES:
        raise PlantError(
            f"method='polytope' has a limit of {MAX_STATES} states, and the plant has {request.plant.states}. "
            "Use method='dpo' with guarantee='every-path'."
        )


def design_polytope(request: Request, problem: Problem) -> PolytopeDesign:
    plant, n = problem.plant, problem.plant.states
    loop = close(problem, request.distinct_rules, request.matched)
    problem, facets, points = _polytopes(problem, loop, request.start)

    # The gains to stay close to: optimal for the plant near the origin, and per rule if the rule is known.
    A, B = plant.blend(plant.at_origin())
    Y = np.tensordot(plant.P, reference(plant, A, B).X, 1)[:, None]
    curvature = symmetric((1 + SLACK) * plant.R + B.mT @ Y[:, 0] @ B)
    A, B = (plant.A, plant.B) if request.matched else (A[:, None], B[:, None])
    K = -np.linalg.solve(plant.R[:, None] + B.mT @ Y @ B, B.mT @ Y @ A) if request.gains is None else request.gains
    if K.shape[1] != loop.rules:
        K = np.repeat(K, loop.rules, axis=1)

    lifted = _stacked(points) / (1 + SLACK)
    inputs = lifted[..., n:].reshape(*lifted.shape[:2], loop.rules, -1) * problem.u_scale
    return accepted(
        PolytopeDesign(
            **request.common_fields(K),
            facets=_stacked(facets) @ np.linalg.inv(problem.T) * (1 + SLACK),
            vertices=lifted[..., :n] @ problem.T.T,
            vertex_inputs=request.per_rule(inputs, 2),
            curvature=curvature,
            contraction=1 - problem.margin / 2,
        )
    )


def _polytopes(problem: Problem, loop: Loop, start: Array | None) -> tuple[Problem, list[Array], list[Array]]:
    """The coarsest iteration that has a result; a finer one, if that holds the start and this does not."""
    try:
        found = problem, *_iterate(problem, loop, AHEAD[len(problem.T)] * problem.margin)
    except InfeasibleError:
        found = problem, *_iterate(problem, loop, 2 * problem.margin)
    if start is not None and gauge(found[1][problem.plant.mode0], (z := problem.state_in(start))[None]) > 1:
        for finer in (problem, problem.slower()):
            with suppress(FmjsError):
                return finer, *_iterate(finer, loop, 2 * finer.margin, z)
    return found


def _iterate(problem: Problem, loop: Loop, ahead: float, held: Array | None = None) -> tuple[list[Array], list[Array]]:
    """Per mode, the facets and the vertices with their inputs, [vertex, state + stacked input].

    The sets only shrink, so the iteration gives up as soon as it loses the state `held`.
    """
    P, n = problem.plant.P, len(problem.T)
    step = np.concatenate([loop.F0, loop.F1], axis=3)[:, :, :n]
    size = step.shape[-1]
    # Qhull needs a bounded set, so an input without a bound gets one far beyond any use.
    widest = 1e3 * max(1, np.abs(problem.A).max()) / np.linalg.norm(problem.state_rows, axis=1).min()
    input_rows = np.eye(size)[n:] * np.tile(np.maximum(problem.input_gain, 1 / widest), loop.rules)[:, None]
    limits = np.vstack([problem.state_rows @ np.eye(n, size), input_rows])
    limits = np.vstack([limits, -limits])
    facets = [np.vstack([problem.state_rows, -problem.state_rows])] * len(P)
    points: list[Array] = [np.empty(0)] * len(P)

    def target(i: int) -> Array:
        return intersection([facets[j] for j in np.flatnonzero(P[i])])

    for _ in range(MAX_SWEEPS):
        for i in range(len(P)):
            rows = np.vstack([limits, *(target(i) @ step[i] / (1 - ahead))])
            facets[i], points[i] = project(rows, n, (ahead - problem.margin) / 4)
            if np.linalg.norm(facets[i], axis=1).max() > 1e5:
                raise InfeasibleError("The polytope iteration shrinks to nothing.")
        if held is not None and gauge(facets[problem.plant.mode0], held[None]) > 1 - 2 * SLACK:
            raise InfeasibleError("No polytope holds x0.")
        reached = max(gauge(target(i), (points[i] @ step[i].mT).reshape(-1, n)).max() for i in range(len(P)))
        if reached <= 1 - problem.margin:
            return facets, points
    raise SolverError(f"The polytope iteration did not settle in {MAX_SWEEPS} sweeps.")


def _stacked(arrays: list[Array]) -> Array:
    """One array, in which the shorter members repeat their own rows."""
    longest = max(map(len, arrays))
    return np.array([M[np.arange(longest) % len(M)] for M in arrays])
