"""An observer, a design for its estimate, and any second design that takes over as the first error fades."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ...plant.outputs import Measured
from ...plant.plant import Plant
from ...plant.sensors import Sensors
from ...proof.certificate import Certificate, Group, Use, wrong_shape
from ...proof.claims import Claims, Findings, all_hold
from ...proof.export.code import Code
from ...proof.export.controller import file_code
from ...proof.law import Law
from ...proof.region import EllipsoidSet
from ...support.checks import flag, integer, positive, real_array
from ..saved import Saved
from ..wrapper import Wrapper
from .errors import ErrorBound, Shrinking, error_bound
from .estimate import estimate_of, prediction_of
from .export import observing
from .gains import SUBSTEPS, Observer
from .law import Estimator, Late, ObserverLaw, Settling
from .midpoint import Midpoint
from .predictor import Prediction

#: The keys of a plant on which no guarantee for a filter rests.
INCIDENTAL = ("x0", "mode0", "name", "labels", "S", "R")


def measured_of(plant: Plant) -> Measured:
    return Measured(plant.outputs, plant.y_error, plant.x0_error)


def to_ball_of(late: Certificate) -> Array:
    """[mode, state, state], of its ellipsoids."""
    return np.linalg.inv(np.linalg.cholesky([late.region(i).shape() for i in range(late.plant.modes)]))


def is_an_ellipsoid(certificate: Certificate) -> bool:
    """Whether its whole region is one, which then serves as its own late design."""
    return isinstance(certificate.parts[0].region(0), EllipsoidSet)


def leads_into(early: Certificate, late: Certificate) -> bool:
    """Whether the one's final set is inside the other's ellipsoids, which their own axes decide."""
    return all(np.linalg.norm(early.final_reach(rows)) < 0.999 for rows in to_ball_of(late))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ObserverCertificate(Wrapper):
    """Its region is of first estimates. `inner` and `late` are for the plant that the estimate is."""

    its_own = ("plant",)

    L: Array  # the observer's gains: [mode, state, output]
    rate: float  # at which the first error fades
    substeps: int  # of the prediction
    pushes: Array  # [state]: the corrections that `inner` withstands
    margin: Array  # [state]: the room that its bounds leave
    exact_linear: bool = False  # whether the prediction follows the mean slopes exactly
    late: Certificate | None = None
    late_pushes: Array | None = None

    @cached_property
    def prediction(self) -> Prediction:
        return prediction_of(self.plant)

    @cached_property
    def predict(self) -> Midpoint:
        return Midpoint(self.prediction, self.substeps, self.exact_linear)

    @cached_property
    def bound(self) -> ErrorBound | None:
        return error_bound(self.predict, measured_of(self.plant), self.L, self.rate)

    @cached_property
    def estimator(self) -> Estimator:
        if self.bound is None:
            raise PlantError("The design is damaged: the error of its observer has no bound. See design.verify().")
        return Estimator(self.plant, self.prediction, Observer(self.L, self.rate, self.predict), self.bound)

    @cached_property
    def settling(self) -> Late | None:
        if self.late is None:
            return None
        shares = Shrinking(*(each / self.late_pushes for each in self.estimator.bound.pushes))
        return Late(self.late.plant, self.late.filter(), to_ball_of(self.late), shares)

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

    def wrapped(self, law: Law) -> ObserverLaw:
        return ObserverLaw(self.estimator, law if self.settling is None else Settling(law, self.settling, self.rate))

    def running(self, use: Use) -> Law:
        """Without convergence, no late design takes over."""
        return super().running(use) if use.converges else ObserverLaw(self.estimator, self.inner.running(use))

    def sensors_on(self, plant: Plant) -> Sensors:
        return Sensors.of(plant)

    def exported(self, language: str) -> Code:
        if language != "C":
            raise PlantError(f"A design with an observer cannot be exported to {language}. Export it to C.")
        designs = {"early": self.inner.exported(language)}
        if not self.inner.law().filters:
            raise PlantError("An observer is exported only around a filter.")
        if self.late is not None:
            designs["late"] = self.late.exported(language)
        return observing(file_code(self), designs, self.estimator, self.settling)

    def cost_bound(self, x: Array, mode: int) -> float:
        """None is known."""
        return np.inf

    def verified(self) -> Findings:
        """What the inner certificate claims is of the estimate, so it claims all in its own words."""
        checks = [Check.of_a_fact("the error of the observer shrinks", self.bound is not None)]
        if self.bound is None:
            return Findings(checks)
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
        own = self.inner.verified().checks
        is_proved = self.inner.guarantee == "every-path" and not any(check.sampled for check in own)
        checks += [*own, Check.of_a_fact("it is proved, and on every path", is_proved)]
        if all(check.ok for check in checks):
            checks += self._late_checks()
        return Findings(checks, self.claims()) if all_hold(checks) else Findings(checks)

    def _late_checks(self) -> list[Check]:
        if self.late is None:
            return []
        own = [replace(check, name=f"late design: {check.name}") for check in self.late.verified().checks]
        if not (all(check.ok and not check.sampled for check in own) and self.late.holds_at_any_scale):
            return [*own, Check.of_a_fact("the late design is a filter on ellipsoids", False)]
        is_the_same = is_an_ellipsoid(self.late) and _same_sets(self.inner, self.late)
        settled = 1 - self.estimator.bound.pushes.floor / self.late_pushes
        return [
            *own,
            Check.of_a_fact(
                "the runs come into the late design's region", is_the_same or leads_into(self.inner, self.late)
            ),
            Check("it withstands the corrections that last", list(self.plant.labels[: len(settled)]), settled[None]),
        ]

    def claims(self) -> Claims:
        plant, error, is_apart = self.plant, self.estimator.bound.error, self.plant.rests_apart
        between = ", between the samples too" if self.prediction.flows.any() else ""
        pushed = " and every disturbance within its bounds" if plant.pushed else ""
        ending = f"The true state ends within {show(1.001 * self.final_reach(np.eye(plant.states)))} of the target"
        if is_apart:
            ending += " of a mode that stays"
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
        return Claims(guaranteed, not_guaranteed).followed_by(not_guaranteed=self.caveat_on_wanted_inputs())

    def saved(self, readable: bool = False) -> dict[str, Any]:
        """Each of the two designs is saved whole, with its own plant."""
        saved = self.own_arrays() | {"plant": Group(self.plant.plain_fields()), "notes": self.sentences()}
        for name, design in (("early", self.inner), ("late", self.late)):
            saved[name] = None if design is None else Group(design.saved(readable), notes=())
        return saved | self.plant.saved_beside_it()

    @classmethod
    def wrote(cls, saved: Saved) -> bool:
        return saved.has("plant.outputs")

    @classmethod
    def load(cls, saved: Saved) -> Self:
        if not saved.has("early"):
            raise KeyError("early")
        own: dict[str, Any] = {
            "inner": saved.group("early").certificate(),
            "late": saved.group("late").certificate() if saved.has("late") else None,
            "plant": saved.plant(),
            "notes": saved.notes(),
            "rate": positive("rate", saved.take("rate")),
            "substeps": integer("substeps", saved.take("substeps"), 1),
            "exact_linear": flag("exact_linear", saved.fields.pop("exact_linear", False)),
        }
        own |= {name: real_array(name, value) for name, value in saved.take_all().items()}
        return cls.around(**own)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, n = self.plant.modes, self.plant.states
        return {"L": (N, n, len(np.asarray(self.plant.outputs)))} | dict.fromkeys(
            ("pushes", "margin", "late_pushes"), (n,)
        )

    def misfit(self) -> str | None:
        if (
            self.plant.outputs is None
            or self.substeps not in SUBSTEPS
            or (self.late is None) != (self.late_pushes is None)
        ):
            return "An observer needs outputs, a power of two of substeps, and late_pushes for any late design."
        designs = (each.misfit() for each in (self.inner, self.late) if each is not None)
        return wrong_shape(self.arrays(), self.shapes()) or next(filter(None, designs), None)


def _same_sets(early: Certificate, late: Certificate) -> bool:
    return bool(np.array_equal(to_ball_of(early), to_ball_of(late)) and early.final_scale and early.final_scale < 0.999)


def _proved_fields(plant: Plant) -> dict[str, Any]:
    fields = plant.plain_fields().items()
    own = {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields}
    points = {"points": np.hstack([plant.target, plant.holding_input]).tolist()}
    return {name: value for name, value in own.items() if name not in INCIDENTAL} | points
