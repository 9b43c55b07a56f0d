"""The maximal contractive controlled-invariant polytopes, by backward iteration (Blanchini, 1994)."""

import numpy as np

from ...arrays import Array, symmetric
from ...design.acceptance import accepted
from ...design.request import Request
from ...errors import InfeasibleError, SolverError
from ...lmi.loop import Loop, close
from ...lmi.problem import Problem
from ...model.analysis import reference
from ..settle import SLACK
from .design import PolytopeDesign
from .geometry import gauge, intersection
from .projection import project

MAX_SWEEPS = 1000


def design_polytope(request: Request, problem: Problem, ahead: float, start: Array | None) -> PolytopeDesign:
    """The iteration asks for `ahead` margins of contraction, and gives up if it loses the state `start`."""
    plant, n = request.plant, request.plant.states
    loop = close(problem, request.distinct_rules, request.matched)
    facets, points = _iterate(problem, loop, ahead * problem.margin, None if start is None else problem.state_in(start))

    # The gains to stay close to: optimal for the plant near the origin, and per rule if the rule is known.
    A, B = plant.blend(plant.at_origin())
    Y = np.tensordot(plant.P, reference(plant, A, B).X, 1)[:, None]
    curvature = symmetric((1 + SLACK) * plant.R + B.mT @ Y[:, 0] @ B)
    A, B = (plant.A, plant.B) if request.matched else (A[:, None], B[:, None])
    K = -np.linalg.solve(plant.R[:, None] + B.mT @ Y @ B, B.mT @ Y @ A) if request.gains is None else request.gains
    if K.shape[1] != loop.rules:
        K = np.repeat(K, loop.rules, axis=1)

    lifted = _stacked(points) / (1 + SLACK)
    inputs = lifted[..., n:].reshape(*lifted.shape[:2], loop.rules, -1)
    inputs = np.moveaxis(problem.inputs_out(np.moveaxis(inputs, 1, -1)), -1, 1)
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


def _iterate(problem: Problem, loop: Loop, ahead: float, held: Array | None) -> tuple[list[Array], list[Array]]:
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
