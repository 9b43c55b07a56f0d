"""The ellipsoid on one envelope: its LMIs are posed, solved and checked."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fmjs_core.arrays import Array, symmetric
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.lmi.solver import solve
from fmjs_core.verifier import require

from ...lmi.slopes import STAGE, SlopeData, largest_ellipsoid
from ...models.seen import as_seen
from ...proof.filter.filter import NominalInput
from ..nominal_inputs import good_loop
from .certificate import SlopeCertificate
from .varying import Varying

INSIDE = 1 - 1e-5  # of each squared limit, for the solver's error
SLIGHT = 1e-5  # of the fall: a spread below this gets a fixed multiplier
SPECK = 1e-30  # stands for a multiplier of 0


class Aim(NamedTuple):
    """What the gain is to do."""

    pace: float  # the share by which a good loop brings a state nearer in a step
    fall: float  # of the gauge in one step, without a disturbance
    floor: float  # the gauge that it must keep under one
    start: Array | None = None  # a state that the ellipsoid must hold


def ellipsoid_on(varying: Varying, aim: Aim, nominal: NominalInput, solver: str) -> SlopeCertificate:
    """The largest, with its inequalities checked."""
    scaled = _Scaled(varying, aim)
    data, (n, m) = scaled.data(), varying.model.B.shape[2:]
    found = solve(STAGE, solver, largest_ellipsoid, data, n * n + len(data.A) * (2 * len(data.places) + n * (n + m)))
    try:
        certificate = SlopeCertificate(
            plant=varying.model.plant,
            made_on=varying.model,
            method="slopes",
            guarantee="every-path",
            premises="unmatched",
            envelope=varying.sizes,
            **scaled.unscaled(found),
            good_gain=nominal.gain,
            curvature=nominal.curvature,
            pace=nominal.pace or 1.0,
        )
        require(certificate.inequalities())
    except (np.linalg.LinAlgError, PlantError):
        raise SolverError(f"{STAGE}: the solver's answer is no ellipsoid.") from None
    return certificate


class _Scaled:
    """The problem as the LMIs take it: in multiples of the envelope, with T making a good loop's ellipsoid a ball."""

    def __init__(self, varying: Varying, aim: Aim) -> None:
        self._varying, self._aim, self._modes = varying, aim, varying.model.true_modes()
        n, sizes, cases = varying.model.states, varying.sizes, self._modes.ravel()
        self._x_size, self._u_size = np.split(sizes, [n])
        self._stretch = 2 ** int(np.clip(-np.log2(aim.pace) / 2, 0, 10))
        per_step = self._stretch**2 / self._x_size[:, None]
        self._change = (varying.centre[cases] - np.eye(n, len(sizes))) * sizes * per_step
        self._spread, self._push = varying.spread[cases] * sizes * per_step, varying.push[cases] * per_step[:, 0]
        self._fall = self._stretch**2 * (1 - (1 - aim.fall) ** 2)
        self._varies = self._spread.max(axis=0) > SLIGHT * self._fall / len(sizes)
        shape = np.linalg.inv(good_loop(as_seen(varying.model), sizes).X.mean(axis=0) * np.outer(*[self._x_size] * 2))
        self._T = np.linalg.cholesky(symmetric(shape) / np.diag(shape).max())

    def data(self) -> SlopeData:
        varying, aim, T, n = self._varying, self._aim, self._T, len(self._T)
        rows, limits = varying.limits()
        if not (limits > 0).all():
            raise SolverError("Between two samples, the state can swing further than the bounds leave room for.")
        nearer = np.minimum(-varying.input_ranges[0], varying.input_ranges[1])[self._modes[:, 0]]
        inverse, optional = np.linalg.inv(T), dict[str, Any]()
        row_of, column_of = np.nonzero(self._varies)
        columns, places = np.unique(column_of, return_inverse=True)
        if len(places):
            spread, sums = self._spread[:, self._varies], (self._spread * self._varies).sum(axis=1) + SPECK
            variables = block_diag(T, np.eye(len(self._u_size)))[columns]
            optional["spread"] = spread[..., None] * _squares(inverse.T)[row_of]
            optional |= {"shares": spread / sums[:, column_of], "columns": np.sqrt(sums[:, columns, None]) * variables}
        if len(joint := varying.joint.symmetric() * varying.sizes):
            optional["joint"] = joint @ block_diag(T, np.eye(len(self._u_size))) / INSIDE
        if varying.model.disturbed:
            optional |= {"push": self._push, "push_squares": self._push[..., None] * _squares(inverse.T)}
            optional["for_the_push"] = aim.floor**2 * self._fall
        return SlopeData(
            readings=tuple(np.repeat(np.arange(len(self._modes)), self._modes.shape[1]).tolist()),
            stretch=self._stretch,
            A=inverse @ self._change[..., :n] @ T,
            B=inverse @ self._change[..., n:],
            fall=self._fall,
            rows=_squares(rows * self._x_size @ T / limits[:, None]) / INSIDE,
            input_limits=INSIDE * (nearer / self._u_size) ** 2,
            places=tuple(places.tolist()),
            start=None if aim.start is None else inverse @ (aim.start / self._x_size)[:, None],
            **optional,
        )

    def unscaled(self, found: dict[str, Array]) -> dict[str, Any]:
        """W, K and the multipliers, in the plant's units."""
        W, T, n = symmetric(found["W"]), self._x_size[:, None] * self._T, len(self._T)
        K = np.linalg.solve(W, found["Y"].T).T @ np.linalg.inv(self._T) / self._x_size
        K = K.reshape(len(self._modes), 1, -1, n) * self._u_size[:, None]
        entries = np.dstack([self._spread, self._push])
        factors = np.ones(entries.shape)
        factors[..., :-1][:, self._varies], factors[..., -1] = found.get("factors", 1), found.get("of_the_push", 1)
        multipliers = np.maximum(factors * entries, SPECK) * (self._x_size[:, None] / self._stretch) ** 2
        return {"W": symmetric(T @ W @ T.T), "K": K, "multipliers": multipliers.reshape(*self._modes.shape, n, -1)}


def _squares(vectors: Array) -> Array:
    return np.einsum("ka,kb->kab", vectors, vectors).reshape(len(vectors), -1)
