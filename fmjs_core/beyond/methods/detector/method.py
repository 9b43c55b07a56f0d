"""How the gains behind a detector are found. The paper's method is replaced by this one where the mode is hidden."""

from dataclasses import replace

import numpy as np

from fmjs_core.arrays import Array, numerical, quadratic, root, symmetric
from fmjs_core.errors import InfeasibleError, SolverError

from ...lmi.problem import Posed
from ...proof.certificate import Certificate
from ..method import Allows, Method, Objection
from ..request import Request
from .certificate import DetectorCertificate, corners_of

NO_PERTURBATION = (
    "Behind a detector, the design in mean square is a gain for each reading, without the paper's perturbation. So its "
    "region is its terminal set."
)
SPARE = 1e-5  # of the bounds and of the costs, for the solver's error


class ByReadings(Method):
    name = "dpo"
    certificate = DetectorCertificate
    allows = Allows(options=(), uncertainty=True, on_average=("detector",), joint_bounds=True, inputs_by_mode=True)

    def objection_to(self, request: Request) -> Objection | None:
        if request.matched:
            reason = "Behind a detector, the design in mean square has one gain for all rules."
            return Objection(reason, "Use premises='unmatched'.")
        return super().objection_to(request)

    def find(self, request: Request, problem: Posed) -> Certificate:
        """That of the gains with the least cost."""
        return self._solved(request, problem, None)

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        return self._solved(request, problem, (1 + 1e-3) * problem.scales.state_in(np.asarray(request.start)))

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        """With no margin at all."""
        try:
            self._found(request, replace(problem, margin=0.0), None)
        except InfeasibleError:
            return True
        except SolverError:
            return False
        return False

    def obstacle(self, request: Request) -> str:
        return "No gain for each reading was found to stabilise the plant in mean square."

    def _found(self, request: Request, problem: Posed, start: Array | None) -> dict[str, Array]:
        from fmjs_core.lmi.blocks import flat

        from ...lmi.detector import STAGE, DetectorData, least_cost

        model, scales, corners = request.model.actual, problem.scales, corners_of(request.model.actual)
        T, u_scale, (modes, readings) = scales.T, scales.u_scale, np.nonzero(np.asarray(model.detector))
        squares = np.einsum("ka,kb->kab", problem.state_rows, problem.state_rows).reshape(len(problem.state_rows), -1)
        holding = {} if start is None else {"start": start.reshape(-1, 1), "state_rows": squares}
        holding |= {} if start is None else {"input_gain": np.tile(u_scale / model.u_bound, (model.modes, 1))}
        data = DetectorData(
            cases=tuple(zip(modes.tolist(), readings.tolist())),
            before=tuple(np.repeat(np.arange(model.modes), corners.shape[1]).tolist()),
            chances=corners.reshape(-1, model.modes)[:, modes] * np.asarray(model.detector)[modes, readings],
            A=flat(np.linalg.solve(T, model.A @ T)),
            B=flat(np.linalg.solve(T, model.B * u_scale)),
            S_root=root(T.T @ model.S @ T / scales.unit),
            R_root=root(u_scale[:, None] * model.R * u_scale / scales.unit),
            rho=1 - problem.margin,
            **holding,
        )
        return problem.solve(STAGE, least_cost, data)

    def _solved(self, request: Request, problem: Posed, start: Array | None) -> Certificate:
        from ...lmi.detector import STAGE

        found, scales, n = self._found(request, problem, start), problem.scales, problem.states
        with numerical(STAGE):
            back, Z = np.linalg.inv(found["G"]), symmetric(found["Z"])
            K = (found["K_tilde"] @ back).reshape(request.model.actual.readings, 1, -1, n)
            sigma = scales.unit * float(found["objective"])
            P_after = sigma * scales.form_out(symmetric(np.linalg.inv(found["W"].reshape(-1, n, n))))
            above = np.tile(P_after.mean(axis=0), (request.model.actual.modes, request.model.actual.readings, 1, 1))
            modes, readings = np.nonzero(np.asarray(request.model.actual.detector))
            above[modes, readings] = sigma * scales.form_out(
                symmetric(back.T @ found["terms"].reshape(-1, n, n) @ back)
            )
            P = sigma * scales.form_out(symmetric(np.linalg.inv(Z))[None])
            level = sigma * (1 - SPARE) / quadratic(Z, problem.limited_rows(K)).max()
        return DetectorCertificate(
            **request.common_fields(scales.gains_out(K)),
            P_terminal=np.tile(P, (len(K), 1, 1, 1)),
            sigma=float(level),
            P_after=P_after,
            above_the_rules=above + 1e-9 * P_after[:, None],
            notes=(NO_PERTURBATION,),
        )
