"""Lemmas 1 and 2 and OP2: the terminal gains and the terminal set, and the online MPC that re-solves them."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, symmetric
from .blocks import (
    Chain,
    Expr,
    holds,
    mix,
    on_average,
    on_every_path,
    outer,
    padded,
    peaks,
    probabilities,
    repeat,
    schur,
    symmetric_stack,
    transpose,
    volume,
)
from .loop import Loop, limited_rows
from .problem import Problem
from .solver import Built, solve


@dataclass(frozen=True)
class _Layout:
    chain: Chain
    share: tuple[tuple[float, ...], ...]  # [vertex, Lyapunov rule]
    bounded: tuple[int, ...]  # the stacked inputs that have a bound
    goal: str
    held_mode: int | None


def solve_terminal(
    problem: Problem,
    loop: Loop,
    goal: str,
    *,
    sigma: float = 1.0,
    gains: Array | None = None,
    per_rule: bool = False,
    held: tuple[Array, int] | None = None,
    margin: float | None = None,
) -> tuple[Array, Array, float]:
    """OP2 and its relatives. Returns K [mode, rule, input, state], W [mode, Lyapunov rule] and a number.

    With the corrected Lemma 1, OP2 as printed is homogeneous, so `goal` says what pins it down:

    - "volume": the largest set at the cost level `sigma`.
    - "cost": the smallest cost level, which is returned, of a set that holds the state `held`.
    - "reach": the largest multiple of `held`, which is returned, that any set holds.
    - "stability": any contracting set, whatever the bounds and the cost.

    `per_rule` gives each plant rule its own W, as in the paper. `margin` is the contraction per step.
    """
    N, vertices, size, n = loop.F0.shape
    F0, F1 = (loop.F0.copy(), loop.F1.copy()) if gains is None else (loop.closed(gains), loop.F1.copy())
    F0[:, :, n:] /= np.sqrt(sigma)
    F1[:, :, n:] /= np.sqrt(sigma)
    size = size if goal in ("volume", "cost") else n
    share = loop.share if per_rule else np.ones((vertices, 1))
    input_gain = np.tile(problem.input_gain, loop.rules)
    bounded = np.flatnonzero(input_gain) if gains is None and goal != "stability" else np.empty(0, int)
    layout = _Layout(
        Chain.of(problem), tuple(map(tuple, share)), tuple(bounded), goal, None if held is None else held[1]
    )
    found = solve(
        "OP2 (the terminal set)",
        problem,
        _terminal_problem,
        layout,
        p=probabilities(problem),
        F0=F0[:, :, :size].reshape(N * vertices, size, n),
        F1=F1[:, :, :size].reshape(N * vertices, size, -1) if gains is None else None,
        rows=np.repeat(outer(limited_rows(problem, gains, n)), share.shape[1], axis=0),
        input_gain=np.tile(input_gain[bounded], N * share.shape[1])[:, None, None] if len(bounded) else None,
        rho=None if margin is None else 1 - margin,
        x=None if held is None else held[0],
    )
    if gains is None:
        gains = (found["K_tilde"] @ np.linalg.pinv(found["G"])).reshape(N, loop.rules, -1, n)  # eq:3-7
    return gains, symmetric(found["W"]).reshape(N, -1, n, n), float(found["value"])


def _terminal_problem(
    layout: _Layout,
    p: Expr,
    F0: Expr,
    rows: Expr,
    F1: Expr = None,
    input_gain: Expr = None,
    rho: Expr = None,
    x: Expr = None,
) -> Built:
    N, n = layout.chain.modes, F0.shape[2]
    vertices, rules = np.shape(layout.share)
    W = symmetric_stack(N * rules, n)
    W_vertex = mix(np.kron(np.eye(N), layout.share), W)
    value = cp.Variable()
    wanted: dict[str, Any] = {"W": W, "value": value}
    constraints = []
    if F1 is None:  # given gains, already inside F0
        F, G_bold = F0 @ W_vertex, W_vertex
    else:
        G = W if rules == 1 else cp.Variable((N, n, n))  # the slack gains nothing over one W per mode
        K_tilde = cp.Variable((N, F1.shape[2], n))
        wanted |= {"G": G, "K_tilde": K_tilde}
        F = F0 @ repeat(G, vertices) + F1 @ repeat(K_tilde, vertices)
        G_bold = W_vertex if rules == 1 else repeat(G + transpose(G), vertices) - W_vertex
        if input_gain is not None:
            G_rule = W if rules == 1 else repeat(G + transpose(G), rules) - W
            constraints += _input_bounds(repeat(K_tilde, rules), G_rule, layout.bounded, input_gain)

    constraints += _decrease(layout, p, W, G_bold, F, value if layout.goal == "cost" else 1.0, rho)
    if layout.goal == "stability":
        constraints += [cp.PSD(W - np.eye(n)), value == cp.sum(cp.multiply(W, np.eye(n)))]
        return cp.Minimize(value), constraints, wanted
    constraints.append(peaks(rows, W) <= 1)  # Lemma 2, eq:3-22
    if layout.held_mode is not None:
        for k in range(layout.held_mode * rules, (layout.held_mode + 1) * rules):
            constraints.append(holds(W[k : k + 1], value * x if layout.goal == "reach" else x))
    if layout.goal == "volume":
        size, defining = volume(W)
        constraints += [*defining, value == size]
    else:  # nothing else keeps the sets from collapsing in directions that the state does not need
        constraints.append(cp.PSD(W - 1e-4 * np.eye(n)))
    return cp.Minimize(value) if layout.goal == "cost" else cp.Maximize(value), constraints, wanted


def _decrease(layout: _Layout, p: Expr, W: Expr, G_bold: Expr, F: Expr, sigma: Expr, rho: Expr) -> list[cp.Constraint]:
    """Lemma 1 (eq:3-5, with S G in place of S) if F has cost rows, and contraction by `rho` if given."""
    chain, (vertices, rules) = layout.chain, np.shape(layout.share)
    (count, size, n), constraints = F.shape, []
    next_W = [W[rule::rules] for rule in range(rules)]  # the next state's rule, the paper's lambda
    needs_mean = size > n or chain.guarantee == "mean-square"
    means = [on_average(chain, p, each) for each in next_W] if needs_mean else []
    kept = means if chain.guarantee == "mean-square" else [on_every_path(chain, each) for each in next_W]
    for mean in means:
        constraints += mean.constraints
    for rooms, outputs, factor, wanted in [(means, F, 1.0, size > n), (kept, F[:, :n], rho, rho is not None)]:
        if not wanted:
            continue
        if len(rooms) == 1 and len(rooms[0].source) == chain.modes:
            image = factor * repeat(rooms[0].W, vertices)
        else:  # one ellipsoid around the image, which then has to fit each room
            image = symmetric_stack(count, n)
            for each in rooms:
                allowed, index = each.pairs(vertices)
                constraints.append(cp.PSD(factor * allowed - image[index]))
        constraints.append(schur(G_bold, outputs, padded(image, outputs.shape[1], sigma)))
    return constraints


def _input_bounds(K_tilde: Expr, G_bold: Expr, bounded: tuple[int, ...], gain: Expr) -> list[cp.Constraint]:
    """Lemma 2, eq:3-21, one input at a time: this needs no shared matrix U and loses nothing."""
    rows = cp.multiply(gain, cp.reshape(K_tilde[:, list(bounded)], (-1, 1, K_tilde.shape[2]), "C"))
    return [schur(repeat(G_bold, len(bounded)), rows, np.ones((rows.shape[0], 1, 1)))]
