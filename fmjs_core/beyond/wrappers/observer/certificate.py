"""An observer, a design for its estimate, and any second design that takes over as the first error fades."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...design.saving import by_key
from ...plant.equations.plant import EquationPlant
from ...plant.outputs import Measured
from ...plant.plant import Plant
from ...proof.certificate import Certificate, Claims, wrong_shape
from ...proof.law import Law
from ...proof.region import Region
from ...proof.symbols import Symbol
from .errors import ErrorBound, Shrinking, error_bound
from .estimate import estimate_of, prediction_of
from .gains import SUBSTEPS, Observer
from .law import Estimator, Late, ObserverLaw, Settling
from .predictor import Prediction

#: The keys of a plant on which no guarantee for a filter rests.
INCIDENTAL = ("x0", "mode0", "name", "labels", "S", "R")
OWN = ("L", "rate", "substeps", "pushes", "margin", "late_pushes")


def sensors_of(plant: Plant) -> Measured:
    return Measured(plant.outputs, plant.y_error, plant.x0_error)


def to_ball_of(late: Certificate) -> Array:
    """[mode, state, state], of its ellipsoids."""
    return np.linalg.inv(np.linalg.cholesky([late.region(i).shape() for i in range(late.plant.modes)]))


def leads_into(early: Certificate, late: Certificate) -> bool:
    """Whether the one's final set is inside the other's ellipsoids, which their own axes decide."""
    return all(np.linalg.norm(early.final_reach(rows)) < 0.999 for rows in to_ball_of(late))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ObserverCertificate(Certificate):
    """Its region is of first estimates. `inner` and `late` are for the plant that the estimate is."""

    inner: Certificate
    L: Array  # the observer's gains: [mode, state, output]
    rate: float  # at which the first error fades
    substeps: int  # of the prediction
    pushes: Array  # [state]: the corrections that `inner` withstands
    margin: Array  # [state]: the room that its bounds leave
    late: Certificate | None = None
    late_pushes: Array | None = None

    def __post_init__(self) -> None:
        vars(self).update(label=self.inner.label, uses_both_sides=self.inner.uses_both_sides)

    @cached_property
    def prediction(self) -> Prediction:
        return prediction_of(self.plant)

    @cached_property
    def bound(self) -> ErrorBound | None:
        return error_bound(self.prediction, sensors_of(self.plant), self.L, self.rate, self.substeps)

    @cached_property
    def estimator(self) -> Estimator:
        if self.bound is None:
            raise PlantError("The design is damaged: the error of its observer has no bound. See design.verify().")
        return Estimator(self.plant, self.prediction, Observer(self.L, self.rate, self.substeps), self.bound)

    @cached_property
    def settling(self) -> Late | None:
        if self.late is None:
            return None
        shares = Shrinking(*(each / self.late_pushes for each in self.estimator.bound.pushes))
        return Late(self.late.plant, self.late.filter(), to_ball_of(self.late), shares)

    def region(self, mode: int) -> Region:
        return self.inner.region(mode)

    def terminal_set(self, mode: int) -> Region:
        return self.inner.terminal_set(mode)

    def contains(self, x: Array, mode: int) -> bool:
        return self.inner.contains(x, mode)

    def reach(self, rows: Array) -> Array:
        return self.inner.reach(rows)

    def final_levels(self, x: Array, mode: int) -> Array:
        """Of the estimate."""
        if self.late is None or self.settling is None:
            return self.inner.final_levels(x, mode)
        return self.late.final_levels(x, mode) / self.settling.pushes.floor.max() ** 2

    def final_reach(self, rows: Array) -> Array:
        """Of the true state."""
        of_the_error = np.abs(rows) @ self.estimator.bound.error.floor
        if self.late is None or self.settling is None:
            return np.asarray(self.inner.final_reach(rows) + of_the_error)
        return np.asarray(self.settling.pushes.floor.max() * self.late.final_reach(rows) + of_the_error)

    def with_plan(self, x: Array, within: Array) -> Self:
        return replace(self, inner=self.inner.with_plan(x, within))

    def law(self) -> ObserverLaw:
        early: Law = self.inner.law()
        return ObserverLaw(
            self.estimator, early if self.settling is None else Settling(early, self.settling, self.rate)
        )

    def watched(self, law: Law) -> Law:
        assert isinstance(law, ObserverLaw)
        if self.settling is None or not isinstance(law.inner, Settling):
            return ObserverLaw(self.estimator, self.inner.watched(law.inner))
        return ObserverLaw(self.estimator, Settling(self.inner.watched(law.inner.early), self.settling, self.rate))

    def rule_weights(self, x: Array, theta: Array | None) -> Array:
        return self.inner.rule_weights(x, theta)

    def cost_bound(self, x: Array, mode: int) -> float:
        """None is known."""
        return np.inf

    def checks(self) -> list[Check]:
        return self.verified()[0]

    def claims(self) -> Claims:
        return self.verified()[1]

    def verified(self) -> tuple[list[Check], Claims]:
        checks = [Check.of_a_fact("the error of the observer shrinks", self.bound is not None)]
        if self.bound is None:
            return checks, Claims()
        names, designs = list(self.plant.labels[: self.plant.states]), [(self.inner, self.pushes)]
        checks += [
            Check("the design withstands the corrections", names, (1 - self.bound.pushes.most / self.pushes)[None]),
            Check("its bounds leave room for the error", names, (1 - self.bound.margin / self.margin)[None]),
            Check.of_a_fact("those two are positive", bool((self.pushes > 0).all() and (self.margin > 0).all())),
        ]
        designs += [] if self.late is None else [(self.late, np.asarray(self.late_pushes))]
        for design, pushes in designs:
            is_for_it = _proved_fields(design.plant) == _proved_fields(estimate_of(self.plant, pushes, self.margin))
            checks.append(Check.of_a_fact("the design is for the plant that the estimate is", is_for_it))
        own, _ = self.inner.verified()
        is_proved = self.inner.guarantee == "every-path" and not any(check.sampled for check in own)
        checks += [*own, Check.of_a_fact("it is proved, and on every path", is_proved)]
        if all(check.ok for check in checks):
            checks += self._late_checks()
        return checks, self._claims() if all(check.ok for check in checks) else Claims()

    def _late_checks(self) -> list[Check]:
        if self.late is None:
            return []
        own = [replace(check, name=f"late design: {check.name}") for check in self.late.verified()[0]]
        is_of_any_scale = self.late.method in ("slopes", "dpo") and self.late.premises == "unmatched"
        if not (
            all(check.ok and not check.sampled for check in own)
            and is_of_any_scale
            and self.late.guarantee == "every-path"
        ):
            return [*own, Check.of_a_fact("the late design is a filter on ellipsoids", False)]
        is_the_same = self.late.method == "slopes" and _same_sets(self.inner, self.late)
        settled = 1 - self.estimator.bound.pushes.floor / self.late_pushes
        return [
            *own,
            Check.of_a_fact(
                "the runs come into the late design's region", is_the_same or leads_into(self.inner, self.late)
            ),
            Check("it withstands the corrections that last", list(self.plant.labels[: len(settled)]), settled[None]),
        ]

    def _claims(self) -> Claims:
        plant, error, is_apart = self.plant, self.estimator.bound.error, self.plant.rests_apart
        between = ", between the samples too" * bool(self.prediction.flows.any())
        pushed = " and every disturbance within its bounds" * plant.pushed
        ending = f"The true state ends within {show(1.001 * self.final_reach(np.eye(plant.states)))} of the target"
        ending += " of a mode that stays" * bool(is_apart)
        ending += "." if self.late is None else ", and the first error has no part in that distance."
        guaranteed = (
            f"The outputs are measured to within {show(np.asarray(plant.y_error))}, and the first estimate is within "
            f"{show(np.asarray(plant.x0_error))} of the state. From any first estimate in the region, on every "
            f"sequence of modes that can occur{pushed}, the true state and the input keep their bounds{between}. "
            f"That holds whatever input is wanted. The error of the estimate is at most {show(1.001 * error.floor)} + "
            f"{self.rate:.9g}^k {show(1.001 * error.first)} at the sample k, and never above "
            f"{show(1.001 * error.most)}. {ending}"
        )
        not_guaranteed = (
            "Any bound on the cost. That ending, if the controller is made with converge=False. Anything for a plant "
            "that differs from the model, or with larger errors."
        )
        not_guaranteed += " That a wanted input is heeded while a plan is followed." * hasattr(self.inner, "plans")
        return Claims(guaranteed, not_guaranteed)

    def shrunk(self, factor: float) -> Self:
        return replace(self, inner=self.inner.shrunk(factor))

    def symbols(self) -> dict[str, Symbol]:
        return self.inner.symbols()

    def stored_fields(self, readable: bool) -> dict[str, Any]:
        """Each of the two designs is saved whole, with its own plant."""
        designs = {"early": self.inner, "late": self.late}
        groups = {name: stored_whole(each, readable) for name, each in designs.items() if each is not None}
        points = {"equilibria": self.plant.derivation.points} if isinstance(self.plant, EquationPlant) else {}
        return {"plant": self.plant.plain_fields(), **points, **{name: getattr(self, name) for name in OWN}, **groups}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, n = self.plant.modes, self.plant.states
        return {"L": (N, n, len(np.asarray(self.plant.outputs)))} | dict.fromkeys(OWN[3:], (n,))

    def misfit(self) -> str | None:
        if (
            self.plant.outputs is None
            or self.substeps not in SUBSTEPS
            or (self.late is None) != (self.late_pushes is None)
        ):
            return "An observer needs outputs, a power of two of substeps, and late_pushes for any late design."
        designs = (each.misfit() for each in (self.inner, self.late) if each is not None)
        return wrong_shape(self.arrays(), self.shapes()) or next(filter(None, designs), None)


def stored_whole(design: Certificate, readable: bool) -> dict[str, Any]:
    return by_key(design.stored_fields(readable)) | {"notes": ()}


def _same_sets(early: Certificate, late: Certificate) -> bool:
    return bool(np.array_equal(to_ball_of(early), to_ball_of(late)) and early.final_scale and early.final_scale < 0.999)


def _proved_fields(plant: Plant) -> dict[str, Any]:
    fields = plant.plain_fields().items()
    own = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields}
    points = {"points": np.hstack([plant.target, plant.holding_input]).tolist()}
    return {name: value for name, value in own.items() if name not in INCIDENTAL} | points
