"""Where a plant's memberships are a convex blend. No LMI says anything about other states."""

import numpy as np

from fmjs_core.arrays import Array, directions
from fmjs_core.errors import PlantError

from ..plant.memberships import TOLERANCE, Memberships


def fence(
    memberships: Memberships, T: Array, rows: Array, suspects: Array | None = None, mirrored: bool = True
) -> Array:
    """Extra bounds ``abs(row z) <= 1`` that keep x = T z where the memberships hold, found by sampling.

    Rays are followed through the polytope ``abs(rows z) <= 1``. At the nearest state where the memberships
    fail, the tangent plane of the valid set becomes a bound, until no sampled state fails. `suspects` [point, state]
    are sampled too. Unless `mirrored`, all these bounds are one-sided, ``row z <= 1``.
    """
    n, per_pair = len(T), 1 if mirrored else 2
    rays = directions(128 * n, n).T
    rays = np.column_stack([rays, np.linalg.pinv(rows), -np.linalg.pinv(rows)])
    fractions = np.concatenate([np.geomspace(1e-4, 0.1, 4)[:-1], np.linspace(0.1, 1, 10)])
    cuts = np.empty((0, n))
    known = np.empty((n, 0)) if suspects is None else np.linalg.solve(T, suspects.T)

    def fails(z: Array) -> Array:
        return memberships.defect(T @ z) > TOLERANCE

    def load(z: Array) -> Array:
        ratios = np.vstack([rows, cuts]) @ z
        return (np.abs(ratios) if mirrored else ratios).max(axis=0)

    while len(cuts) < 15 * n * per_pair:
        points = ((rays / load(rays))[:, :, None] * fractions).reshape(n, -1)
        points = np.hstack([points, known[:, load(known) <= 1]])
        bad = points[:, fails(points)]
        if not bad.size:
            return cuts
        outside = bad[:, np.linalg.norm(bad, axis=0).argmin()]
        inside = np.zeros(n)
        for _ in range(4):
            line = np.linspace(inside, outside, 33, axis=1)
            first = max(int(fails(line).argmax()), 1)
            inside, outside = line[:, first - 1], line[:, first]
        # A curved edge would need many tangents, so later ones keep further from it.
        clearance = 0.9999 - 0.4 * (max(len(cuts) / per_pair - n + 1, 0) / (10 * n)) ** 0.8
        normal = _normal(memberships, T, outside)
        cuts = np.vstack([cuts, normal / (clearance * normal @ outside)])
    raise PlantError(
        f"On a set that no few bounds exclude, {memberships.failure}. Give Phi and x_max that keep clear of it."
    )


def _normal(memberships: Memberships, T: Array, edge: Array) -> Array:
    """The gradient of the defect just beyond `edge`; the radial direction where that is of no use."""
    length = np.linalg.norm(edge)
    centre, step = (1.0001 * edge)[:, None], 1e-6 * length * np.eye(len(edge))
    with np.errstate(invalid="ignore"):
        gradient = memberships.defect(T @ (centre + step)) - memberships.defect(T @ (centre - step))
        return gradient if gradient @ edge > 1e-6 * length * np.linalg.norm(gradient) else edge
