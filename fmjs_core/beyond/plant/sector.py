"""The exact Takagi-Sugeno model of nonlinear equations, by sector nonlinearity (Tanaka and Wang, 2001)."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError

from ..formulas.expressions import Expression
from ..support.checks import positive, real_array, vector
from .continuous import by_euler
from .fields import warn_of_flat_columns, within_limit
from .memberships import Memberships, SectorTerm
from .plant import Plant
from .transitions import chain_of, without_rates


def from_equations(
    A: Any, B: Any, terms: Sequence[tuple[Any, float, float]], dt: float | None = None, **fields: Any
) -> Plant:
    """The plant x+ = A(z) x + B(z) u, or dx/dt = A(z) x + B(z) u if `dt` is given.

    There is one rule per corner of the box of z: rule 0 has every term at its upper bound, and the last term
    changes fastest. The model equals the equations; designs keep to states where z is within its bounds.

    Parameters
    ----------
    A, B
        A function of the vector z that returns a matrix and is affine in z, or a constant matrix; or a list
        with one of these per mode.
    terms
        For each entry of z: (formula, lower bound, upper bound). The formula is an expression in x1, x2, ...,
        or a callable ``f(x)``, which cannot be saved or exported.
    dt
        The sampling period of Euler's discretisation. Leave it out for discrete-time equations.
    **fields
        The other fields of `Plant`: P or rates, S, R, bounds and so on. E is given as B is, and is continuous if B is.

    Returns
    -------
    Plant

    Examples
    --------
    >>> pendulum = fmjs.from_equations(
    ...     A=lambda z: [[0, 1], [9.81 * z[0], -0.5]], B=[0, 1], terms=[("sin(x1)/x1", 0.77, 1)], dt=0.05
    ... )
    >>> pendulum.rules
    2
    """
    if not isinstance(terms, list | tuple) or not all(isinstance(t, list | tuple) and len(t) == 3 for t in terms):
        raise PlantError("terms must be a list of (formula, lower bound, upper bound).")
    if "memberships" in fields:
        raise PlantError("memberships follow from the terms, and cannot be given too.")
    within_limit("terms", "rules", 2 ** min(len(terms), 30))
    sectors = [vector(f"the bounds of terms[{k}]", term[1:], 2).tolist() for k, term in enumerate(terms)]
    for k, (low, high) in enumerate(sectors):
        if low >= high:
            raise PlantError(f"terms[{k}] must have its lower bound below its upper one, found {low} and {high}.")
    corners = np.array(list(product(*(sector[::-1] for sector in sectors))))
    as_given = fields | {"B": B}
    A, B = _at_corners("A", A, corners), _at_corners("B", B, corners)
    fields = without_rates(fields, dt)
    chain = {name: fields.get(name) for name in ("P", "P_min", "P_max", "P_vertices")}
    E = None if fields.get("E") is None else _at_corners("E", fields["E"], corners)
    P = chain_of(**chain).P
    linear = Plant(np.repeat(A, len(P), 0) if len(A) == 1 else A, B, P, E=E, w_max=fields.get("w_max"))
    A, B, E, n = linear.A, linear.B, linear.E, linear.states
    if dt is not None:
        A, B, rule = by_euler(A, B, positive("dt", dt))
        E = None if E is None else dt * E
        fields.setdefault("discretisation", rule)
    memberships = sector_memberships([term[0] for term in terms], sectors, n) if terms else None
    plant = Plant(A, B, **{**fields, "P": P, "E": E}, memberships=memberships)
    warn_of_flat_columns(as_given, plant.A, by_mode_only=True)
    return plant


def _at_corners(name: str, source: Any, corners: Array) -> Array:
    """[mode, corner, row, column], after checking inside the box that each function is affine."""
    listed = isinstance(source, list | tuple) and any(map(callable, source))
    per_mode = source if listed or (not callable(source) and real_array(name, source).ndim == 3) else [source]
    blends = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.5), 5)

    def value(entry: Any, z: Array) -> Array:
        try:
            matrix = entry(z.copy()) if callable(entry) else entry
        except Exception as error:
            raise PlantError(f"{name}(z) failed at z = {show(z)}: {error!r}") from error
        matrix = real_array(name, matrix)
        return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix

    values = real_array(name, [[value(entry, z) for z in (*corners, *blends @ corners)] for entry in per_mode])
    at_corners, inside = values[:, : len(corners)], values[:, len(corners) :]
    error = np.abs(np.einsum("bc,ic...->ib...", blends, at_corners) - inside)
    if (error > 1e-9 * np.abs(values).max(axis=1, keepdims=True)).any():
        raise PlantError(f"{name}(z) is not affine in z. Make each product or power of terms a term of its own.")
    return at_corners


def sector_memberships(
    formulas: list[Any], sectors: list[list[float]], states: int, units: Sequence[float] = ()
) -> Memberships:
    terms = tuple(_term(k, formulas[k], low, high, states) for k, (low, high) in enumerate(sectors))

    def weights(x: Array) -> Array:
        upper = [(term.values(x[:, None])[0] - term.low) / (term.high - term.low) for term in terms]
        return np.prod(list(product(*([share, 1 - share] for share in upper))), axis=1)

    sides = [
        [f"((({z}) - ({low!r}))/{high - low!r})", f"((({high!r}) - ({z}))/{high - low!r})"]
        for z, (low, high) in zip(formulas, sectors)
    ]
    as_text = all(isinstance(formula, str) for formula in formulas)
    source = ["*".join(factors) for factors in product(*sides)] if as_text else weights
    memberships = Memberships(source, states, units=units)
    memberships.terms = terms
    return memberships


def _term(k: int, formula: Any, low: float, high: float, states: int) -> SectorTerm:
    if isinstance(formula, str):
        return SectorTerm(f"terms[{k}], {formula[:80]!r},", Expression(formula, states, f"terms[{k}]"), low, high)
    if not callable(formula):
        raise PlantError(f"terms[{k}] must begin with an expression or a callable, found {formula!r}.")
    checked = Memberships(formula, states, f"terms[{k}]")  # which names the term if it raises
    return SectorTerm(f"terms[{k}]", lambda x: checked(x)[0], low, high)
