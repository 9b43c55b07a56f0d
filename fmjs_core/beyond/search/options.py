"""The door of the search: the keywords of `synthesize` are checked here, once."""

from collections.abc import Callable
from dataclasses import fields, replace
from inspect import isclass
from typing import Any

import numpy as np

from fmjs_core.errors import PlantError

from ..design.design import GUARANTEES, PREMISES
from ..methods import BY_READINGS, METHODS
from ..methods.cells.sizing import MAX_STATES
from ..methods.method import LAWS, SECTORS, SOLVERS, Auto, Method, OwnMethod, Request
from ..models.seen import as_seen
from ..plant.analysis import gain_array
from ..plant.equations.plant import EquationPlant
from ..plant.fields import bounds
from ..plant.memberships import TOLERANCE, Memberships
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..support.checks import choice, integer, positive, real_array, unknown

MOST_WEIGHT = 0.99  # at 1, OP3 would not ask for a region at all
ONLY_FOR_DPO = ("gains", "cost_limit", "op3_weight", "controller_rules", "controller_memberships")
NO_OPTIONS = ("plant", "how", "share", "sector", "contains", "budget", "is_final")
OPTIONS = [field.name for field in fields(Request) if field.name not in NO_OPTIONS]


def checked_options(plant: Plant, **options: Any) -> Request:
    """For the plant as its user gave it. `on_model` then puts them to each of its models."""
    for name in options.keys() - set(OPTIONS):
        raise unknown("design option", name, OPTIONS)
    if not isinstance(plant, Plant):
        raise PlantError(f"plant must be a Plant, found {type(plant).__name__}. For a file, use load_plant.")
    for error in plant.misread:
        raise error
    options |= method_and_guarantee(options)
    name, how = method_of(options.pop("method"))
    request = _with_checked_values(Request(plant, how, name, **options))
    request = replace(request, guarantee=how.only_guarantee or request.guarantee)
    how = standing_in_for(how, plant, request.guarantee)
    request = replace(request, how=how)
    for option in (*how.refuses, *["resolution"] * (not how.has_a_grid), *["op3_weight"] * (name != "dpo")):
        if getattr(request, option) is not None:
            raise PlantError(f"{option} does not apply to method={name!r}.")
    if request.law not in how.laws:
        raise PlantError(f"law={request.law!r} does not apply to method={name!r}.")
    if request.law == "filter" and (request.guarantee != "every-path" or request.cost_limit is not None):
        raise PlantError("law='filter' needs guarantee='every-path', and keeps no cost_limit.")
    _check_uncertainty(request)
    if how.needs_equations and not plant.has_equations:
        raise PlantError(f"method={name!r} needs a plant that is given by its equations. Make one with from_dynamics.")
    return request


def names_neither(options: dict[str, Any]) -> bool:
    return options.get("method") is None and options.get("guarantee") is None


def method_and_guarantee(options: dict[str, Any]) -> dict[str, Any]:
    """With neither named, the design keeps its bounds on every path. With one, the other is the paper's."""
    if names_neither(options):
        needs_dpo = any(options.get(name) is not None for name in ONLY_FOR_DPO)
        return {"method": "dpo" if needs_dpo else "auto", "guarantee": "every-path"}
    papers = {"method": "dpo", "guarantee": "mean-square"}
    return {name: value if options.get(name) is None else options[name] for name, value in papers.items()}


def on_model(request: Request, model: Plant) -> Request:
    """For a plant that is given by matrices, whose rules decide those of the controller."""
    request = replace(request, plant=model)
    if premises := own_premises(request.how, model):
        request = replace(request, premises=premises, controller_rules=None)
    request = replace(request, controller_rules=_count_of_rules(request))
    if request.gains is not None:
        request = replace(request, gains=request.gains[:, np.arange(request.distinct_rules) % request.gains.shape[1]])
    check_that_it_applies(request)
    return request


def checked_request(plant: Plant, **options: Any) -> Request:
    """Both steps, for the tools. A plant with equations is taken by its Takagi-Sugeno model, if it needs one."""
    request = checked_options(plant, **options)
    if isinstance(plant, EquationPlant) and not plant.derivation.apart:
        may_do_without = isinstance(request.how, Auto) and (plant.states > MAX_STATES or not plant.has_rules)
        if may_do_without or not request.how.needs_rules:
            return on_model(request, plant.without_rules)
    return on_model(request, plant.centred(plant.mode0))


def standing_in_for(how: Method, plant: Plant, guarantee: str) -> Method:
    """The method that does the work of this one on this plant."""
    return BY_READINGS if how is METHODS["dpo"] and plant.hides_mode and guarantee == "mean-square" else how


def method_of(method: Any) -> tuple[str, Method]:
    """Its name, and the method. A user's own is a class, and needs no line in `METHODS`."""
    if not isclass(method):
        return (name := choice("method", method, list(METHODS))), METHODS[name]
    if not (issubclass(method, Certificate) and hasattr(method, "find") and hasattr(method, "label")):
        raise PlantError(f"As a method, {method.__name__} must be a Certificate with a label and a class method find.")
    return method.__name__, OwnMethod(method)


