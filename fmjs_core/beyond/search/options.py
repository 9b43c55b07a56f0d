"""The door of the search: the keywords of `synthesize` are checked here, once."""

from collections.abc import Callable
from dataclasses import fields, replace
from inspect import isclass
from typing import Any, cast

import numpy as np

from fmjs_core.errors import PlantError

from ..methods import METHODS
from ..methods.method import Method, Strategy, as_a_method
from ..methods.request import GUARANTEES, LAWS, PREMISES, SECTORS, SOLVERS, Options
from ..plant.analysis import gain_array
from ..plant.bounded import BoundedSystem
from ..plant.fields import bounds
from ..plant.memberships import TOLERANCE, Memberships
from ..plant.plant import Plant, check_that_it_is_a_plant
from ..support.checks import choice, integer, positive, real_array, unknown
from .auto import Auto, Planned

#: All that `method` can name. Those that need equations come last.
NAMED: dict[str, Strategy] = {
    each.name: each
    for each in sorted([*METHODS.values(), Auto(), Planned()], key=lambda each: not each.allows.matrices)
}

MOST_WEIGHT = 0.99  # at 1, OP3 would not ask for a region at all
ONLY_FOR_DPO = ("gains", "cost_limit", "op3_weight", "controller_rules", "controller_memberships")
OF_ONE_METHOD = ("resolution", "effort", "op3_weight")  # these keywords go to the method itself
NO_KEYWORDS = ("plant", "open_ends", "finds_tolerable_share")
KEYWORDS = [*(each.name for each in fields(Options) if each.name not in NO_KEYWORDS), *OF_ONE_METHOD]


def checked_options(plant: Plant, **keywords: Any) -> Options:
    for name in keywords.keys() - set(KEYWORDS):
        raise unknown("design option", name, KEYWORDS)
    check_that_it_is_a_plant(plant)
    for error in plant.misread:
        raise error

    keywords |= method_and_guarantee(keywords)
    own = {name: keywords.pop(name, None) for name in OF_ONE_METHOD}
    method = method_of(keywords.pop("method"))
    options = _with_checked_values(Options(plant=plant, method=method, **keywords))
    guarantee = method.allows.only_guarantee or options.guarantee
    method = _with_its_own(method, own).stand_in(plant, guarantee)
    options = replace(options, method=method, guarantee=guarantee)

    for name in method.allows.refused:
        if getattr(options, name) is not None:
            raise PlantError(f"{name} does not apply to method={method.name!r}.")
    if options.law not in method.allows.laws:
        raise PlantError(f"law={options.law!r} does not apply to method={method.name!r}.")
    if options.law == "filter" and (guarantee != "every-path" or options.cost_limit is not None):
        raise PlantError("law='filter' needs guarantee='every-path', and keeps no cost_limit.")
    _check_uncertainty(options)
    if not method.allows.suits(plant):
        raise PlantError(
            f"method={method.name!r} needs a plant that is given by its equations. Make one with from_dynamics."
        )
    return options


def method_of(method: Any) -> Strategy:
    """A user's own needs no line in `METHODS`."""
    if isclass(method) or isinstance(method, Method):
        return as_a_method(method)
    return NAMED[choice("method", method, list(NAMED))]


