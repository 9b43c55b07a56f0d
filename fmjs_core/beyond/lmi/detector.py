"""Lemmas 1 and 2 behind a detector: the mean is over the mode and its reading (Costa, Fragoso and Todorov, 2015).

The controller does not know the mode, so W is indexed by the mode before. With P = sigma W^-1, the decrease is

    sum over the modes i and the readings r of p[before, i] d[i, r] (Pi' P[i] Pi + stage cost) <= P[before].

One slack G serves all modes. That loses nothing if the modes are drawn independently, as lost packets often are.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fmjs_core.lmi.blocks import Expr
from fmjs_core.lmi.solver import Program

STAGE = "The gains behind the detector"


@dataclass(frozen=True)
class DetectorData:
    """A case is a mode, with a reading that it can give."""

    cases: tuple[tuple[int, int], ...]
    before: tuple[int, ...]  # the mode that each row of `chances` follows
    chances: Expr  # [row, case]: a row for each corner of a mode's probabilities
    A: Expr  # [mode * rule, state, state]
    B: Expr
    S_root: Expr  # [mode, state, state]
    R_root: Expr
    rho: Expr
    # To hold a start, in place of the unit ball:
    start: Expr = None  # [state, 1]
    state_rows: Expr = None
    input_gain: Expr = None  # [mode, input]


def least_cost(data: DetectorData) -> Program:
    """The least cost level of a set Z that is inside every W."""
    modes, (count, n, m) = data.S_root.shape[0], data.B.shape
    rules, readings = count // modes, max(r for _, r in data.cases) + 1
    W, G, sigma = [cp.Variable((n, n), symmetric=True) for _ in range(modes)], cp.Variable((n, n)), cp.Variable()
    K_tilde = [cp.Variable((m, n)) for _ in range(readings)]
    level, cost = ([cp.Variable((n, n), symmetric=True) for _ in data.cases] for _ in range(2))
    constraints = []
    for (i, r), own_level, own_cost in zip(data.cases, level, cost):
        for vertex in range(i * rules, (i + 1) * rules):
            image = data.A[vertex] @ G + data.B[vertex] @ K_tilde[r]
            constraints.append(cp.bmat([[own_level, image.T], [image, data.rho * W[i]]]) >> 0)
        spent = cp.vstack([data.S_root[i] @ G, data.R_root[i] @ K_tilde[r]])
        constraints.append(cp.bmat([[own_cost, spent.T], [spent, sigma * np.eye(n + m)]]) >> 0)
    for row, before in enumerate(data.before):
        mean = sum(data.chances[row, case] * (level[case] + cost[case]) for case in range(len(data.cases)))
        constraints.append(G + G.T - W[before] - mean >> 0)

    Z = cp.Variable((n, n), symmetric=True)
    constraints += [own - Z >> 0 for own in W]
    if data.start is None:
        constraints.append(Z - np.eye(n) >> 0)
    else:
        constraints += [cp.bmat([[np.eye(1), data.start.T], [data.start, Z]]) >> 0, Z - 1e-4 * np.eye(n) >> 0]
        constraints += [row @ cp.vec(Z, "C") <= 1 for row in data.state_rows]
        for (i, r), e in ((case, e) for case in data.cases for e in range(m)):
            row = data.input_gain[i, e] * K_tilde[r][e : e + 1]
            constraints.append(cp.bmat([[G + G.T - Z, row.T], [row, np.eye(1)]]) >> 0)
    wanted = {"W": cp.vstack(W), "Z": Z, "G": G, "K_tilde": cp.vstack(K_tilde)}
    return Program(cp.Minimize(sigma), constraints, wanted | {"terms": cp.vstack(level) + cp.vstack(cost)})
