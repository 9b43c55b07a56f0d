"""The largest ellipsoid that a gain contracts, whatever each varying slope does.

The next state is A x + B u, plus an error in each state a of at most sum_b spread[a, b] abs(z[b]) + push[a], with
z = (x, u). Each entry of `spread` gets a multiplier, as in Petersen's lemma (Boyd, El Ghaoui, Feron and Balakrishnan,
1994). All variables are in multiples of the envelope, and the ellipsoid is x' W^-1 x <= 1.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fmjs_core.lmi.blocks import Expr
from fmjs_core.lmi.solver import Program

STAGE = "The ellipsoid on the slopes"


@dataclass(frozen=True)
class SlopeData:
    """A case is a mode, with a reading that it can give."""

    readings: tuple[int, ...]  # of each case
    entries: tuple[tuple[int, int], ...]  # (a, b), where the spread is worth a multiplier
    A: Expr  # [case, state, state]
    B: Expr  # [case, state, input]
    spread: Expr  # [case, entry]
    shares: Expr  # [case, entry]: of the sum of the spreads in its column
    roots: Expr  # [case, column]: of those sums
    level: Expr  # the share to which the level must fall without the push
    rows: tuple[tuple[float, ...], ...]  # that the ellipsoid is kept within
    limits: Expr  # [row], squared
    input_limits: Expr  # [reading, input], squared
    push: Expr = None  # [case, state]
    for_the_push: Expr = None  # the level that it may add
    start: Expr = None  # [state, 1], if the ellipsoid must hold one


def largest_ellipsoid(data: SlopeData) -> Program:
    """Each multiplier is posed as a factor of its own entry, so that all are near 1."""
    cases, n, m = data.B.shape
    W, Y = cp.Variable((n, n), symmetric=True), [cp.Variable((m, n)) for _ in range(max(data.readings) + 1)]
    factors, of_the_push = cp.Variable((cases, max(len(data.entries), 1))), cp.Variable((cases, n))
    rows = np.array(data.rows)
    constraints = [cp.sum(cp.multiply(rows @ W, rows), axis=1) <= data.limits]
    for own, limits in zip(Y, data.input_limits):
        reach = cp.Variable((m, m), symmetric=True)
        constraints += [cp.bmat([[reach, own], [own.T, W]]) >> 0, cp.diag(reach) <= limits]
    if data.start is not None:
        constraints.append(cp.bmat([[np.array([[1 - 1e-5]]), data.start.T], [data.start, W]]) >> 0)

    for case, reading in enumerate(data.readings):
        image, room = data.A[case] @ W + data.B[case] @ Y[reading], W
        if data.push is not None:
            room = room - cp.diag(cp.multiply(data.push[case], of_the_push[case]))
            inverse = cp.Variable(n)
            constraints += [cp.inv_pos(of_the_push[case]) <= inverse, data.push[case] @ inverse <= data.for_the_push]
        if not data.entries:
            constraints.append(cp.bmat([[data.level * W, image.T], [image, room]]) >> 0)
            continue
        row_of, column_of = np.transpose(data.entries)
        columns, place = np.unique(column_of, return_inverse=True)
        room = room - cp.diag(np.eye(n)[:, row_of] @ cp.multiply(data.spread[case], factors[case]))
        # Each column's weight is at most the harmonic mean of its entries' factors.
        weight, part = cp.Variable(len(columns)), cp.Variable(len(place))
        constraints += [
            cp.SOC(part + factors[case], cp.vstack([2 * weight[place], part - factors[case]])),
            np.eye(len(columns))[:, place] @ cp.multiply(data.shares[case], part) <= weight,
        ]
        felt, zeros = cp.diag(data.roots[case]) @ cp.vstack([W, Y[reading]])[columns], np.zeros((n, len(columns)))
        decrease = [[data.level * W, image.T, felt.T], [image, room, zeros], [felt, zeros.T, cp.diag(weight)]]
        constraints.append(cp.bmat(decrease) >> 0)

    wanted = {"W": W, "Y": cp.vstack(Y)}
    wanted |= {"factors": factors} if data.entries else {}
    wanted |= {} if data.push is None else {"of_the_push": of_the_push}
    return Program(cp.Maximize(cp.log_det(W)), constraints, wanted)
