"""A quadratic terminal set and its gains, which OP2 gives. DPO-MPC, EMPC and online MPC all begin with these."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fmjs_core.algorithms import solution
from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError, SolverError
from fmjs_core.verifier import Check

from ..lmi.problem import Posed
from ..models.blend import ConvexSet
from ..plant.analysis import gain_array
from ..proof.certificate import Certificate, length
from ..proof.claims import Claims
from ..proof.law import Law, LinearLaw
from ..proof.region import Ellipsoid, Region
from ..proof.symbols import Symbol, of_terminal_set
from ..proof.verifier import terminal_checks
from .method import Merit, Method
from .request import Request


class Terminal(solution.Terminal):
    """With its sets as the proofs take them."""

    def sets(self, mode: int) -> list[ConvexSet]:
        return [Ellipsoid.of(P / self.sigma) for P in self.P[mode]]


class TerminalSet(Region):
    def __init__(self, terminal: Terminal, mode: int) -> None:
        self.terminal, self.mode = terminal, mode

    def levels(self, x: Array) -> Array:
        return self.terminal.levels(x, self.mode)

    def shape(self) -> Array:
        return self.terminal.sigma * self.terminal.shape(self.mode)

    def convex_sets(self) -> list[ConvexSet]:
        return self.terminal.sets(self.mode)


class TerminalLaw(LinearLaw):
    """u = K x, in the terminal set."""

    def __init__(self, certificate: "QuadraticCertificate") -> None:
        super().__init__(certificate.model, certificate.K, certificate.rule_weights)
        self.terminal = certificate.terminal

    def step(self, x: Array, mode: Array, theta: Array | None, memory: Any) -> Step:
        inside = np.zeros(len(mode), bool)
        for i in np.unique(mode).tolist():
            inside[mode == i] = self.terminal.levels(x[:, mode == i], i) <= CONTROLLER_EDGE
        return replace(super().step(x, mode, theta, memory), inside=inside)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class QuadraticCertificate(Certificate):
    """The proof of Lemmas 1 and 2 for gains K. As it is, its region is the terminal set, and its law is u = K x.

    Attributes
    ----------
    P_terminal : ndarray, shape (modes, 1 or plant rules, states, states)
    sigma : float
        The terminal set is where x' P x <= sigma, for each P of the mode.
    """

    positive_fields = (*Certificate.positive_fields, "sigma")

    K: Array = field()  # here it is required
    P_terminal: Array
    sigma: float
    terminal_multipliers: Array | None = None  # see `worst_means`

    @classmethod
    def for_gains(cls, gains: Any, request: Request, problem: Posed) -> Self:
        """The largest terminal set in which u = gains x keeps the bounds, by OP2."""
        from .op2 import terminal_set

        K = gain_array(request.model, gains)
        if K.shape[1] not in (1, request.distinct_rules):
            raise PlantError(f"gains has {K.shape[1]} controller rules, but the design has {request.distinct_rules}.")
        request = replace(request, gains=K[:, np.arange(request.distinct_rules) % K.shape[1]])
        found = terminal_set(request, problem, problem.loop, per_rule=False)
        common = request.common_fields(found.K)
        return cls(**common, P_terminal=found.P, sigma=found.sigma, terminal_multipliers=found.multipliers)

    @property
    def terminal(self) -> Terminal:
        return Terminal(self.K, self.P_terminal, self.sigma, self.terminal_multipliers)

    def region(self, mode: int) -> Region:
        return self.terminal_set(mode)

    def terminal_set(self, mode: int) -> Region:
        return TerminalSet(self.terminal, mode)

    def law(self) -> Law:
        return TerminalLaw(self)

    def cost_bound(self, x: Array, mode: int) -> float:
        return self.sigma * self.terminal.level(x, mode) if self.contains(x, mode) else np.inf

    def symbols(self) -> dict[str, Symbol]:
        return of_terminal_set(self.terminal)

    def checks(self) -> list[Check]:
        return self.checks_of(self.terminal)

    def checks_of(self, terminal: solution.Terminal) -> list[Check]:
        return terminal_checks(self.model, self.cover, self.guarantee, terminal)

    def shrunk(self, factor: float) -> Self:
        return replace(self, sigma=self.sigma * factor**2)

    def hints(self) -> dict[str, Array | None]:
        """The multipliers, which may have any shape since `worst_means` repairs them."""
        return {"terminal_multipliers": self.terminal_multipliers}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        N, T, n, _ = self.model.B.shape
        hints = {name: np.shape(value) for name, value in self.hints().items() if value is not None}
        return super().shapes() | hints | {"P_terminal": (N, 1 if length(self.P_terminal, 1) == 1 else T, n, n)}

    def claims(self) -> Claims:
        matched = self.premises == "matched"
        scope = "With the plant's own memberships" if matched else "For any controller memberships"
        if self.guarantee == "every-path":
            return Claims(
                f"{scope}, from any state in the region and on every sequence of modes that can occur, the state "
                "stays in the region and all bounds hold. The closed loop is mean-square stable, and its expected "
                "cost is at most cost_bound(x, mode).",
                "That a single run costs less than the bound.",
            )
        return Claims(
            f"{scope}, at any state in the region the state and the input are within their bounds. The prediction "
            "made there, if run without bounds, is mean-square stable and has an expected cost of at most "
            "cost_bound(x, mode).",
            "That the next state is in the region. A run may leave it and then break a bound, so neither "
            "stability nor the cost bound is proved for the closed loop; guarantee='every-path' proves both.",
        )


# What the methods that begin with OP2 have in common.


class QuadraticMethod(Method):
    begins_with_op2 = True

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        from .decay import contracts
        from .op2 import can_depend_on_rule, reaches_start, tolerable_share

        if holding:
            return reaches_start(request, problem) is False
        if problem.model.disturbed:
            with suppress(SolverError):
                if tolerable_share(problem).value < 1:
                    return True
        return (
            contracts(request, problem, per_rule=self.certificate.solves_online and can_depend_on_rule(problem))
            is False
        )

    def merit(self, request: Request, problem: Posed) -> Merit:
        from .op2 import largest_ellipsoids

        return largest_ellipsoids(request, problem)

    def obstacle(self, request: Request) -> str:
        subject = "no gains contract" if request.gains is None else "the given gains do not contract"
        where = "on every path" if request.guarantee == "every-path" else "in mean square"
        sets = "ellipsoids" if self.certificate.solves_online else "one ellipsoid per mode"
        return (
            f"OP2 (the terminal set) is infeasible for {self.certificate.label}: {subject} {sets} {where}, at any rate."
        )
