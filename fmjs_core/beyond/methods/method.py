"""What a method is: an object that states what it allows, has its own options, and finds a certificate.

A method imports its LMIs only when it is called, since they need cvxpy and loading a design must not.
"""

from dataclasses import dataclass, fields, is_dataclass
from enum import Enum, auto
from inspect import isclass
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np

from fmjs_core.errors import InfeasibleError, PlantError

from ..lmi.problem import Posed
from ..plant.bounded import BoundedSystem
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from .request import GUARANTEES, Found, Options, Request, Search

#: The options that several methods take, and others refuse.
OPTIONAL = ("gains", "sigma", "cost_limit", "controller_memberships")
MAX_ENTRIES = 1.5e8  # of the solver's dense blocks: past this a design takes hours and tens of gigabytes


@dataclass(frozen=True, kw_only=True)
class Allows:
    """What a method can be asked for. `synthesize` refuses all else.

    Attributes
    ----------
    guarantees : tuple of str
        If there is only one, the method gives that whatever is asked.
    options : tuple of str
        Those that it takes of gains, sigma, cost_limit and controller_memberships.
    laws : tuple of str
        The values of `law`.
    uncertainty : bool
        Whether its checks allow for all that `Plant.uncertainties` lists.
    matrices : bool
        If not, the plant must be given by its equations.
    both_sides : bool
        Whether its region can use the whole of uneven bounds.
    joint_bounds : bool
        Whether its checks and its law keep the model's `joint` bounds.
    inputs_by_mode : bool
        Whether its law keeps to the model's `input_ranges`. Otherwise all modes get the range that they share.
    """

    guarantees: tuple[str, ...] = GUARANTEES
    options: tuple[str, ...] = ("sigma", "controller_memberships")
    laws: tuple[str, ...] = ("own",)
    uncertainty: bool = False
    on_average: tuple[str, ...] = ()  # the uncertainties that it takes in mean square, beyond the probabilities
    matrices: bool = True
    both_sides: bool = False
    joint_bounds: bool = False
    inputs_by_mode: bool = False
    modes_apart: bool = False  # whether the modes may rest at different states, which only the cells can allow for

    @property
    def only_guarantee(self) -> str | None:
        return self.guarantees[0] if len(self.guarantees) == 1 else None

    @property
    def refused(self) -> list[str]:
        return [name for name in OPTIONAL if name not in self.options]

    def suits(self, plant: Plant) -> bool:
        return self.matrices or plant.has_equations


class Objection(NamedTuple):
    """Why a method does not apply, or would not finish."""

    reason: str
    advice: str = ""

    def as_an_error(self) -> PlantError:
        return PlantError(self.reason, self.advice)


class Merit(NamedTuple):
    """How one model or sector compares with others."""

    holds_start: bool
    size: float  # the logarithm of a volume


class Envelopes(Enum):
    """Which of a flow's envelopes a method is tried on."""

    ALL = auto()  # in the order of their promise
    BEST_FEW = auto()
    WIDEST = auto()


class OneModel(Protocol):
    """What the search does for a method on one model."""

    def best(self, request: Request) -> Found:
        """It calls `find` and `holding`, on the sectors and the margins that it chooses."""

    def finished(self, found: Found, certificate: Certificate) -> Certificate:
        """What was built on that: with its cheapest built-in input, with its notes, and checked."""


class Strategy:
    """What the option `method` names: a `Method`, or a choice among methods."""

    allows: ClassVar[Allows] = Allows()
    begins_with_op2: ClassVar[bool] = False  # whether its gains come with a quadratic terminal set
    uses_rules: ClassVar[bool] = True  # or else its model is the linearisation, with the flow of the equations

    @property
    def name(self) -> str:
        """In a saved design, and in messages."""
        return type(self).__name__

    @property
    def solves_online(self) -> bool:
        return False

    def takes(self, option: str) -> bool:
        """Whether that is one of its own."""
        return is_dataclass(self) and option in {each.name for each in fields(self)}

    def objection(self, plant: Plant) -> Objection | None:
        """Before any model is made."""
        return None

    def premises_on(self, model: BoundedSystem) -> str | None:
        """Those that it takes whatever is asked, if it leaves no choice."""
        return None

    def stand_in(self, plant: Plant, guarantee: str) -> "Strategy":
        """What does its work on this plant."""
        return self

    def around(self, options: Options, search: Search) -> Certificate:
        """Its own stage of the search, if it has one."""
        return search(options)


