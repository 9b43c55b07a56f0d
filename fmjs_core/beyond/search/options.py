"""From the keywords of `synthesize` to a request that its method accepts."""

from dataclasses import fields
from typing import Any

from fmjs_core.errors import PlantError

from ..certificates import METHODS
from ..design.request import Request
from ..plant.plant import Plant
from ..support.checks import choice, unknown

OPTIONS = [field.name for field in fields(Request) if field.name not in ("plant", "sector", "contains", "budget")]


def checked_request(plant: Plant, **options: Any) -> Request:
    for name in options.keys() - set(OPTIONS):
        raise unknown("design option", name, OPTIONS)
    # The options of a plant with equations are checked on its derived model.
    request = Request(plant.centred(plant.mode0) if isinstance(plant, Plant) else plant, **options)
    request.method = choice("method", request.method, list(METHODS))
    method = METHODS[request.method]
    request.guarantee = method.only_guarantee or request.guarantee
    for name in method.refuses:
        if getattr(request, name) is not None:
            raise PlantError(f"{name} does not apply to method={request.method!r}.")
    if request.law not in method.laws:
        raise PlantError(f"law={request.law!r} does not apply to method={request.method!r}.")
    if request.law == "filter" and (request.guarantee != "every-path" or request.cost_limit is not None):
        raise PlantError("law='filter' needs guarantee='every-path', and keeps no cost_limit.")
    _check_uncertainty(request)
    request = method.adapted(request)
    method.check_size(request)
    return request


def for_comparison(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for one of several methods that are compared under the same options. It gets those that apply."""
    chosen = METHODS[choice("method", method, list(METHODS))]
    idle = [
        "method",
        "law",
        "resolution",
        *chosen.refuses,
        *(() if chosen.uses_op2 else ("sigma", "gains", "cost_limit")),
    ]
    return {"method": method, **{name: value for name, value in options.items() if name not in idle}}


def _check_uncertainty(request: Request) -> None:
    """No field of the plant is ever ignored."""
    fields = request.plant.uncertainties()
    if fields and not METHODS[request.method].allows_uncertainty:
        able = ", ".join(repr(name) for name, method in METHODS.items() if method.allows_uncertainty)
        raise PlantError(
            f"method={request.method!r} cannot allow for the plant's {' and '.join(fields)}. These can: {able}."
        )
    if request.guarantee != "every-path" and (fields := needs_every_path(request.plant)):
        raise PlantError(
            f"guarantee='mean-square' cannot allow for the plant's {' and '.join(fields)}. "
            "Use guarantee='every-path', or method='auto'."
        )
    if request.plant.disturbed and request.cost_limit is not None:
        field = "w_max" if request.plant.pushed else "x_error"
        raise PlantError(f"cost_limit cannot allow for the plant's {field}, under which the cost grows for ever.")


def needs_every_path(plant: Plant) -> list[str]:
    """The plant's fields that only a guarantee on every path can allow for."""
    return [field for field in plant.uncertainties() if field in ("w_max", "x_error", "detector")]
