"""The largest ellipsoid that a gain contracts, whatever each varying slope does.

A step changes the state by A x + B u, plus an error in each state a of at most sum_b spread[a, b] abs(z[b]) + push[a],
with z = (x, u). Each entry of `spread` gets a multiplier, as in Petersen's lemma (Boyd, El Ghaoui, Feron and
Balakrishnan, 1994).

The ellipsoid is x' W^-1 x <= 1, in coordinates in which it is nearly a ball. A step is small, so the LMI is on the
change of the level, and all that belongs to one step is given times `stretch`^2.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from fmjs_core.lmi.blocks import Expr
from fmjs_core.lmi.solver import Program

STAGE = "The ellipsoid on the slopes"


@dataclass(frozen=True)
class SlopeData:
    """A case is a mode, with a reading that it can give. An entry is one of `spread` that is worth a multiplier.

    A square is the outer product of a vector with itself, as one long row.
    """

    readings: tuple[int, ...]  # of each case
    stretch: int
    A: Expr  # [case, state, state]
    B: Expr  # [case, state, input]
    fall: Expr  # the share by which the level must fall without the push
    rows: Expr  # [row, square], each of which the ellipsoid keeps below 1
    input_limits: Expr  # [reading, input], squared
    places: tuple[int, ...]  # of each entry's column, among those that have any
    spread: Expr = None  # [case, entry, square]: each times the square of its state's direction
    shares: Expr = None  # [case, entry]: of the sum of the spreads in its column
    columns: Expr = None  # [case, column, state and input]: each one's variable, times the root of that sum
    push: Expr = None  # [case, state]
    push_squares: Expr = None  # [case, state, square], as `spread`
    for_the_push: Expr = None  # the level that it may add
    joint: Expr = None  # [row, state and input], each of which the ellipsoid keeps within 1
    start: Expr = None  # [state, 1], if the ellipsoid must hold one


def largest_ellipsoid(data: SlopeData) -> Program:
    """Each multiplier is posed as a factor of its own entry, so that all are near 1."""
    (cases, n, m), places = data.B.shape, list(data.places)
    W, Y = cp.Variable((n, n), symmetric=True), [cp.Variable((m, n)) for _ in range(max(data.readings) + 1)]
    factors, of_the_push = cp.Variable((cases, max(len(places), 1))), cp.Variable((cases, n))
    constraints = [data.rows @ cp.vec(W, "C") <= 1]
    for own, limits in zip(Y, data.input_limits):
        reach = cp.Variable((m, m), symmetric=True)
        constraints += [cp.bmat([[reach, own], [own.T, W]]) >> 0, cp.diag(reach) <= limits]
        for row in () if data.joint is None else range(data.joint.shape[0]):
            limited = data.joint[row : row + 1] @ cp.vstack([W, own])
            constraints.append(cp.bmat([[np.eye(1), limited], [limited.T, W]]) >> 0)
    if data.start is not None:
        constraints.append(cp.bmat([[np.array([[1 - 1e-5]]), data.start.T], [data.start, W]]) >> 0)

    for case, reading in enumerate(data.readings):
        change, doubt = data.A[case] @ W + data.B[case] @ Y[reading], np.zeros(n * n)
        if data.push is not None:
            doubt, inverse = of_the_push[case] @ data.push_squares[case], cp.Variable(n)
            constraints += [cp.inv_pos(of_the_push[case]) <= inverse, data.push[case] @ inverse <= data.for_the_push]
        if places:  # each column's weight is at most the harmonic mean of its entries' factors
            doubt = doubt + factors[case] @ data.spread[case]
            weight, part = cp.Variable(max(places) + 1), cp.Variable(len(places))
            constraints += [
                cp.SOC(part + factors[case], cp.vstack([2 * weight[places], part - factors[case]])),
                np.eye(weight.size)[:, places] @ cp.multiply(data.shares[case], part) <= weight,
            ]
        D = cp.reshape(doubt, (n, n), "C")
        across = (change + D) / data.stretch
        decrease = [[-data.fall * W - change - change.T - D, across.T], [across, W - D / data.stretch**2]]
        if places:
            felt, zeros = data.columns[case] @ cp.vstack([W, Y[reading]]), np.zeros((n, weight.size))
            decrease = [[*decrease[0], felt.T], [*decrease[1], zeros], [felt, zeros.T, cp.diag(weight)]]
        constraints.append(cp.bmat(decrease) >> 0)

    wanted = {"W": W, "Y": cp.vstack(Y)}
    wanted |= {"factors": factors} if places else {}
    wanted |= {} if data.push is None else {"of_the_push": of_the_push}
    return Program(cp.Maximize(cp.log_det(W)), constraints, wanted)
