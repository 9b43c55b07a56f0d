"""The maximal contractive controlled-invariant polytopes, by backward iteration (Blanchini, 1994)."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..arrays import Array, symmetric
from ..designs.polytope import PolytopeDesign
from ..errors import FmjsError, InfeasibleError, PlantError, SolverError
from ..lmi.loop import Loop, close
from ..lmi.problem import Problem, reference
from ..polytopes import gauge, hull, intersection
from .acceptance import accepted
from .request import Request
from .settle import SLACK

MAX_STATES, MAX_FACETS, MAX_SWEEPS = 4, 3000, 1000
QHULL_DIMENSION = 4  # of states and inputs together; beyond it, projections are found by linear programs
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
    K = (
        -np.linalg.solve(plant.R[:, None] + B.mT @ Y @ B, B.mT @ Y @ A)
        if request.gains is None
        else request.gains
    )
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
    widest = 1e3 / np.linalg.norm(problem.state_rows, axis=1).min()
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
            facets[i], points[i] = _project(rows, n, (ahead - problem.margin) / 4)
            if np.linalg.norm(facets[i], axis=1).max() > 1e5:
                raise InfeasibleError("The polytope iteration shrinks to nothing.")
        if held is not None and gauge(facets[problem.plant.mode0], held[None]) > 1 - 2 * SLACK:
            raise InfeasibleError("No polytope holds x0.")
        reached = max(gauge(target(i), (points[i] @ step[i].mT).reshape(-1, n)).max() for i in range(len(P)))
        if reached <= 1 - problem.margin:
            return facets, points
    raise SolverError(f"The polytope iteration did not settle in {MAX_SWEEPS} sweeps.")


def _project(rows: Array, n: int, tolerance: float) -> tuple[Array, Array]:
    """A polytope inside the projection of rows y <= 1 on its first n coordinates, and within `tolerance` of it.

    It grows from a few points: each facet is pushed out to the furthest point beyond it, until none is far.
    """
    furthest = _by_vertices(rows, n) if rows.shape[1] <= QHULL_DIMENSION else _by_programs(rows, n)
    points, span = np.empty((0, rows.shape[1])), np.eye(n)
    for k in range(n):
        points = np.vstack([points, furthest(span[k : k + 1])])
        span = np.linalg.svd(points[:, :n])[2]  # its later rows are orthogonal to the points so far
    done: set[bytes] = set()
    while True:
        both = np.vstack([points, -points])
        facets, extreme = hull(both[:, :n])
        if len(facets) > MAX_FACETS:
            raise PlantError(
                f"The polytope needs more than the limit of {MAX_FACETS} facets. "
                "Use method='dpo' with guarantee='every-path'."
            )
        half = facets[facets @ np.sqrt(np.arange(2, n + 2)) >= 0]  # the others mirror these
        keys = [row.tobytes() for row in half.astype(np.float32)]
        fresh = half[[key not in done for key in keys]]
        done.update(keys)
        found = furthest(fresh) if len(fresh) else points[:0]
        beyond = found[np.sum(found[:, :n] * fresh, axis=1) > 1 + tolerance]
        if not len(beyond):
            return facets, both[extreme]
        _, distinct = np.unique(beyond[:, :n].astype(np.float32), axis=0, return_index=True)
        points = np.vstack([points, beyond[distinct]])


def _by_vertices(rows: Array, n: int) -> Callable[[Array], Array]:
    vertices = hull(rows)[0]
    return lambda ways: _inside(rows, vertices[(ways @ vertices[:, :n].T).argmax(axis=1)])


def _by_programs(rows: Array, n: int) -> Callable[[Array], Array]:
    def batch(ways: Array) -> Array:
        """Several programs as one, since a call to HiGHS costs more than a small program does."""
        cost = -ways / np.linalg.norm(ways, axis=1, keepdims=True) @ np.eye(n, rows.shape[1])
        A = sparse.kron(sparse.eye(len(ways)), rows)
        result = linprog(
            cost.ravel(), A, np.ones(A.shape[0]), bounds=(None, None), options={"presolve": False}
        )
        if not result.success:
            raise SolverError(f"HiGHS failed in the polytope iteration: {result.message}")
        return _inside(rows, result.x.reshape(len(ways), -1))

    return lambda ways: np.vstack([batch(ways[k : k + 8]) for k in range(0, len(ways), 8)])


def _inside(rows: Array, points: Array) -> Array:
    return points / np.maximum(gauge(rows, points), 1)[:, None]


def _stacked(arrays: list[Array]) -> Array:
    """One array, in which the shorter members repeat their own rows."""
    longest = max(map(len, arrays))
    return np.array([M[np.arange(longest) % len(M)] for M in arrays])
