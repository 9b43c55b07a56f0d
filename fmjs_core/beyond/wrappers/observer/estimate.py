"""The plant that the estimate is. The corrections are its disturbances, and its bounds leave room for the error."""

from typing import Any

import numpy as np

from fmjs_core.arrays import Array, show
from fmjs_core.errors import PlantError

from ...formulas.tree import Tree
from ...formulas.writing import as_text
from ...plant.equations.bounds import Bounds
from ...plant.equations.field import merged
from ...plant.equations.plant import EquationPlant
from ...plant.joint import JointBounds
from ...plant.outputs import KEYS
from ...plant.plant import Plant
from .predictor import Prediction

INSIDE = 1 + 1e-9
#: The keys that no proof rests on, or that the estimate shares with the plant as they are.
CARRIED = ("dt", "sampling", "P", "P_min", "P_max", "P_vertices", "S", "R", "x0", "mode0", "name")


def prediction_of(plant: Plant) -> Prediction:
    if isinstance(plant, EquationPlant):
        plant.derivation.check_domain()
        return Prediction(plant, plant.derivation.system, plant.exact)
    return Prediction(plant)


def estimate_of(plant: Plant, pushes: Array, margin: Array) -> Plant:
    """`pushes` [state] is the most that the corrections add in a period."""
    room = INSIDE * np.abs(plant.Phi) @ margin
    x_min, x_max, at_rest = plant.x_min + room, plant.x_max - room, plant.target @ plant.Phi.T
    joint = plant.joint.tightened(plant.joint.moved_by(margin))
    keeps_joint_bounds = (joint.excess(plant.target.T, plant.holding_input.T) < 0).all()
    if not (keeps_joint_bounds and ((x_min < at_rest) & (at_rest < x_max)).all()):
        raise PlantError(
            f"The estimate may be off by {show(margin)}, which leaves no room between the target and a state bound."
        )
    if isinstance(plant, EquationPlant):
        return _with_equations(plant, pushes, x_min, x_max, joint)
    bounds = joint.beside(plant.Phi, x_min, x_max) if len(plant.Phi) or len(joint.rows) else {}
    return plant.centred().replace(E=None, w_max=pushes, **bounds, **dict.fromkeys(KEYS))


def _with_equations(
    plant: EquationPlant, pushes: Array, x_min: Array, x_max: Array, joint: JointBounds
) -> EquationPlant:
    """They are written out again, since the user's own may be implicit."""
    system, n, k = plant.derivation.system, plant.states, plant.states + plant.inputs
    names = list(system.names[:k])
    names = names if all(name.isidentifier() for name in names) else [f"z{j + 1}" for j in range(k)]
    prefix = "correction"
    if any(name.startswith(prefix) for name in names):
        prefix += "_" * max(map(len, names))
    corrections, parameters = [f"{prefix}{j + 1}" for j in range(n)], dict[str, Any]()

    def named(tree: Tree) -> Tree:
        """With each disturbance at the middle of its range, and a name for each number that differs by mode."""
        if tree[0] == "by mode":
            parameters[f"{prefix}_by_mode{len(parameters) + 1}"] = list(tree[1])
            return ("state", k + len(parameters) - 1)
        if tree[0] == "state" and tree[1] >= k:
            return ("number", float(plant.w_centre[tree[1] - k]))
        return tree if tree[0] in ("state", "number") else (tree[0], *map(named, tree[1:]))

    equations, is_rate = [], np.array([each.kind == "rate" for each in system.equations])
    for j, correction in enumerate(corrections):
        tree = named(merged([own[j] for own in (system.changes if is_rate[j] else system.steps)]))
        sign = "'" if is_rate[j] else "+"
        equations.append(f"{names[j]}{sign} = {as_text(tree, [*names, *parameters])} + {correction}")
    sizes = INSIDE * pushes / np.where(is_rate, plant.dt or 1, 1)
    rows = np.vstack([plant.Phi @ np.eye(n, k + n), np.eye(k + n)[n:]])
    bounds = Bounds(
        rows,
        np.r_[x_min, plant.u_min, -sizes],
        np.r_[x_max, plant.u_max, sizes],
        joined=joint if len(joint.rows) else None,
    )
    source = {key: value for key, value in plant.fields().items() if key in CARRIED}
    source |= {"equations": equations, "inputs": names[n:], "disturbances": corrections, "parameters": parameters}
    source |= {"bounds": bounds.texts([*names, *corrections]), "labels": list(plant.labels)}
    return EquationPlant(source, points=np.pad(plant.derivation.points[:, :k], [(0, 0), (0, n)]))
