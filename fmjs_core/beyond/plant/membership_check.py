"""A first look at the memberships, when a plant is made. The proof on a region comes with each design."""

import numpy as np

from fmjs_core.arrays import show
from fmjs_core.errors import PlantError

from .bounded import BoundedSystem
from .memberships import TOLERANCE, Memberships


def sampled_within_the_bounds(memberships: Memberships, plant: BoundedSystem) -> tuple[str, ...]:
    """The notes on them. A slight negative weight is a note, since the paper's arm has one."""
    if len(memberships) != plant.rules:
        raise PlantError(f"memberships has {len(memberships)} entries, but A has {plant.rules} rule(s).")
    x, rows = np.zeros((plant.states, 1)), plant.half_spaces()
    if len(plant.Phi):
        share = np.random.default_rng(0).uniform(-1.2, 1.2, (len(plant.Phi), 500)).clip(-1, 1)
        below, above = (np.where(np.isfinite(side), side / plant.x_bound, 1) for side in (-plant.x_min, plant.x_max))
        x = np.linalg.pinv(plant.Phi / plant.x_bound[:, None]) @ (share * np.where(share.T < 0, below, above).T)
        x = np.column_stack([np.zeros(plant.states), x / np.maximum((rows @ x).max(axis=0), 1)])
    defect = memberships.defect(x)
    if defect.max() <= TOLERANCE:
        return ()
    worst = 0 if defect[0] > TOLERANCE else int(defect.argmax())
    weights = memberships(x[:, worst])
    if not np.isfinite(weights).all():
        fault = "are undefined"
    else:
        fault = "do not sum to 1" if abs(weights.sum() - 1) > TOLERANCE else "go negative"
    found = f"memberships {fault} within the state bounds: {show(weights)} at x = {show(x[:, worst])}."
    remedy = "Correct them, or tighten x_max to where they hold."
    if terms := memberships.terms:
        found = max(terms, key=lambda term: term.excess(x[:, worst])).fault(x[:, worst], x, rows)
        remedy = "Each term must be finite and within its bounds: correct it, widen those, or tighten x_max."
    if fault != "go negative" or worst == 0 or defect[worst] > 0.01:
        raise PlantError(f"{found} {remedy}")
    return (f"{found if terms else f'The {found}'} Designs keep clear of such states.",)