def own_premises(method: Method, plant: Plant) -> str | None:
    """Those that it takes on this plant, whatever is asked. With no memberships, only `auto` leaves the choice."""
    if not method.takes_memberships or (plant.memberships is None and isinstance(method, Auto)):
        return None
    return "unmatched" if plant.memberships is None else "matched"


def check_that_it_applies(request: Request) -> None:
    if objection := request.how.objection(request):
        raise PlantError(objection + " Use method='auto'." * ("has a limit of" in objection))


def for_comparison(method: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for one of several methods that are compared under the same options. It gets those that apply."""
    chosen = method_of(method)[1]
    idle = [
        "method",
        "law",
        "resolution",
        *chosen.refuses,
        *["op3_weight"] * (method != "dpo"),
        *(() if chosen.uses_op2 else ("sigma", "gains", "cost_limit")),
    ]
    return {"method": method, **{name: value for name, value in options.items() if name not in idle}}


def _check_uncertainty(request: Request) -> None:
    """No field of the plant is ever ignored."""
    fields = request.plant.uncertainties()
    if fields and not request.how.allows_uncertainty:
        able = ", ".join(repr(name) for name, method in METHODS.items() if method.allows_uncertainty)
        raise PlantError(
            f"method={request.method!r} cannot allow for the plant's {' and '.join(fields)}. These can: {able}."
        )
    fields = [
        field for field in needs_every_path(request.plant) if field != "detector" or request.how is not BY_READINGS
    ]
    if request.guarantee != "every-path" and fields:
        raise PlantError(
            f"guarantee='mean-square' cannot allow for the plant's {' and '.join(fields)}. "
            "Use guarantee='every-path', or method='auto'."
        )
    if request.plant.outputs is not None and request.cost_limit is not None:
        raise PlantError("cost_limit cannot allow for the plant's outputs, since no bound on the cost is known then.")
    if request.plant.disturbed and request.cost_limit is not None:
        field = "w_max" if request.plant.pushed else "x_error"
        raise PlantError(f"cost_limit cannot allow for the plant's {field}, under which the cost grows for ever.")


def needs_every_path(plant: Plant) -> list[str]:
    """The plant's fields that only a guarantee on every path can allow for."""
    return [field for field in plant.uncertainties() if field in ("w_max", "x_error", "detector", "outputs")]


def _with_checked_values(given: Request) -> Request:
    plant, known = (
        given.plant,
        {"guarantee": GUARANTEES, "premises": PREMISES, "solver": SOLVERS, "sectors": SECTORS, "law": LAWS},
    )
    values: dict[str, Any] = {name: choice(name, getattr(given, name), words) for name, words in known.items()}
    values["horizon"] = integer("horizon", given.horizon, 1, 100)
    checks: dict[str, Callable[[str, Any], Any]] = {
        "sigma": positive,
        "cost_limit": positive,
        "op3_weight": _weight,
        "gains": lambda _, gains: gain_array(as_seen(plant.centred(plant.mode0)), gains),
        "cap": lambda name, cap: bounds(name, cap, plant.states),
        "controller_rules": lambda name, count: integer(name, count, 1, 256),
        "controller_memberships": lambda name, source: Memberships(source, plant.states, name),
    }
    values |= {
        name: check(name, getattr(given, name)) for name, check in checks.items() if getattr(given, name) is not None
    }
    if "cap" in values and not np.isfinite(values["cap"]).all():
        raise PlantError("cap must be finite for every state.")
    if memberships := values.get("controller_memberships"):
        if values["premises"] == "matched":
            raise PlantError("controller_memberships cannot be given with premises='matched'.")
        if memberships.defect(np.zeros((plant.states, 1)))[0] > TOLERANCE:
            raise PlantError("controller_memberships must be non-negative and sum to 1, but do not at x = 0.")
    return replace(given, **values)


def _weight(name: str, value: Any) -> float:
    weight = real_array(name, value)
    if weight.ndim or not 0 <= weight <= MOST_WEIGHT:
        raise PlantError(f"{name} must be a number from 0 to {MOST_WEIGHT}, found {value!r}.")
    return float(weight)


def _count_of_rules(request: Request) -> int:
    counts = {"the plant (premises='matched')": request.plant.rules} if request.matched else {}
    if request.controller_rules is not None:
        counts["controller_rules"] = request.controller_rules
    if request.controller_memberships is not None:
        counts["controller_memberships"] = len(request.controller_memberships)
    if request.gains is not None and request.gains.shape[1] > 1:
        counts["gains"] = request.gains.shape[1]
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{count} from {source}" for source, count in counts.items())
        raise PlantError(f"The numbers of controller rules disagree: {found}.")
    return next(iter(counts.values()), 1)


def may_reach_further(request: Request) -> list[str]:
    """The methods to suggest where the request's own has no design, or misses the start."""
    always = request.guarantee == "every-path" or request.plant.modes == 1
    others = ["polytope", *["cells"] * (request.plant.memberships is not None)] if always else []
    return [name for name in others if name != request.method and not METHODS[name].objection(request)]
