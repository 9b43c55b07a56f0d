"""The model of a method that needs no rules: the linearisation at the target, beside the flow itself."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..formulas.balls import Ball
from ..plant.equations.flow import Flow
from ..plant.plant import Plant
from .model import Model


@dataclass(kw_only=True, eq=False, repr=False)
class LinearModel(Model):
    """Its matrices set scales and built-in inputs, and prove nothing. The proofs ask its `flow`."""

    flow: Flow = field()

    @property
    def pushed(self) -> bool:
        """A disturbance may have no effect at the target, and still have one further out."""
        return self.flow.rules.system.is_pushed

    def disturbance_bounds(self) -> str:
        return "within its bounds"


def at_the_target(flow: Flow, **fields: Any) -> LinearModel:
    n, k, point = flow.states, flow.states + flow.inputs, list(map(Ball, flow.points))
    with np.errstate(all="ignore"):
        columns = [derivatives_in(flow, point, j).middle[..., 0].T for j in range(len(point))]
    jacobian = np.nan_to_num(np.dstack(columns), posinf=0, neginf=0)
    steps = flow.held(jacobian + flow.flows[:, None] * np.eye(*jacobian.shape[1:]))
    A, B, E = np.split(steps[:, None], [n, k], axis=3)
    fields |= flow.joint.beside(*flow.rules.bounds.on_states(n))
    fields |= zip(("u_min", "u_max"), flow.box[:, n:k])
    if E.size:
        fields |= {"E": E, "w_max": flow.w_max}
    inputs = flow.rules.whole_inputs()
    return LinearModel.of(Plant(A, B, **fields), flow=flow, own_inputs=inputs if np.ptp(inputs, axis=1).any() else None)


def derivatives_in(flow: Flow, variables: list[Ball], j: int) -> Ball:
    """[state, mode, box], in the variable j: of the rate where a state flows, and otherwise of its next value."""
    fields = [flow.rates] if flow.flows.any() else []
    if not flow.flows.all():
        fields.append(flow.jumps)
    first, *other = (each.columns[j].jacobian(variables, centred=True)[:, 0] for each in fields)
    return first + other[0] if other else first
