"""One ellipsoid for all modes, a gain for each, and a multiplier for each slope that varies within an envelope."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from fmjs_core.algorithms.solution import EDGE, ROOM
from fmjs_core.arrays import Array
from fmjs_core.checked import largest_eigenvalue
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.model.system import under_gains
from fmjs_core.verifier import Check, joint_checks

from ...models.linear import LinearModel
from ...proof.certificate import Certificate
from ...proof.claims import Claims
from ...proof.filter.convergence import KEPT
from ...proof.filter.filter import NominalInput
from ...proof.law import Portable
from ...proof.leeway import Leeway, StepRounding
from ...proof.region import Ellipsoid, EllipsoidSet
from ...proof.successors import AnyRule, Successors
from ...proof.validity import Validity
from ..nominal_inputs import input_cost
from .bound import NextGauge
from .filter import SlopeFilter
from .varying import Varying

#: Times the conditioning, this bounds what rounding does to a gauge. It must be far below the gauge's fall.
DOUBT = 1e-14


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SlopeCertificate(Certificate):
    """The region is x' W^-1 x <= 1, which K contracts. The model is derived again from the equations, and not saved."""

    label = "Slopes"

    positive_fields = (*Certificate.positive_fields, "pace")

    K: Array = field()  # here it is required
    envelope: Array  # [state and input]: how far each may be from the target for the model to hold
    W: Array
    multipliers: Array  # see `NextGauge`
    # The `NominalInput`:
    good_gain: Array
    curvature: Array
    pace: float

    @cached_property
    def varying(self) -> Varying:
        return Varying.of(cast(LinearModel, self.model.actual), self.envelope)

    @cached_property
    def factor(self) -> Array:
        """Of W."""
        try:
            return np.linalg.cholesky(self.W)
        except np.linalg.LinAlgError:
            raise PlantError("The design is damaged: W is not positive definite.") from None

    @cached_property
    def bound(self) -> NextGauge:
        return NextGauge.of(self.varying, self.W, self.multipliers)

    def region(self, mode: int) -> EllipsoidSet:
        return EllipsoidSet(self.factor)

    def terminal_set(self, mode: int) -> EllipsoidSet:
        return self.region(mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        if not self.model.disturbed:
            return super().final_levels(x, mode)
        return self.region(mode).levels(x) / self.law().convergence.final ** 2

    def checks(self) -> list[Check]:
        if not ((self.multipliers > 0).all() and (self.envelope > 0).all() and (self.W == self.W.T).all()):
            return [Check.of_a_fact("W is symmetric, and the multipliers and the envelope are positive", False)]
        rows, limits = self.varying.limits()
        reach = Ellipsoid(self.factor).reach(rows)
        low, high = self._ranges
        efforts = ROOM * np.linalg.norm(self.K[:, 0] @ self.factor, axis=2)
        fall = 1 - np.hypot(*self.bound.under(self.K, self.factor))
        cases = [
            f"true mode {k + 1} of those that give it" if self.plant.hides_mode else "" for k in range(fall.shape[1])
        ]
        names = self.plant.labels
        sides = [f"{name} {side}" for side in ("below", "above") for name in names[: self.plant.states]]
        sides += [f"slanted bound {k + 1}" for k in range(len(rows) - len(sides))]
        checks = [
            Check("the gain contracts the ellipsoid, whatever the slopes are", cases, fall),
            Check("that fall is far above rounding", cases, fall - DOUBT * self.bound.conditioning),
            Check("the state keeps to the bounds and the envelope", sides, ((limits - reach) / reach)[None]),
            Check("the input keeps to them", list(names[self.plant.states :]), 1 - efforts / np.minimum(-low, high)),
        ]
        joint = under_gains(self.varying.joint.symmetric(), self.K[:, 0])
        checks += joint_checks("the ellipsoid", np.linalg.norm(joint @ self.factor, axis=2))
        if self.final_scale is not None and all(check.ok for check in checks):
            # It was the filter's floor on the machine that made the design, so its last digits may differ.
            margin = min(1 + 1e-6 - self._law.floor / self.final_scale, 1 - self.final_scale)
            checks.append(Check("runs end in final_scale times the ellipsoid", [""], np.array([margin])))
        return checks

    def leeway(self) -> Leeway:
        """Its bound has the rounding of its model in it."""
        varying = self.varying
        largest = (np.abs(varying.centre) + varying.spread).max(axis=0)
        return Leeway(self._law.margin(), StepRounding(varying.sampled.residual, 0 * varying.spread, largest))

    @property
    def holds_at_any_scale(self) -> bool:
        return True

    def validity(self, inequalities: list[Check]) -> Validity | None:
        """It has no memberships."""
        return None

    def claims(self) -> Claims:
        bound, extent = self.law().convergence, np.sqrt(np.diag(self.W))
        return Claims(f"{KEPT} {bound.ending('ellipsoid', extent)}", bound.cost_caveat(self._dearest_step()))

    def cost_bound(self, x: Array, mode: int) -> float:
        level = float(self.region(mode).levels(x[:, None])[0])
        return self.law().convergence.cost(self._dearest_step(), level) if level <= EDGE else np.inf

    def law(self) -> SlopeFilter:
        return self._law

    def portable(self) -> Portable:
        return self._law.portable()

    @cached_property
    def successors(self) -> Successors:
        modes, varying = self.model.actual.true_modes(), self.varying
        steps = np.concatenate([varying.centre[modes] + sign * varying.spread[modes] for sign in (-1, 1)], axis=1)
        return AnyRule(steps, varying.push[modes].max(axis=1), np.sqrt(np.diag(self.W)))

    def shrunk(self, factor: float) -> Self:
        return replace(self, W=factor**2 * self.W, multipliers=factor**2 * self.multipliers, final_scale=None)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        readings, n, m = self.model.modes, self.plant.states, self.plant.inputs
        return {
            **dict.fromkeys(["K", "good_gain"], (readings, 1, m, n)),
            "envelope": (n + m,),
            "W": (n, n),
            "multipliers": (*self.model.actual.true_modes().shape, n, n + m + 1),
            "curvature": (readings, m, m),
        }

    @cached_property
    def _law(self) -> SlopeFilter:
        try:
            nominal = NominalInput(self.good_gain, self.curvature, self.pace)
            return SlopeFilter(self, self.K, self.factor, self.bound, self._ranges, self.varying.joint, nominal)
        except SolverError as error:
            raise PlantError(f"The design is damaged: its envelope has no model. {error}") from None

    @property
    def _ranges(self) -> Array:
        """[2, reading, input]. Behind a detector, all modes have the same."""
        return self.varying.input_ranges[:, self.model.actual.true_modes()[:, 0]]

    def _dearest_step(self) -> float:
        """The most that a step of the built-in input costs, at the gauge 1."""
        of_the_state = largest_eigenvalue(self.factor.T @ self.model.S @ self.factor)
        return float(np.max(of_the_state + input_cost(self.model, self._law.effort)))
