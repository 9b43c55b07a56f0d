"""The ellipsoid on one envelope: its LMIs are posed, solved and checked."""

from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array, symmetric
from fmjs_core.errors import SolverError
from fmjs_core.lmi.solver import solve
from fmjs_core.verifier import require

from ...design.filter import NominalInput
from ...lmi.slopes import STAGE, SlopeData, largest_ellipsoid
from ...models.varying import Varying
from .bound import true_modes
from .certificate import SlopeCertificate

INSIDE = 1 - 1e-5  # of each squared limit, for the solver's error
SLIGHT = 1e-5  # of the fall: a spread below this gets a fixed multiplier
SPECK = 1e-30  # stands for a multiplier of 0


class Aim(NamedTuple):
    """What the gain is to do."""

    fall: float  # of the gauge in one step, without a disturbance
    floor: float  # the gauge that it must keep under one
    start: Array | None = None  # a state that the ellipsoid must hold


def ellipsoid_on(model: Varying, aim: Aim, nominal: NominalInput, solver: str) -> SlopeCertificate:
    """The largest, with its inequalities checked."""
    n, sizes, modes = model.plant.states, model.sizes, true_modes(model.plant)
    cases, x_size = modes.ravel(), sizes[:n, None]
    rows, limits = model.limits()
    if not (limits > 0).all():
        raise SolverError("Between two samples, the state can swing further than the bounds leave room for.")
    lengths = np.linalg.norm(rows * sizes[:n], axis=1)
    centre, spread = (M[cases] * sizes / x_size for M in (model.centre, model.spread))
    push, is_disturbed = model.push[cases] / sizes[:n], model.plant.disturbed

    varies = spread.max(axis=0) > SLIGHT * aim.fall / len(sizes)
    row_of, column_of = np.nonzero(varies)
    sums, level = (spread * varies).sum(axis=1) + SPECK, (1 - aim.fall) ** 2
    nearer = np.minimum(-model.input_ranges[0], model.input_ranges[1])[modes[:, 0]]
    data = SlopeData(
        readings=tuple(np.repeat(np.arange(len(modes)), modes.shape[1]).tolist()),
        entries=tuple(zip(row_of.tolist(), column_of.tolist())),
        A=centre[..., :n],
        B=centre[..., n:],
        spread=spread[:, varies] if varies.any() else None,
        shares=spread[:, varies] / sums[:, column_of] if varies.any() else None,
        roots=np.sqrt(sums[:, np.unique(column_of)]) if varies.any() else None,
        level=level,
        rows=tuple(map(tuple, (rows * sizes[:n] / lengths[:, None]).tolist())),
        limits=INSIDE * (limits / lengths) ** 2,
        input_limits=INSIDE * (nearer / sizes[n:]) ** 2,
        push=push if is_disturbed else None,
        for_the_push=aim.floor**2 * (1 - level) if is_disturbed else None,
        start=None if aim.start is None else aim.start[:, None] / x_size,
    )
    found = solve(STAGE, solver, largest_ellipsoid, data, n * n + len(cases) * (2 * len(row_of) + n * len(sizes)))

    factors = np.ones((len(cases), n, len(sizes) + 1))
    factors[:, row_of, column_of] = found.get("factors", 1)
    factors[..., -1] = found.get("of_the_push", 1)
    multipliers = np.maximum(factors * np.dstack([spread, push]), SPECK) * x_size**2
    W = symmetric(found["W"])
    try:
        K = np.linalg.solve(W, found["Y"].T).T.reshape(len(modes), 1, -1, n) * sizes[n:, None] / sizes[:n]
        certificate = SlopeCertificate(
            plant=model.plant,
            method="slopes",
            guarantee="every-path",
            premises="unmatched",
            K=K,
            envelope=sizes,
            W=symmetric(W * x_size * x_size.T),
            multipliers=multipliers.reshape(*modes.shape, n, -1),
            good_gain=nominal.gain,
            curvature=nominal.curvature,
            pace=nominal.pace or 1.0,
        )
        vars(certificate)["varying"] = model  # it would only be derived again
        require(certificate.inequalities())
    except np.linalg.LinAlgError:
        raise SolverError(f"{STAGE}: the solver's answer is no ellipsoid.") from None
    return certificate
