"""The two small problems that are solved without cvxpy: least squares, and linear programs."""

import math
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.optimize import linprog, nnls

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError

# Least squares with weights that are not negative. No proof rests on its answer.


def nearest_weights(columns: Array, wanted: Array) -> Array:
    """The weights at which the sum of the columns comes nearest to `wanted`."""
    try:
        return np.asarray(nnls(columns, wanted, maxiter=10_000)[0])  # the residual that it reports may be untrue
    except (RuntimeError, ValueError, np.linalg.LinAlgError) as error:
        raise SolverError(f"Non-negative least squares failed: {error}") from error


# The highest value of a linear function on a polyhedron, in exact fractions.
#
# HiGHS drops a coefficient that is small beside the others, and then answers for another problem. So it only suggests a
# corner, for a scaled problem. The simplex method goes on from there without rounding, and often has nothing to do.


FAR = 2**1000  # a value that depends on a variable's staying below this counts as having no bound
FEW = 60  # coefficients; a problem this small is solved sooner than HiGHS is called


class Highest(NamedTuple):
    """With its certificate: the weights blend the rows into the function, and their limits into the value."""

    value: float  # rounded up; inf if there is no bound, and -inf if no point meets all the rows
    weights: dict[int, Any]  # by row: fractions that are not negative


def highest(way: Array, rows: Array, limits: Array) -> Highest:
    """Of way z, where rows z <= limits. All numbers must be finite.

    This is the dual simplex method. It begins at a corner that is best for the rows that meet there, among which may be
    the sides of a huge box. It then takes in one broken row at a time.
    """
    n, box = len(way), np.diag(np.where(way < 0, -1.0, 1.0))
    G, h = _exact(np.vstack([rows, box])), [*_exact(limits[:, None]), *[[fmpq(FAR)]] * n]
    all_rows, all_limits, goal = fmpq_mat(G), fmpq_mat(h), fmpq_mat(_exact(way[:, None]))

    def blend(active: list[int], into: Any) -> list[Any]:
        return list(fmpq_mat([G[k] for k in active]).transpose().solve(into).entries())

    of_the_box = range(len(rows), len(G))
    active = _independent(G, [*_suggested(way, rows, limits), *of_the_box])
    if min(blend(active, goal)) < 0:
        active = list(of_the_box)
    while True:
        corner, weights = fmpq_mat([G[k] for k in active]).solve(fmpq_mat([h[k] for k in active])), blend(active, goal)
        broken = [k for k, excess in enumerate((all_rows * corner - all_limits).entries()) if excess > 0]
        if not broken:
            break
        # Bland's rule, which never cycles: the first broken row comes in, and the first that limits the step goes out.
        shares = blend(active, fmpq_mat(n, 1, G[broken[0]]))
        steps = [(weight / share, k) for weight, share, k in zip(weights, shares, active) if share > 0]
        if not steps:
            return Highest(-math.inf, {})
        active[active.index(min(steps)[1])] = broken[0]
    value, used = (goal.transpose() * corner)[0, 0], {k: weight for k, weight in zip(active, weights) if weight}
    if used.keys() & of_the_box or abs(value) > FAR:
        return Highest(math.inf, {})
    nearest = int(value.p) / int(value.q)
    return Highest(nearest if fmpq(*nearest.as_integer_ratio()) >= value else math.nextafter(nearest, math.inf), used)


def ranges_within(rows: Array) -> Array:
    """[2, variable]: the least and the greatest value of each, where rows z <= 1."""
    ways, ones = np.eye(rows.shape[1]), np.ones(len(rows))
    if (np.count_nonzero(rows, axis=1) <= 1).all():
        with np.errstate(divide="ignore"):
            return np.array([sign / ((sign * rows).max(axis=0, initial=0) + 0.0) for sign in (-1, 1)])
    return np.array([[sign * highest(sign * way, rows, ones).value for way in ways] for sign in (-1, 1)])


def _exact(M: Array) -> list[list[Any]]:
    return [[fmpq(*entry.as_integer_ratio()) for entry in row] for row in M.astype(float).tolist()]


def _suggested(way: Array, rows: Array, limits: Array) -> list[int]:
    """The rows in the order in which HiGHS has them meet at the best corner. If it fails, there are none."""
    if rows.size <= FEW:
        return []
    with np.errstate(all="ignore"):
        for _ in range(8):  # Ruiz's scaling, which brings the largest entry of each row and column near to 1
            by_row, by_column = (np.sqrt(np.abs(rows).max(axis=axis)) for axis in (1, 0))
            by_row, by_column = (np.where(size > 0, size, 1) for size in (by_row, by_column))
            rows, limits, way = rows / by_row[:, None] / by_column, limits / by_row, way / by_column
        way, limits = (np.nan_to_num(each / np.abs(each).max()) for each in (way, limits))
    found = linprog(-way, rows, limits, bounds=(None, None))
    return np.lexsort([found.slack, found.ineqlin.marginals]).tolist() if found.success else []


def _independent(G: list[list[Any]], order: list[int]) -> list[int]:
    """Those of these rows that are no blend of the ones before them."""
    echelon, rank = fmpq_mat([G[k] for k in order]).transpose().rref()
    return [next(k for column, k in enumerate(order) if echelon[row, column]) for row in range(rank)]
