"""DPO-MPC and EMPC: an augmented linear system inside one ellipsoid per mode."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from fmjs_core.algorithms.kernel import CONVERGED, ITERATIONS, Kernel
from fmjs_core.algorithms.online import PerturbedLaw
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, EDGE, Solution
from fmjs_core.arrays import Array, quadratic
from fmjs_core.checked import growth, shape_of, shape_within
from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check, bounds, definite, finite

from ...models.blend import ConvexSet
from ...proof.certificate import length
from ...proof.claims import Claims
from ...proof.disturbed_step import furthest_gauge
from ...proof.filter.convergence import KEPT, ConvergenceBound
from ...proof.filter.filter import NominalInput
from ...proof.law import Law, Portable, Status, Stepper, widest_inputs
from ...proof.region import Ellipsoid, Region, within_a_ball
from ...proof.symbols import Symbol, of_solution
from ...proof.verifier import Cover, covering, each_transition, region_checks, tables_check
from ..nominal_inputs import input_cost, other_gains, riccati_input
from ..quadratic import QuadraticCertificate, TerminalLaw
from .filter import ASKED, EllipsoidFilter, contraction_of


class EllipsoidLaw(PerturbedLaw, Law):
    """Algorithm 2, which can be exported."""

    def stepper(self) -> Stepper:
        in_a_batch = Law.stepper(self).step

        def step(x: Array, mode: int, theta: Array | None, *_: Any) -> tuple[Array, Status, None]:
            if (u := self.step_one(x, mode, theta)) is None:
                return in_a_batch(x, mode, theta, None, None)
            return u, "ok", None

        return Stepper(None, step)

    def portable(self) -> Portable:
        terminal_sets = self.tables["terminal"].shape[1]
        unused = () if terminal_sets else ("terminal", "gain")
        tables = {name: table for name, table in self.tables.items() if name not in unused}
        constants = {
            "eta": tables["d"].shape[1],
            "terminal_sets": terminal_sets,
            "edge": EDGE,
            "controller_edge": CONTROLLER_EDGE,
            "iterations": ITERATIONS,
            "converged": CONVERGED,
        }
        return Portable([Path(__file__).with_name("step")], self.rules, tables, constants)


class EllipsoidRegion(Region):
    """(48), the projection of OP3's ellipsoid, together with the terminal set if that is used."""

    def __init__(self, certificate: "EllipsoidCertificate", mode: int) -> None:
        self._certificate, self._mode = certificate, mode

    def levels(self, x: Array) -> Array:
        own = self._certificate
        return own.solution.levels(x, self._mode) if own.uses_terminal_set else self.ellipsoid_levels(x)

    def ellipsoid_levels(self, x: Array) -> Array:
        return self._certificate.kernel.levels(x, self._mode)

    def holds(self, centre: Array, generators: Array) -> bool:
        to_ball = self._certificate.kernel.level[self._mode]
        return within_a_ball(to_ball @ centre, to_ball @ generators)

    def shape(self) -> Array:
        return self._certificate.solution.shape(self._mode)

    def convex_sets(self) -> list[ConvexSet]:
        own = self._certificate
        return [Ellipsoid(shape_within(own.kernel.level[self._mode])), *own.terminal.sets(self._mode)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EllipsoidCertificate(QuadraticCertificate):
    """Its fields are those of a `Solution`, and of a filter that may take the place of Algorithm 2.

    Under a `cost_limit` the terminal set is not used, since the limit does not cover it; nor under a disturbance.
    """

    label = "DPO-MPC"
    positive_fields = (*QuadraticCertificate.positive_fields, "cost_limit", "pace")
    shows = ("eta",)

    C: Array  # [mode, controller rule, input, eta]
    A_eta: Array  # the prediction dynamics: [mode, next mode, vertex, eta, eta]
    P_region: Array  # [mode, xi, xi]
    Psi: Array  # [mode, xi, xi]
    cost_limit: float | None = None
    region_multipliers: Array | None = None  # see `worst_means`
    cost_multipliers: Array | None = None
    # With law="filter", the `NominalInput` of a filter that takes the place of Algorithm 2:
    good_gain: Array | None = None
    curvature: Array | None = None
    pace: float | None = None
    final_gain: Array | None = None  # under a disturbance, it keeps `final_scale` times the ellipsoids

    @cached_property
    def solution(self) -> Solution:
        """Raises unless its sets are ellipsoids."""
        try:
            np.linalg.cholesky(self.P_terminal)
            _ = (solution := self._as_stored()).kernel
        except np.linalg.LinAlgError:
            raise PlantError("The design is damaged: P_terminal, P_region or Psi is not positive definite.") from None
        return solution

    def _as_stored(self) -> Solution:
        multipliers = self.region_multipliers, self.cost_multipliers
        return Solution(self.terminal, self.C, self.A_eta, self.P_region, self.Psi, *multipliers)

    @property
    def kernel(self) -> Kernel:
        return self.solution.kernel

    @property
    def uses_terminal_set(self) -> bool:
        return self.cost_limit is None and not self.model.disturbed

    def eta(self, x: Any, mode: int) -> Array:
        """The controller state of Algorithm 2: zero in the terminal set, and OP5's solution elsewhere."""
        x, mode = self.point(x, mode)
        if self.uses_terminal_set and self.terminal_set(mode).contains(x):
            return np.zeros(self.C.shape[-1])
        return self.kernel.eta(x, mode)

    def region(self, mode: int) -> EllipsoidRegion:
        return EllipsoidRegion(self, mode)

    def final_levels(self, x: Array, mode: int) -> Array:
        if not self.model.disturbed:
            return super().final_levels(x, mode)
        return self.kernel.levels(x, mode) / self.region_filter.convergence.final**2

    def law(self) -> Law:
        return self._law if self.good_gain is None else self.region_filter

    def symbols(self) -> dict[str, Symbol]:
        return of_solution(self.solution)

    def filtered(self) -> Self:
        """The same region under law="filter"."""
        nominal = riccati_input(self.model, self.K.shape[1], self.premises == "matched")
        return replace(self, good_gain=nominal.gain, curvature=nominal.curvature, pace=nominal.pace)

    def alternatives(self) -> list[Self]:
        gains = [] if self.good_gain is None else [*other_gains(self.model, self.K.shape[1]), self.K]
        return [replace(self, good_gain=gain) for gain in gains]

    @cached_property
    def region_filter(self) -> EllipsoidFilter:
        if self.good_gain is None or self.curvature is None:
            return self.filtered().region_filter
        # With the eta of least level, the input is linear in x, and the level of x is that of xi.
        certified = self.K + self.C @ self.kernel.centre[:, None]
        nominal = NominalInput(self.good_gain, self.curvature, self.pace)
        terminal = TerminalLaw(self) if self.uses_terminal_set else None
        return EllipsoidFilter(self, self.kernel.level[:, None], certified, nominal, self.final_gain, terminal)

    def filter(self) -> Law:
        return self.region_filter

    def portable(self) -> Portable:
        return self._law.portable() if self.good_gain is None else self.region_filter.portable()

    @property
    def holds_at_any_scale(self) -> bool:
        return self.premises == "unmatched" and self.guarantee == "every-path"

    def hints(self) -> dict[str, Array | None]:
        return super().hints() | {
            "region_multipliers": self.region_multipliers,
            "cost_multipliers": self.cost_multipliers,
        }

    def shapes(self) -> dict[str, tuple[int, ...]]:
        shapes, q = super().shapes(), length(self.C, 3)
        N, V, m, n = shapes["K"]
        vertices = len(Cover.of(self.model, V, self.premises).labels)
        forms = dict.fromkeys(["P_region", "Psi"], (N, n + q, n + q))
        return shapes | {
            "C": (N, V, m, q),
            "A_eta": (N, N, vertices, q, q),
            **forms,
            "good_gain": shapes["K"],
            "final_gain": shapes["K"],
            "curvature": (N, m, m),
        }

    def misfit(self) -> str | None:
        if self.good_gain is None and self.final_scale is not None:
            return "final_scale needs a filter, and good_gain is missing."
        if (self.good_gain is None) != (self.curvature is None):
            return "A filter needs both good_gain and curvature, and one of them is missing."
        return super().misfit()

    @cached_property
    def _law(self) -> EllipsoidLaw:
        solution = self.solution
        if not self.uses_terminal_set:
            solution = replace(solution, terminal=replace(self.terminal, P=self.P_terminal[:, :0]))
        law = EllipsoidLaw(solution, self.model.u_max, self.rule_weights)
        law.u_max, law.u_min = widest_inputs(self.model)
        return law

    def shrunk(self, factor: float) -> Self:
        return replace(super().shrunk(factor), P_region=self.P_region / factor**2, final_scale=None, final_gain=None)

    def cost_bound(self, x: Array, mode: int) -> float:
        if not self.region(mode).contains(x):
            return np.inf
        if self.good_gain is not None:
            return self.filtered_cost_bound(float(self.kernel.levels(x[:, None], mode)[0]))
        bound = float(quadratic(self.Psi[mode], np.concatenate([x, self.eta(x, mode)])))
        level = self.terminal.level(x, mode)
        return min(bound, level * self.sigma) if self.uses_terminal_set and level <= EDGE else bound

    def filtered_cost_bound(self, level: float) -> float:
        """From a state of the region with this level in the ellipsoid."""
        bound = self.region_filter.convergence.cost(self.dearest_step(), level)
        if level <= EDGE or not self.uses_terminal_set:
            return bound
        # In the terminal set alone, its gain acts first, and contracts that set on every path.
        factors = np.linalg.cholesky(self.P_terminal / self.sigma).mT
        first = growth(self.cover.step(self.model, self.K)[1], self.P_terminal[:, :1] / self.sigma).max()
        return bound + ConvergenceBound((1 + contraction_of(self, factors, self.K)) / 2).cost(first, 1)

    def claims(self) -> Claims:
        if self.good_gain is None and self.model.disturbed:
            return Claims(KEPT, "That runs end in any smaller set, or a bound on their cost. Both need law='filter'.")
        if self.good_gain is None:
            return super().claims()
        shape = "ellipsoid" + (
            ", counting from the step at which it is first in that" if self.uses_terminal_set else ""
        )
        convergence = self.region_filter.convergence
        ending = convergence.ending(shape, self.ellipsoid_extent())
        return Claims(f"{KEPT} {ending}", convergence.cost_caveat(self.dearest_step()))

    def dearest_step(self) -> float:
        """The most that a step of the filter's built-in input costs, at the gauge 1."""
        of_state = growth(self.model.S, self.kernel.level.mT @ self.kernel.level)
        return float(np.max(of_state + input_cost(self.model, self.region_filter.effort)))

    def ellipsoid_extent(self) -> Array:
        return np.linalg.norm(shape_within(self.kernel.level), axis=2).max(axis=0)

    def _disturbance_checks(self, law: Array) -> list[Check]:
        """Whatever eta OP5 takes, the next state is in the region."""
        shape = shape_of(self.P_region)
        margins = 1 - furthest_gauge(self.model, self.cover, law, shape, self.kernel.level)
        check = each_transition("region: invariant under the disturbance", self.model, self.cover, margins)
        return [covering(check, self.model, self.cover, law, self.P_region[:, None])]

    def _final_checks(self, P: Array) -> list[Check]:
        law, scale = self.region_filter, self.region_filter.floor
        if not 0 < scale <= 1 - ASKED * law.fall or not np.isfinite(law.final_gain).all():
            return [Check("final set: inside the region", [""], np.full(self.model.modes, -1.0))]
        reached = furthest_gauge(
            self.model, self.cover, law.final_gain, scale * shape_within(self.kernel.level), self.kernel.level
        )
        kept = each_transition(
            "final set: invariant under the disturbance", self.model, self.cover, 1 - reached / scale
        )
        # An error in the weights at each step raises the floor, by that error over what the gauge falls.
        spare = Check("", [""], np.array([2 * (law.convergence.final - scale) * (1 - law.contraction)]))
        covers = min(
            covering(spare, self.model, self.cover, gain, P).covers for gain in (law.certified_gain, law.final_gain)
        )
        return [
            replace(kept, covers=covers),
            *bounds("final set", self.model, self.cover.at_corners(law.final_gain), P / scale**2),
        ]

    def _filter_checks(self) -> list[Check]:
        checks = [finite(np.asarray(self.good_gain)), definite("filter: input weight", np.asarray(self.curvature))]
        if self.guarantee != "every-path" or not all(check.ok for check in checks):
            return [*checks, Check("filter: well formed, on every path", [""], np.full(self.model.modes, -1.0))]
        law, P = self.region_filter, (self.kernel.level.mT @ self.kernel.level)[:, None]
        contracts = Check("filter: the certified input contracts", [""], np.full(self.model.modes, law.fall))
        return [
            *checks,
            covering(contracts, self.model, self.cover, law.certified_gain, P),
            *bounds("filter", self.model, self.cover.at_corners(law.certified_gain), P),
            *(self._final_checks(P) if self.model.disturbed else []),
        ]

    def checks(self) -> list[Check]:
        stored = self._as_stored()
        of_the_terminal_set = self.checks_of(stored.terminal)
        of_the_region = region_checks(self.model, self.cover, self.guarantee, stored, self.cost_limit)
        if self.model.disturbed and all(check.ok for check in (*of_the_terminal_set, *of_the_region)):
            of_the_region += self._disturbance_checks(stored.gains)
        checks = of_the_terminal_set + of_the_region
        if all(check.ok for check in checks):
            checks.append(tables_check(self.solution, of_the_terminal_set, of_the_region))
        sound = self.good_gain is not None and all(check.ok for check in checks)
        return checks + self._filter_checks() if sound else checks


class EmpcCertificate(EllipsoidCertificate):
    """eta is the sequence of perturbations."""

    label = "EMPC"
