"""The programs that the search solves beside OP2, OP3 and OP4, or in their place."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from fmjs_core.algorithms.restore_feasibility import CostBound, Prediction, restored_cost
from fmjs_core.arrays import Array, numerical, symmetric
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.blocks import (
    Constraints,
    Expr,
    block,
    flat,
    outer,
    padded,
    repeat,
    schur,
    symmetric_stack,
    trace,
    volume,
    with_vertices,
)
from fmjs_core.lmi.bounds import NOTHING, Bounds, Held
from fmjs_core.lmi.cost import (
    STAGE as OP4,
    STRICT,
    CostData,
    diagonal_blocks,
    least_cost_bound,
    lemma5,
    solve_in_unit_balls,
    solve_op4,
)
from fmjs_core.lmi.fixed_dynamics import FixedData, largest_shadow
from fmjs_core.lmi.prediction import STAGE as OP3, Region, RegionData, largest_region, solve_op3
from fmjs_core.lmi.solver import Congruence, Program
from fmjs_core.lmi.terminal import (
    STAGE as OP2,
    Feedback,
    Goal,
    TerminalData,
    Unknowns,
    at_least,
    contraction,
    invariant_set,
    solve_op2,
)
from fmjs_core.lmi.vertices import by_vertex

from .decrease import UnderDisturbance
from .problem import Posed

# Relatives of OP2 that the searches and the diagnosis solve, and OP2 for gains that are given.


def largest_invariant_set(data: TerminalData) -> Program:
    """The largest set that any gains keep within the bounds, whatever the cost."""
    v = data.unknowns()
    size, defining = volume(v.W)
    return Program(cp.Maximize(size), [*invariant_set(v, data, data.held), *defining], v.wanted)


def any_contracting_set(data: TerminalData) -> Program:
    """Whether the others can have a solution at all: a small enough set meets any bounds and any cost level."""
    v = data.unknowns()
    return Program(cp.Minimize(trace(v.W)), [*contraction(v, data), at_least(v.W, 1.0)], v.wanted)


def largest_disturbance(data: TerminalData) -> Program:
    """The square of the largest multiple of the disturbance that any set withstands within the bounds, up to 2."""
    assert isinstance(data.decrease, UnderDisturbance)
    v, square = data.unknowns(), cp.Variable()
    magnified = replace(data, decrease=replace(data.decrease, taken=square * data.decrease.taken))
    return Program(cp.Maximize(square), [*invariant_set(v, magnified, NOTHING), square <= 4], v.wanted)


def solver_for(gains: Array | None) -> Callable[..., Feedback]:
    """`solve_op2`, or the same for these gains, which are in the plant's units."""
    return solve_op2 if gains is None else partial(_solve_for_gains, gains)


@dataclass(frozen=True)
class _Closed(TerminalData):
    """The gains are already inside A, R_root and the bounds."""

    def unknowns(self) -> Unknowns:
        return _OnlyW(self)


class _OnlyW(Unknowns):
    def close_the_loop(self, data: TerminalData) -> None:
        G = self.G_bold = self.W_vertex  # with given gains the slack is not needed
        self.Pi, self.SG, self.RK = data.A @ G, data.S_root @ G, data.R_root @ G


def _solve_for_gains(gains: Array, problem: Posed, goal: Goal, *, sigma: float = 1.0, margin: float) -> Feedback:
    K, free, n = problem.scales.gains_in(gains), TerminalData.of(problem, sigma, NOTHING, margin), problem.states
    rows = np.repeat(outer(problem.limited_rows(K)), problem.share.shape[1], axis=0)
    closed = replace(
        _Closed(**vars(free)),
        bounds=Bounds((), None, rows),
        A=flat(problem.loop.closed(K)),
        B=None,
        R_root=flat(problem.loop.R_root @ by_vertex(K)) / np.sqrt(sigma),
    )
    found = problem.solve(OP2, goal, closed)
    return Feedback(K, symmetric(found["W"]).reshape(len(K), -1, n, n), float(found["objective"]))


# OP3 for a region that must contain another, for uncertain probabilities, and for a second try at EMPC.


MAX_ARROW = 120  # rows of the paper's own form of (33)
THICK = 0.1


@dataclass(frozen=True)
class Covered(Held):
    """A state to hold, and ellipsoids to contain."""

    floor: Expr = None  # [mode, state, state]

    def within(self, W: Expr) -> Constraints:
        return [cp.PSD(W - self.floor), *super().within(W)]


