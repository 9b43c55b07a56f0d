"""OP3 for a region that must contain another, for uncertain probabilities, and for a second try at EMPC."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from fmjs_core.arrays import Array, symmetric
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.blocks import Constraints, Expr, block, flat, outer, padded, repeat, schur, with_vertices
from fmjs_core.lmi.bounds import Held
from fmjs_core.lmi.fixed_dynamics import FixedData, largest_shadow
from fmjs_core.lmi.prediction import STAGE, Region, RegionData, largest_region, solve_op3
from fmjs_core.lmi.solver import Congruence, Program
from fmjs_core.lmi.terminal import at_least

from .problem import Posed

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
    if problem.plant.transitions.known or problem.guarantee == "every-path":
        return solve_op3(problem, K, held)
    data = replace(_DataWithY(**vars(RegionData.of(problem, K, held)), Pi=flat(problem.loop.closed(K))), under_K=None)
    found = problem.solve(STAGE, _largest_region_with_Y, data)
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
    rows = [[of_e[:, :n], of_eta[:, :n] - Y], [zeros, Y], *[[of_e[:, n:], of_eta[:, n:]]] * (size > n)]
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
        return symmetric(problem.solve(STAGE, _largest_shadow_by_arrows, arrows)["Q"])
    Q = symmetric(problem.solve(STAGE, largest_shadow, data)["Q"])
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
    return symmetric(forward @ problem.solve(STAGE, _largest_thick_shadow, data)["Q"] @ forward.T)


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