class Method(Strategy):
    """The base of our methods and of your own. Its own options are its attributes.

    Give `certificate` and `find`. Each call of `find` is one attempt, and the search decides what to try next.

    Attributes
    ----------
    certificate : type
        The subclass of `Certificate` that it finds, by which its designs are loaded.
    allows : Allows
    """

    certificate: type[Certificate]

    def find(self, request: Request, problem: Posed) -> Certificate:
        """The certificate with the largest region. The search checks it. Raise `SolverError` if the attempt fails."""
        raise PlantError(f"The method {self.name} must give find(request, problem).")

    def holding(self, request: Request, problem: Posed, largest: Certificate) -> Certificate:
        """One that holds `request.start`, which the `largest` one misses."""
        raise InfeasibleError("This method cannot shape its region.")

    def design(self, request: Request, search: OneModel) -> Certificate:
        """All its work on one model. A method that builds on what `find` gives does so here."""
        found = search.best(request)
        return search.finished(found, found.certificate)

    @property
    def solves_online(self) -> bool:
        return self.certificate.solves_online

    def objection_to(self, request: Request) -> Objection | None:
        """On one model."""
        return too_large(request, request.model.states)

    # What spares the search time, and what explains a failure.

    def merit(self, request: Request, problem: Posed) -> Merit:
        """A quick estimate of the design on the request's sector. This default makes the design itself."""
        found = self.checked(self.find(request, problem))
        return Merit(request.start is not None and found.holds_start(), found.size())

    def envelopes(self, plant: Plant) -> Envelopes:
        return Envelopes.BEST_FEW if plant.disturbed else Envelopes.ALL

    def tries(self, problem: Posed, holding: bool) -> bool:
        """Whether this rung of the ladder is worth an attempt."""
        return True

    def rules_out(self, request: Request, problem: Posed, holding: bool) -> bool:
        """Whether a quick test shows that there is no design, or none that holds the start."""
        return False

    def obstacle(self, request: Request) -> str:
        """The first sentence of the error when there is no design."""
        return f"The conditions of {self.certificate.label} have no solution."

    def checked(self, found: Any) -> Certificate:
        """What an attempt has returned, if its inequalities hold."""
        if not isinstance(found, self.certificate):
            raise PlantError(
                f"{self.name}.find must return a {self.certificate.__name__}, found {type(found).__name__}."
            )
        return found.accepted()


@dataclass
class FoundByItsClass(Method):
    """For a certificate that finds itself, by its class method `find(request, problem)`."""

    certificate: Any

    @property
    def name(self) -> str:
        return str(self.certificate.__name__)

    def find(self, request: Request, problem: Posed) -> Certificate:
        return cast(Certificate, self.certificate.find(request, problem))


def as_a_method(given: Any) -> Method:
    """A user's own: a `Method`, or the class of a certificate that finds itself."""
    if isinstance(given, Method):
        kind = getattr(given, "certificate", None)
        if not (isclass(kind) and issubclass(kind, Certificate) and hasattr(kind, "label")):
            raise PlantError(f"The method {given.name} must have a certificate: a Certificate with a label.")
        return given
    if isclass(given) and issubclass(given, Method):
        raise PlantError(f"Give an instance of the method, as in {given.__name__}().")
    if not (isclass(given) and issubclass(given, Certificate) and hasattr(given, "find") and hasattr(given, "label")):
        raise PlantError(
            f"As a method, {getattr(given, '__name__', repr(given)[:60])} must be a Certificate with a label and a "
            "class method find, or else a Method."
        )
    return FoundByItsClass(given)


def matched_if_it_can_be(model: BoundedSystem) -> str:
    """The premises of a method that takes the plant's memberships wherever there are any."""
    return "unmatched" if model.memberships is None else "matched"


def too_large(
    request: Request, ellipsoid_size: int, advice: str = "Use fewer states, modes or rules."
) -> Objection | None:
    """Of the LMIs on a model."""
    model, n, size = request.model, request.model.states, 2 * ellipsoid_size
    crossed = not request.matched or np.ptp(model.B, axis=1).any()
    vertices, edges = model.rules * (request.distinct_rules if crossed else 1), np.count_nonzero(model.possible)
    vertices *= len(model.candidate_modes)
    per_transition = vertices if request.guarantee == "every-path" else 1
    entries = (
        edges * (per_transition * size**4 / 4 + vertices * (size**2 * n**2 + 500))
        + model.modes * vertices * (3 * n + model.inputs) ** 4 / 4
        + (model.modes * size**2 / 4) ** 2
    )
    if entries <= MAX_ENTRIES:
        return None
    return Objection(
        f"The problem is too large: {model.modes} modes, {model.rules} rules, {n} states and {edges} "
        f"transitions give LMIs with about {entries:.1e} entries, and the limit is {MAX_ENTRIES:.1e}.",
        advice,
    )