def for_comparison(method: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """For one of several methods that are compared under the same options. It gets those that apply."""
    chosen = method_of(method)
    idle = {"method", "law", "resolution", "effort", *chosen.allows.refused}
    if not chosen.takes("op3_weight"):
        idle.add("op3_weight")
    if not chosen.begins_with_op2:
        idle |= {"sigma", "gains", "cost_limit"}
    return {"method": method, **{name: value for name, value in keywords.items() if name not in idle}}


def names_neither(options: dict[str, Any]) -> bool:
    return options.get("method") is None and options.get("guarantee") is None


def method_and_guarantee(options: dict[str, Any]) -> dict[str, Any]:
    """With neither named, the design keeps its bounds on every path. With one, the other is the paper's."""
    if names_neither(options):
        needs_dpo = any(options.get(name) is not None for name in ONLY_FOR_DPO)
        return {"method": "dpo" if needs_dpo else "auto", "guarantee": "every-path"}
    papers = {"method": "dpo", "guarantee": "mean-square"}
    return {name: value if options.get(name) is None else options[name] for name, value in papers.items()}


def needs_every_path(plant: BoundedSystem) -> list[str]:
    """The plant's fields that only a guarantee on every path can allow for."""
    return [field for field in plant.uncertainties() if field in ("w_max", "x_error", "detector", "outputs")]


def _weight(name: str, value: Any) -> float:
    weight = real_array(name, value)
    if weight.ndim or not 0 <= weight <= MOST_WEIGHT:
        raise PlantError(f"{name} must be a number from 0 to {MOST_WEIGHT}, found {value!r}.")
    return float(weight)


def _with_its_own(method: Any, own: dict[str, Any]) -> Strategy:
    for name, value in own.items():
        if value is None:
            continue
        if not method.takes(name):
            raise PlantError(f"{name} does not apply to method={method.name!r}.")
        if name != "resolution":  # which only the cells can check
            value = _weight(name, value) if name == "op3_weight" else positive(name, value)
        method = replace(method, **{name: value})
    return cast(Strategy, method)


def _check_uncertainty(options: Options) -> None:
    """No field of the plant is ever ignored."""
    plant, method = options.plant, options.method
    if len(plant.joint.rows) and not method.allows.joint_bounds:
        raise PlantError(
            f"method={method.name!r} cannot keep a bound that joins an input with other variables.",
            "Use method='auto'.",
        )
    if (uncertain := plant.uncertainties()) and not method.allows.uncertainty:
        able = ", ".join(repr(name) for name, each in NAMED.items() if each.allows.uncertainty)
        raise PlantError(
            f"method={method.name!r} cannot allow for the plant's {' and '.join(uncertain)}. These can: {able}."
        )
    uncertain = [name for name in needs_every_path(plant) if name not in method.allows.on_average]
    if options.guarantee != "every-path" and uncertain:
        raise PlantError(
            f"guarantee='mean-square' cannot allow for the plant's {' and '.join(uncertain)}. "
            "Use guarantee='every-path', or method='auto'."
        )
    if plant.disturbed and options.cost_limit is not None:
        name = "w_max" if plant.pushed else "x_error"
        raise PlantError(f"cost_limit cannot allow for the plant's {name}, under which the cost grows for ever.")


def _with_checked_values(given: Options) -> Options:
    plant = given.plant
    words = {"guarantee": GUARANTEES, "premises": PREMISES, "solver": SOLVERS, "sectors": SECTORS, "law": LAWS}
    values: dict[str, Any] = {name: choice(name, getattr(given, name), known) for name, known in words.items()}
    values["horizon"] = integer("horizon", given.horizon, 1, 100)
    checks: dict[str, Callable[[str, Any], Any]] = {
        "sigma": positive,
        "cost_limit": positive,
        "gains": lambda _, gains: gain_array(plant, gains, modes=1 if plant.rests_apart else plant.readings),
        "cap": lambda name, cap: bounds(name, cap, plant.states),
        "controller_rules": lambda name, count: integer(name, count, 1, 256),
        "controller_memberships": lambda name, source: Memberships(source, plant.states, name),
    }
    for name, check in checks.items():
        if (value := getattr(given, name)) is not None:
            values[name] = check(name, value)

    if "cap" in values and not np.isfinite(values["cap"]).all():
        raise PlantError("cap must be finite for every state.")
    if memberships := values.get("controller_memberships"):
        if values["premises"] == "matched":
            raise PlantError("controller_memberships cannot be given with premises='matched'.")
        if memberships.defect(np.zeros((plant.states, 1)))[0] > TOLERANCE:
            raise PlantError("controller_memberships must be non-negative and sum to 1, but do not at x = 0.")
    return replace(given, **values)
