"""How far the transition probabilities may be off before a design's certificate fails."""

from collections.abc import Callable
from dataclasses import dataclass

from fmjs_core.errors import PlantError
from fmjs_core.verifier import Check

from ..support.bisection import bisected, geometric_mean
from ..support.checks import suggests_keywords
from ..support.tables import Displayable, Table
from .design import Design

SMALLEST, BISECTIONS = 1e-12, 22  # of a width, and of its logarithm
FREE = 1e12  # a cost bound this many times as high asks for nothing but stability


@dataclass(frozen=True, repr=False)
class Margin(Displayable):
    """What `probability_margin` returns: how far each probability may be from the nominal one. 1 is no limit.

    Attributes
    ----------
    certificate : float
        For all that the design guarantees, its cost bound included.
    stability : float
        For stability, at a higher cost. In mean square it is that of the prediction.
    terminal_gains : float
        For the stability of u = K x, without bounds.
    """

    title: str
    certificate: float
    stability: float
    terminal_gains: float

    def tables(self) -> list[Table]:
        rows = [
            ["the whole certificate", self.certificate],
            ["stability, at a higher cost", self.stability],
            ["stability under the terminal gains", self.terminal_gains],
        ]
        notes = ["The probabilities may change at every step. Transitions that the design rules out stay impossible."]
        return [Table(f"Margin of {self.title}", ["what still holds", "each probability may be off by"], rows, notes)]


@suggests_keywords
def probability_margin(design: Design) -> Margin:
    """How far each transition probability may be off before the design's certificate fails.

    The design is checked again, unchanged, over wider and wider intervals around its nominal P. Its cost bound is
    as low as its own probabilities allow, so the whole certificate has next to no margin beyond them. Stability has
    more. In mean square it is that of the prediction, as `verify()` says. A filter relies on no probability.

    Parameters
    ----------
    design : Design
        Of any method but online MPC.

    Returns
    -------
    Margin
        With `certificate`, `stability` and `terminal_gains`.

    Examples
    --------
    >>> design = fmjs.synthesize(fmjs.robot_arm(), guarantee="every-path", sectors="given")
    >>> fmjs.probability_margin(design).stability
    1.0
    """
    if not isinstance(design, Design):
        raise PlantError(f"probability_margin needs a design, found {type(design).__name__}.")
    if design.certificate.solves_online:
        raise PlantError(f"{design.label} makes a new certificate at each step, so it has no margin of its own.")
    if not (report := design.verify()).ok:
        raise PlantError(f"The design has no margin, since it {report.verdict}.")
    if design.certificate.law().filters:
        return Margin(design.certificate.title, 1.0, 1.0, 1.0)
    (part,) = design.certificate.parts  # of a plant with equations, the design for its derived model
    plant = part.plant

    def checks(width: float, cost_factor: float) -> list[Check]:
        low, high = (plant.P - width).clip(0), (plant.P + width).clip(max=1) * plant.possible
        wider = plant.replace(
            P=plant.P, P_min=low, P_max=high, P_vertices=None, S=plant.S / cost_factor, R=plant.R / cost_factor
        )
        return part.changed(plant=wider).inequalities()

    def is_stable(width: float) -> bool:
        return all(check.ok for check in checks(width, FREE) if check.of_cost)

    def gains_are_stable(width: float) -> bool:
        return all(check.ok for check in checks(width, FREE) if check.of_cost and check.of_the_gains)

    whole = _widest(lambda width: all(check.ok for check in checks(width, 1)))
    if design.guarantee == "every-path":
        return Margin(design.certificate.title, whole, 1.0, 1.0)
    return Margin(design.certificate.title, whole, _widest(is_stable), _widest(gains_are_stable))


def _widest(holds: Callable[[float], bool]) -> float:
    if holds(1.0):
        return 1.0
    good = float(bisected(holds, SMALLEST, 1.0, BISECTIONS, geometric_mean))
    return good if good > SMALLEST else 0.0
