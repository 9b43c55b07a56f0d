"""The words on what a guarantee covers, beyond those of its method."""

from fmjs_core.arrays import show

from ..model.plant import Plant


def with_scope(plant: Plant, guaranteed: str, not_guaranteed: str) -> tuple[str, str]:
    """A method's claims, with each uncertainty of the plant that they hold under."""
    covered, beyond = [guaranteed], "under disturbances"
    if plant.disturbed and plant.w_max is not None:
        covered.append(f"This holds under every disturbance with |w| <= {show(plant.w_max)}.")
        beyond = "under a larger disturbance"
    if not plant.transitions.known:
        where = "between P_min and P_max" if plant.P_vertices is None else "in the hull of P_vertices"
        covered.append(f"This holds for all transition probabilities {where}, which may change at every step.")
    if plant.hides_mode:
        covered.append(
            "The controller, its region and its cost bound go by the detector's reading, and this holds whichever true "
            "mode gave each reading."
        )
    return " ".join(covered), f"{not_guaranteed} Anything for a plant that differs from the model, or {beyond}."
