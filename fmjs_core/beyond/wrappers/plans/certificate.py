"""Plans around another certificate, whose region they lead into."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from fmjs_core.arrays import Array, quadratic, show
from fmjs_core.errors import NoPlanError, PlantError, warn
from fmjs_core.verifier import Check

from ...plant.equations.plant import EquationPlant
from ...proof.certificate import Certificate, Group
from ...proof.claims import Claims
from ...proof.export.code import Code
from ...proof.law import Law
from ...proof.region import Region, Wrapped
from ...support.checks import flag, integer, mode_index, vector
from ...support.progress import progress_bar
from ...support.solvers import ranges_within
from ..equations.certificate import EquationCertificate
from ..saved import Saved
from ..wrapper import Wrapper
from . import proof
from .export import following
from .law import PlanLaw, Plans
from .plan import Plan
from .planner import Planner

SAMPLES, REMEMBERED = 200, 256  # starts: of an estimate of the volume, and whose answer is kept at hand


class VolumeEstimate(NamedTuple):
    """From random starts in the box of the bounds. The true volume is from `low` to `high`, at 95% confidence."""

    volume: float
    low: float
    high: float
    share: float  # of the starts


class _WithStarts(Wrapped):
    """Its outline and its boundary are the inner region's."""

    def __init__(self, whole: "PlanCertificate", mode: int) -> None:
        super().__init__(whole.inner.region(mode))
        self._whole, self._mode = whole, mode

    def levels(self, x: Array) -> Array:
        is_a_start = np.any([plan.starts_at(x.T) for plan in self._whole.plans], axis=0)
        return np.where(is_a_start, np.minimum(levels := self._own.levels(x), 1), levels)

    def volume(self) -> float:
        return self._whole.estimated_volume(self._mode).volume if self._whole.on_demand else self._own.volume()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PlanCertificate(Wrapper):
    """Its region is the inner one, the starts of the kept `plans` and, if `on_demand`, any start that gets a plan."""

    its_own = ("method",)
    shows = ("estimated_volume",)

    plant: EquationPlant
    plans: tuple[Plan, ...] = ()
    on_demand: bool = False

    @classmethod
    def of(cls, inner: Certificate, plans: tuple[Plan, ...] = (), on_demand: bool = False) -> Self:
        return cls.around(inner, method="planned" if on_demand else inner.method, plans=plans, on_demand=on_demand)

    @property
    def label(self) -> str:  # type: ignore[override]
        return "Planned" if self.on_demand else self.inner.label

    # Finding plans.

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.inner, self.plant)

    def keeping(self, plan: Plan) -> Self:
        return replace(self, plans=(*self.plans, plan))

    def plan_for(self, x: Any) -> Plan:
        """The plan that a controller follows from x, if the inner region misses it. Raises `NoPlanError`."""
        if (plan := self._find(x := vector("x", x, self.plant.states))) is None:
            reason = self.plant.broken_bounds(x) or " This design plans for no other start: see with_plan."
            raise NoPlanError(f"No plan that is kept starts at {show(x)}.{reason}")
        return plan

    def _kept_for(self, x: Array) -> Plan | None:
        kept = next((plan for plan in self.plans if plan.starts_at(x)), None)
        return None if kept is None or self.plant.breaks_bounds(x) else kept

    def _find(self, x: Array) -> Plan | None:
        if not np.isfinite(x).all() or self.plant.breaks_bounds(x):
            return None
        if (kept := self._kept_for(x)) is not None or not self.on_demand:
            return kept
        if isinstance(found := self._remembered(x.astype(float).tobytes()), NoPlanError):
            raise NoPlanError(str(found), found.has_a_path)
        return found

    @cached_property
    def _remembered(self) -> Any:
        @lru_cache(REMEMBERED)
        def outcome(start: bytes) -> Plan | NoPlanError:
            try:
                return self.planner.plan(np.frombuffer(start), np.zeros(self.plant.states))
            except NoPlanError as error:
                return error.with_traceback(None)

        return outcome

    @cached_property
    def _estimates(self) -> dict[tuple[int, int, int], Any]:
        """By their mode, their samples and their seed."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """The optimiser is built again wherever it is needed."""
        return {name: value for name, value in vars(self).items() if name not in ("planner", "_remembered")}

    # The region.

    def region(self, mode: int) -> Region:
        return _WithStarts(self, mode)

    def contains(self, x: Array, mode: int) -> bool:
        try:
            return self.inner.contains(x, mode) or self._find(x) is not None
        except NoPlanError:
            return False

    def way_in(self, x: Array, mode: int) -> Plan | None:
        try:
            return None if self.inner.contains(x, mode) else self._find(x)
        except NoPlanError:
            return None

    def reach(self, rows: Array) -> Array:
        """With the kept plans' runs."""
        along = [np.abs((plan.path - self.plant.origin) @ rows.T) + plan.tube @ np.abs(rows).T for plan in self.plans]
        return np.asarray(np.vstack([self.inner.reach(rows), *along]).max(axis=0))

    def estimated_volume(self, mode: int, samples: int = SAMPLES, seed: int = 0) -> VolumeEstimate:
        """Of the starts that `contains` accepts. Each sample may take a plan. The interval is Clopper and Pearson's."""
        from scipy.stats import binomtest

        mode = mode_index(self.plant.told, mode, self.plant.readings)
        samples, seed = integer("samples", samples, 1, 10**6), integer("seed", seed, 0)
        box = self.plant.origin + ranges_within(self.plant.half_spaces())
        if not np.isfinite(box).all():
            raise PlantError("The volume of a planned region is estimated within the bounds, so each state needs two.")
        if (key := (mode, samples, seed)) not in (known := self._estimates):
            with progress_bar(samples, "Planning from random starts", "start") as bar:
                held = 0
                for x in np.random.default_rng(seed).uniform(box[0], box[1], (samples, self.plant.states)):
                    held += self.contains(x, mode)
                    bar.update()
            known[key] = binomtest(held, samples)
        whole, share = float(np.ptp(box, axis=0).prod()), float(known[key].statistic)
        low, high = map(float, known[key].proportion_ci())
        return VolumeEstimate(whole * share, whole * low, whole * high, share)

    # The law.

    def wrapped(self, law: Law) -> PlanLaw:
        sizes = np.array(self.plant.derivation.bounds.units()[: self.plant.states])
        return PlanLaw(law, Plans(self._kept_for, self.plans, self._find if self.on_demand else None, sizes))

    def exported(self, language: str) -> Code:
        inner = super().exported(language)
        if self.on_demand:
            warn(f"An export cannot plan. It has the inner region, and the {len(self.plans)} plan(s) that are kept.")
        return following(self.plans, self.plant, inner) if self.plans else inner

    def caveat_on_wanted_inputs(self) -> str:
        return "That a wanted input is heeded while a plan is followed: it is ignored until the plan ends."

    def cost_bound(self, x: Array, mode: int) -> float:
        """Each period of the plan at its dearest, and then the inner filter from near its boundary."""
        if self.inner.contains(x, mode) or not self.contains(x, mode):
            return self.inner.cost_bound(x, mode)
        plant, plan, afterwards = self.plant, self.plan_for(x), []
        states = np.abs(plan.path[:-1, None] - plant.target) + plan.tube[:-1, None]
        inputs = np.abs(plan.inputs - plant.holding_input) + plan.input_tube
        steps = quadratic(np.abs(plant.S), states) + quadratic(np.abs(plant.R), inputs)
        for i in range(plant.readings):
            rim, target = self.inner.region(i).boundary(1)[0], plant.target_at(i)
            afterwards.append(self.inner.cost_bound(target + 0.9 * (rim - target), i))
        return float(steps.max(axis=1).sum() + max(afterwards))

    # The proof.

    def checks(self) -> list[Check]:
        check_that_it_filters(self.inner)
        return list(proof.checks(self.inner, self.plant, self.plans))

    def claims(self) -> Claims:
        starts = [f"within {show(plan.within)} of {show(plan.path[0])} ({plan.periods} periods)" for plan in self.plans]
        not_guaranteed = self.caveat_on_wanted_inputs()
        if self.on_demand:
            starts.append("for which a plan is found and proved when it is asked for")
            not_guaranteed += (
                " That a given start has a plan: that is known one start at a time, and the volume is an estimate "
                "from samples. Any limit on the time that planning takes, before the first step."
            )
        return Claims(
            f"The same bounds hold on every sequence of modes from any start {', or '.join(starts)}. Such a run "
            "follows its plan into the region, and all of the above holds from then on.",
            not_guaranteed,
        )

    def shrunk(self, factor: float) -> Self:
        """The kept plans need not end in the smaller region, so they are left out."""
        return self.changed(inner=self.inner.shrunk(factor), plans=())

    # The file. The plans stand beside the fields of the inner certificate.

    def saved(self, readable: bool = False) -> dict[str, Any]:
        plans = {f"plan{k + 1}": Group(plan.arrays()) for k, plan in enumerate(self.plans)}
        return self.inner.saved(readable) | {"notes": self.sentences(), "on_demand": self.on_demand} | plans

    @classmethod
    def wrote(cls, saved: Saved) -> bool:
        return saved.has("plant.equations") and (saved.has("on_demand") or saved.has("plan1"))

    @classmethod
    def load(cls, saved: Saved) -> Certificate:
        plans: list[Plan] = []
        while saved.has(name := f"plan{len(plans) + 1}"):
            plans.append(Plan.from_arrays(**saved.group(name).fields))
        on_demand = flag("on_demand", saved.fields.pop("on_demand", False))
        inner = saved.certificate()
        return cls.of(inner, tuple(plans), on_demand) if plans or on_demand else inner

    def misfit(self) -> str | None:
        return self.inner.misfit() or next(filter(None, (plan.misfit(self.plant) for plan in self.plans)), None)


def check_that_it_filters(inner: Certificate) -> None:
    if inner.guarantee != "every-path" or not inner.law().filters:
        raise PlantError("A plan must end in the region of a filter. Design with method='auto' or 'planned'.")


def can_plan_for(certificate: Certificate) -> bool:
    """The optimiser and the proof both need the equations."""
    return isinstance(certificate, EquationCertificate)


def with_plan(certificate: Certificate, x: Array, within: Array) -> Certificate:
    """With a plan from that box of starts. The plans lie right around the equations, within any other wrapper."""
    if can_plan_for(certificate):
        certificate = PlanCertificate.of(certificate)
    if isinstance(certificate, PlanCertificate):
        check_that_it_filters(certificate.inner)
        return certificate.keeping(certificate.planner.plan(x, within, persistent=True))
    if isinstance(certificate, Wrapper):
        return certificate.changed(inner=with_plan(certificate.inner, x, within))
    raise PlantError("A plan needs a plant that is given by its equations. Make one with from_dynamics.")