def with_floor(problem: Posed, held: Held) -> Held:
    return held if (floor := problem.floor) is None else Covered(held.x, held.modes, floor)


def dpo_region(problem: Posed, K: Array, held: Held) -> Region:
    """`solve_op3`. But in mean square the best Y depends on the probabilities, so if they are uncertain it is kept."""
    if problem.model.transitions.known or problem.guarantee == "every-path":
        return solve_op3(problem, K, held)
    data = replace(_DataWithY(**vars(RegionData.of(problem, K, held)), Pi=flat(problem.loop.closed(K))), under_K=None)
    found = problem.solve(OP3, _largest_region_with_Y, data)
    return _RegionWithY(problem, K, symmetric(found["M"]), symmetric(found["D"]), found["U"], found["Y"])


@dataclass(frozen=True)
class _DataWithY(RegionData):
    Pi: Expr


def _largest_region_with_Y(data: _DataWithY) -> Program:
    chain, (count, _, n) = data.decrease.chain, data.A.shape
    Y = cp.Variable((len(chain.edges) * count // chain.modes, n, n))
    program = largest_region(data, partial(_invariance_with_Y, Y))
    return program._replace(wanted=program.wanted | {"Y": Y})


def _invariance_with_Y(Y: Expr, M: Expr, D: Expr, U: Expr, data: _DataWithY) -> Constraints:
    """(40) in the coordinates (e, F eta). The ellipsoid is diag(M, D), and Y is the prediction dynamics times D."""
    decrease, (count, size, n) = data.decrease, data.A.shape
    vertices, (source, destination) = count // decrease.chain.modes, decrease.chain.ends
    case, zeros = with_vertices(source, vertices), np.zeros(Y.shape)
    of_e = (data.Pi @ repeat(M, vertices))[case]
    of_eta = (data.A @ repeat(D, vertices) + data.B @ repeat(U, vertices))[case]
    rows = [[of_e[:, :n], of_eta[:, :n] - Y], [zeros, Y]]
    if size > n:
        rows.append([of_e[:, n:], of_eta[:, n:]])
    image = cp.concatenate([cp.concatenate(row, 2) for row in rows], 1)
    ellipsoid = block(M, np.zeros(M.shape), D)
    following = padded(ellipsoid[np.repeat(destination, vertices)], n + size)
    level = cp.Variable((len(case), 2 * n, 2 * n), symmetric=True)
    mean = decrease.chain.mean(level, vertices)
    return [
        decrease.form.step(level, image, following),
        decrease.form.positive(decrease.rho * ellipsoid[mean.owner // vertices] - mean.stack, 2 * n),
        *mean.constraints,
    ]


@dataclass(frozen=True)
class _RegionWithY(Region):
    Y: Array  # [transition * vertex, state, state]

    def prediction_dynamics(self, F: Array, C: Array) -> Array:
        (source, destination), back = np.nonzero(self.problem.possible), np.linalg.inv(F)
        Y = self.Y.reshape(len(source), -1, *F.shape[1:])
        A_eta = np.zeros((len(F), len(F), *Y.shape[1:]))
        A_eta[source, destination] = back[destination, None] @ Y @ back[source, None].mT
        return A_eta


def empc_region(problem: Posed, gains: Array, shift: Array, held: Held) -> Array:
    """`solve_fixed`, with caps on the perturbations. A careful attempt poses (33) in the paper's own form."""
    (N, _, m, size), n = gains.shape, problem.states
    # An input that moves no bounded state would leave its perturbations free to grow.
    widest = 3 / np.linalg.norm(problem.state_rows, axis=1).min()
    caps = np.tile(np.eye(m, size, n)[problem.input_gain == 0] / widest, (N, 1, 1))
    rows = np.concatenate([problem.limited_rows(gains), caps], axis=1)
    data = FixedData.of(problem, gains, shift, rows, held)
    Xi, chain = data.advance.F.reshape(N, data.vertices, -1, size), data.decrease.chain
    small = Xi.shape[2] == size and size * (problem.possible.sum(axis=1).max() + 1) <= MAX_ARROW
    if problem.careful and problem.guarantee == "mean-square" and small and data.decrease.form.stretch == 1:
        arrows = replace(_ArrowData(**vars(data), weighted=flat(chain.weighted(Xi[chain.ends[0]]))), advance=None)
        return symmetric(problem.solve(OP3, _largest_shadow_by_arrows, arrows)["Q"])
    Q = symmetric(problem.solve(OP3, largest_shadow, data)["Q"])
    if problem.careful and data.decrease.form.stretch > 1:
        with suppress(InfeasibleError, SolverError):
            return _refined(problem, data, rows, Q)
    return Q


def _refined(problem: Posed, data: FixedData, rows: Array, rough: Array) -> Array:
    """A short sampling period leaves so little margin that, along a thin axis, the solver's error exceeds it.

    So solve again where the `rough` ellipsoids are about the unit ball, and let them get no more than a little thinner.
    """
    n, forward = problem.states, np.linalg.cholesky(rough.mean(axis=0))
    back = block_diag(np.linalg.inv(forward), np.eye(data.advance.F.shape[1] - data.size))
    held, of_state = data.held, back[:n, :n]
    if held.modes:
        held = replace(held, x=of_state @ held.x)
    if isinstance(held, Covered):
        held = replace(held, floor=symmetric(of_state @ held.floor @ of_state.T))
    data = replace(data, held=held, advance=Congruence(back @ data.advance.F @ forward), rows=outer(rows @ forward))
    return symmetric(forward @ problem.solve(OP3, _largest_thick_shadow, data)["Q"] @ forward.T)


def _largest_thick_shadow(data: FixedData) -> Program:
    program = largest_shadow(data)
    return program._replace(constraints=[*program.constraints, at_least(program.wanted["Q"], THICK)])


@dataclass(frozen=True)
class _ArrowData(FixedData):
    weighted: Expr  # sqrt(p_ij) Xi: [transition * vertex, xi, xi]


def _largest_shadow_by_arrows(data: _ArrowData) -> Program:
    return largest_shadow(data, _arrows)


def _arrows(Q: Expr, data: _ArrowData) -> Constraints:
    """(33) with a block row per next mode. That is larger, but stays accurate where the best ellipsoid is flat."""
    chain, vertices, constraints = data.decrease.chain, data.vertices, []
    source, destination = chain.ends
    for i in range(chain.modes):
        now, column, diagonal = repeat(Q[i : i + 1], vertices), [], None
        for k in np.flatnonzero(source == i).tolist():
            column.append(data.weighted[k * vertices : (k + 1) * vertices] @ now)
            following = repeat(Q[destination[k] : destination[k] + 1], vertices)
            zeros = np.zeros((vertices, data.size, data.size * (len(column) - 1)))
            diagonal = following if diagonal is None else block(diagonal, zeros, following)
        constraints.append(schur(data.decrease.rho * now, cp.concatenate(column, 1), diagonal))
    return constraints


# OP4 under a limit on the cost, and its second try.


@numerical(OP4)
def refined_cost_bound(problem: Posed, predicted: Prediction, limit: float | None) -> CostBound:
    """Under a `limit`, Psi is full: OP3 certifies the limit with a multiple of P, which is not block diagonal."""
    Xi, stage, Q = predicted.Xi, predicted.stage, predicted.Q
    if limit is None:
        Psi = solve_op4(problem, Xi, stage, Q)
    else:
        Psi = solve_in_unit_balls(problem, _below_identity, Xi, stage, Q, unit=limit)
    try:
        return restored_cost(problem, predicted, Psi)
    except np.linalg.LinAlgError:
        return restored_cost(problem, predicted, _again(problem, predicted, Psi, full=limit is not None))


def _again(problem: Posed, predicted: Prediction, rough: Array, full: bool) -> Array:
    """A Psi that spans many orders of magnitude can be inaccurate. So solve where the `rough` one is the identity."""
    Q = symmetric(np.linalg.inv(rough))
    build, Q = (_full, Q) if full else (least_cost_bound, diagonal_blocks(Q, problem.states))
    # To restore its feasibility, Psi must fall by a share of the margin.
    strict = max(STRICT, problem.stretch**2 * problem.margin / 30) if problem.rescaled else STRICT
    return solve_in_unit_balls(problem, build, predicted.Xi, predicted.stage, Q, unit=1.0, strict=strict)


def _full(data: CostData) -> Program:
    Psi = symmetric_stack(data.chain.modes, data.stage.shape[1])
    return Program(cp.Minimize(trace(Psi)), lemma5(Psi, data), {"Psi": Psi})


def _below_identity(data: CostData) -> Program:
    """In these coordinates the identity is the limit."""
    program = _full(data)
    below = cp.PSD(np.eye(data.stage.shape[1]) - program.wanted["Psi"])
    return program._replace(constraints=[*program.constraints, below])
