"""The kept plans as code, around that of the inner design."""

from pathlib import Path

import numpy as np

from ...plant.equations.plant import EquationPlant
from ...proof.export.code import Code
from .plan import Plan
from .proof import flow_of


def following(plans: tuple[Plan, ...], plant: EquationPlant, inner: Code) -> Code:
    """Each table by period has a row for every sample, so that one number finds a row of them all."""
    flow, periods = flow_of(plant), np.array([plan.periods for plan in plans])
    tables = {
        "plan_first": np.cumsum(periods + 1) - periods - 1,
        "plan_periods": periods,
        "plan_within": np.array([plan.within for plan in plans]),
        "plan_path": np.vstack([plan.path for plan in plans]),
        "plan_tube": np.vstack([plan.tube for plan in plans]),
        "plan_inputs": np.vstack([each for plan in plans for each in (plan.inputs, 0 * plan.inputs[:1])]),
        "plan_gains": np.vstack([each for plan in plans for each in (plan.gains, 0 * plan.gains[:1])]),
        "plan_u_min": plant.u_min,
        "plan_u_max": plant.u_max,
        "plan_rows": np.vstack([flow.rows, np.zeros(plant.states)]),  # C has no empty tables
        "plan_limits": np.r_[flow.limits, 1],
    }
    return inner.extended_by(
        Path(__file__).with_name("following"),
        plan_tables=tables,
        plans=len(plans),
        slots=plans[0].inputs.shape[1],
        bounds=len(flow.rows) + 1,
    )
