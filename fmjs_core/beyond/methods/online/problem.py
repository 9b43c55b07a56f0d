"""The paper's online MPC for a design: on its sector, under its guarantee, and where its memberships hold."""

from dataclasses import replace

import numpy as np

from fmjs_core.algorithms import solution
from fmjs_core.arrays import Array
from fmjs_core.baselines import online_mpc
from fmjs_core.errors import InfeasibleError, SolverError
from fmjs_core.lmi.bounds import Held
from fmjs_core.lmi.solver import require
from fmjs_core.lmi.terminal import STAGE, THINNEST, furthest_reach, solve_op2
from fmjs_core.model.riccati import Riccati

from ...lmi.problem import Setting, pose
from ...models.sector import Sector
from ...proof.law import Law, Stepper
from ..op2 import can_depend_on_rule
from ..quadratic import QuadraticCertificate, Terminal

SHRINKINGS = 40


class OnlineLaw(online_mpc.OnlineLaw, Law):
    """As a design's law. A single run is told of a solver's failure."""

    def stepper(self) -> Stepper:
        return Law.stepper(OnlineLaw(self.mpc, self._rule_weights, strict=True))


class OnlineProblem(online_mpc.OnlineMpc):
    def __init__(
        self,
        certificate: QuadraticCertificate,
        solver: str,
        margin: float,
        cap: Array | None,
        sector_rows: Array | None,
        rescaled: bool,
    ) -> None:
        require(solver)
        model, matched = certificate.model, certificate.premises == "matched"
        sector = None if certificate.sector is None or sector_rows is None else Sector(certificate.sector, sector_rows)
        scales = Riccati(certificate.P_terminal.mean(axis=1), certificate.K.mean(axis=1)) if rescaled else None
        setting = Setting(model, certificate.guarantee, solver, cap, sector, matched, model.rules if matched else 1)
        problem = pose(setting, scales)
        super().__init__(
            model, replace(problem, margin=margin, per_rule=can_depend_on_rule(problem)), certificate.terminal
        )
        if certificate.guarantee == "every-path":  # which only the margin's LMIs ask for
            self.margin = margin
        offline = certificate.validity(certificate.inequalities())
        self._certificate, self._proving = certificate, offline is not None and offline.proved

    def verified(self, terminal: solution.Terminal) -> Terminal:
        """A solution that passes the checks that the offline one did, shrunk to where the memberships hold."""
        certificate = self._certificate
        K = np.repeat(terminal.K, certificate.K.shape[1] // terminal.K.shape[1], axis=1)
        terminal = Terminal(K, terminal.P, terminal.sigma, terminal.multipliers)
        checks = certificate.checks_of(terminal)
        for _ in range(SHRINKINGS if all(check.ok for check in checks) else 0):
            region = [terminal.sets(i) for i in range(certificate.model.modes)]
            found = certificate.validity_on(region, checks, self._proving)
            if found is None or (found.proved if self._proving else found.check.ok):
                return terminal
            terminal = replace(terminal, sigma=0.9 * terminal.sigma)
        raise SolverError(f"{STAGE}: the online solution fails verification.")

    def has_collapsed(self) -> bool:
        """Whether the offline set is thinner than this problem allows, and no thicker one exists.

        W = 0 solves OP2 even where nothing else does. A solver then returns a speck, whose gains may pass the checks.
        """
        T = self.problem.scales.T
        if np.linalg.eigvalsh(T.T @ self.offline.P @ T).max() * THINNEST < self.offline.sigma:
            return False
        try:
            solve_op2(self.problem, furthest_reach, held=Held(np.eye(len(T))[0], (0,)), margin=self.problem.margin)
        except InfeasibleError:
            return True
        return False
