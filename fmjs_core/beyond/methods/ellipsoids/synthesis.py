"""Algorithm 1 and EMPC under a request's options: which steps they are given, and what is tried after what."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from fmjs_core.algorithms.offline import algorithm1
from fmjs_core.algorithms.restore_feasibility import SLACK, largest_ratio
from fmjs_core.algorithms.solution import Solution, Terminal
from fmjs_core.arrays import Array, numerical
from fmjs_core.baselines.empc import empc
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi import cost
from fmjs_core.lmi.bounds import NOTHING, Held

from ...lmi.problem import Posed
from ...lmi.programs import dpo_region, empc_region, refined_cost_bound, with_floor
from ...proof.certificate import Certificate
from ..op2 import as_given, can_depend_on_rule, held_start, largest_volume, op2, reach, terminal_holding
from ..request import Request
from .certificate import EllipsoidCertificate, EmpcCertificate


@dataclass(frozen=True)
class Offline:
    request: Request
    problem: Posed
    horizon: int | None = None  # of EMPC; None for DPO-MPC
    op3_weight: float | None = None

    def largest(self) -> Certificate:
        # OP3 has one ellipsoid per mode, and gains that rely on one per rule may admit none. On every path
        # that is the usual outcome, so it is not tried there.
        if can_depend_on_rule(self.problem) and self.request.guarantee == "mean-square":
            with suppress(SolverError, InfeasibleError):
                design = self._design(self._solve(lambda each: op2(self.request, replace(each, per_rule=True))))
                if not _collapsed(design):
                    return design
        return self._design(self._solve(partial(op2, self.request)))

    def holding(self, largest: Certificate) -> Certificate:
        """The largest design that holds the start: on the terminal set of the `largest`, or else with other gains."""
        request, held = self.request, held_start(self.request, self.problem)
        if reach(self.problem, held) < 1:
            raise InfeasibleError("No invariant ellipsoid holds x0.")
        terminal = cast(EllipsoidCertificate, largest).terminal
        distinct = replace(terminal, K=terminal.K[:, : request.distinct_rules])
        try:
            found = self._solve(lambda each: each.scales.terminal_in(distinct), held)
            return self._design(replace(found, terminal=distinct))  # as it was verified, to the last bit
        except (SolverError, InfeasibleError):
            if request.gains is not None or request.sigma is not None or request.cost_limit is not None:
                raise
        # DPO's reach does not depend on the gains, but EMPC's does.
        return self._design(self._solve(partial(terminal_holding, held=held), held))

    def _solve(self, op2: Callable[[Posed], Terminal], held: Held = NOTHING) -> Solution:
        limit = None if self.request.cost_limit is None else self.request.cost_limit / self.problem.scales.unit

        def op3(solve: Callable[..., Any], problem: Posed, *given: Array) -> Any:
            """Only the region withstands the disturbance, keeps the cost limit and holds the start."""
            multiplier = largest_volume(problem, held).multiplier if problem.model.disturbed else None
            problem = replace(problem, multiplier=multiplier, loop=problem.loop.with_cost_rows(limit))
            return solve(replace(problem, op3_weight=self.op3_weight), *given, with_floor(problem, held))

        op4 = partial(refined_cost_bound, limit=limit)
        if self.horizon is None:
            return algorithm1(self.problem, op2, partial(op3, dpo_region), op4)
        return empc(self.problem, self.horizon, op2, partial(op3, empc_region), op4)

    def _design(self, found: Solution) -> EllipsoidCertificate:
        request, terminal = self.request, as_given(self.request, found.terminal)
        with numerical(cost.STAGE):  # the region shrinks by any solver error that puts the bound over the limit
            limit = request.cost_limit
            over_limit = 0 if limit is None else largest_ratio(found.Psi, found.P) / limit * (1 + SLACK)
        kind = EllipsoidCertificate if self.horizon is None else EmpcCertificate
        return (
            kind(
                **request.common_fields(terminal.K),
                P_terminal=terminal.P,
                sigma=terminal.sigma,
                C=request.per_rule(found.C, 1),
                A_eta=request.per_rule(found.A_eta, 2),
                P_region=found.P * max(1, over_limit),
                Psi=found.Psi,
                cost_limit=request.cost_limit,
                terminal_multipliers=terminal.multipliers,
                region_multipliers=found.region_multipliers,
                cost_multipliers=found.cost_multipliers,
            )
        ).accepted()


def _collapsed(design: EllipsoidCertificate) -> bool:
    """Whether the states that need no perturbation are a mere sliver of the terminal set."""
    n = design.plant.states
    return (
        design.cost_limit is None
        and largest_ratio(design.P_region[:, None, :n, :n], design.P_terminal / design.sigma) > 1e3
    )
