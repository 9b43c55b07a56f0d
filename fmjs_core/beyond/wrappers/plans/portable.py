"""The kept plans as tables for the exporters. Their template wraps the whole controller of the inner design."""

from pathlib import Path

import numpy as np

from ...proof.law import Portable
from .certificate import PlanCertificate
from .proof import flow_of


def portable_plans(certificate: PlanCertificate) -> Portable:
    """Each table by period has a row for every sample, so that one number finds a row of them all."""
    plans, flow, n = certificate.plans, flow_of(certificate.plant), certificate.plant.states
    periods = np.array([plan.periods for plan in plans])
    tables = {
        "plan_first": np.cumsum(periods + 1) - periods - 1,
        "plan_periods": periods,
        "plan_within": np.array([plan.within for plan in plans]),
        "plan_path": np.vstack([plan.path for plan in plans]),
        "plan_tube": np.vstack([plan.tube for plan in plans]),
        "plan_inputs": np.vstack([each for plan in plans for each in (plan.inputs, 0 * plan.inputs[:1])]),
        "plan_gains": np.vstack([each for plan in plans for each in (plan.gains, 0 * plan.gains[:1])]),
        "plan_u_min": certificate.plant.u_min,
        "plan_u_max": certificate.plant.u_max,
        "plan_rows": np.vstack([flow.rows, np.zeros(n)]),  # C has no empty tables
        "plan_limits": np.r_[flow.limits, 1],
    }
    constants = {"plans": len(plans), "slots": plans[0].inputs.shape[1], "bounds": len(flow.rows) + 1}
    return Portable([Path(__file__).with_name("following")], 1, tables, dict(constants))
