"""Reading a saved design: a .npz archive of arrays with a JSON header. No pickle."""

import dataclasses
from itertools import count, takewhile
from typing import Any

import numpy as np

from fmjs_core.arrays import LARGEST
from fmjs_core.beyond.design.design import GUARANTEES, PREMISES, Design
from fmjs_core.beyond.design.saving import FORMAT, VERSION, WITHIN, by_field
from fmjs_core.beyond.methods import METHODS
from fmjs_core.beyond.methods.ellipsoids.certificate import EllipsoidCertificate
from fmjs_core.beyond.methods.method import SOLVERS, Method
from fmjs_core.beyond.plant.equations import plant as equations
from fmjs_core.beyond.plant.memberships import Memberships
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.proof.certificate import shared_fields
from fmjs_core.beyond.search.options import method_of, standing_in_for
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import choice, flag, integer, positive, real_array, suggests_keywords
from fmjs_core.beyond.wrappers.equations.certificate import TargetCertificate, parts_for
from fmjs_core.beyond.wrappers.observer.certificate import ObserverCertificate
from fmjs_core.beyond.wrappers.plans.certificate import PlanCertificate
from fmjs_core.beyond.wrappers.plans.plan import Plan
from fmjs_core.errors import PlantError, SolverError, warn

from .plant_files import text

Methods = dict[str, Method]


@suggests_keywords
def load_design(
    path: disk.Location, *, memberships: Any = None, controller_memberships: Any = None, method: Any = None
) -> Design:
    """Read a saved design. Its shapes are checked here, and its inequalities by `verify()`.

    Parameters
    ----------
    path : path
        A .npz file from `Design.save`, of this or any earlier version.
    memberships, controller_memberships : optional
        To restore those that were Python callables.
    method : type, optional
        The class of a method of your own that made the design.

    Returns
    -------
    Design

    Examples
    --------
    >>> fmjs.synthesize(fmjs.robot_arm(), "dpo").save("arm.npz")
    >>> fmjs.load_design("arm.npz").verify().ok
    True
    """
    file = disk.as_path(path)
    try:
        if file.suffix.lower() == ".mat":
            raise PlantError("A .mat export is for MATLAB only. Load the design's .npz file.")
        arrays = disk.read_npz(disk.read(file, disk.MAX_UNPACKED))
        header = text.parse(str(arrays.pop("header", "null")), "JSON")
        if not isinstance(header, dict) or header.pop("format", None) != FORMAT:
            raise PlantError("This is not a saved design. Make one with `fmjs design` or design.save().")
        if (version := header.pop("version", None)) not in range(1, VERSION + 1):
            raise PlantError(f"The file has format version {version!r}; this fmjs reads up to {VERSION}. Upgrade fmjs.")
        version = integer("read_as", header.pop("read_as", version), 1, VERSION)
        try:
            methods = METHODS | dict([] if method is None else [method_of(method)])
            return _build(version, by_field(header | arrays), methods, memberships, controller_memberships)
        except (KeyError, TypeError) as error:
            raise PlantError(f"The design has a missing or unexpected field: {error}.") from None
    except PlantError as error:
        raise PlantError(f"{file}: {error}") from None


def _build(
    version: int, fields: dict[str, Any], methods: Methods, memberships: Any, controller_memberships: Any
) -> Design:
    callables = fields.pop("callables")
    stored = _group(fields, "plant")
    if "outputs" in stored:
        return _with_an_observer(version, stored, fields, methods)
    if "equations" in stored:
        return _with_equations(version, stored, fields, methods)
    plant = _with_matrices(version, stored if memberships is None else {**stored, "memberships": memberships})
    if controller_memberships is None and (saved := fields.get("controller_memberships")) is not None:
        controller_memberships = Memberships(saved, plant.states, "controller_memberships", read_as=_earlier(version))
    return _design(plant, fields, methods, callables, memberships, controller_memberships)


def _earlier(version: int) -> int | None:
    return version if version < VERSION else None


def _with_matrices(version: int, stored: dict[str, Any]) -> Plant:
    if stored.get("memberships") is not None:
        states = np.atleast_1d(stored["A"]).shape[-1]
        stored["memberships"] = Memberships(stored["memberships"], states, read_as=_earlier(version))
    return Plant(**stored)


def _with_an_observer(version: int, source: dict[str, Any], fields: dict[str, Any], methods: Methods) -> Design:
    groups = (by_field(_group(fields, name)) for name in WITHIN)
    early, late = (_build(version, own | {"callables": []}, methods, None, None) if own else None for own in groups)
    if early is None:
        raise KeyError("early")
    if "equations" in source:
        plant: Plant = equations.EquationPlant(source, points=fields.pop("equilibria"), read_as=_earlier(version))
    else:
        plant = _with_matrices(version, source)
    notes, substeps = tuple(map(str, fields.pop("notes"))), integer("substeps", fields.pop("substeps"), 1)
    own: dict[str, Any] = {name: real_array(name, value) for name, value in fields.items()}
    own |= shared_fields(early) | {"plant": plant, "rate": positive("rate", fields["rate"]), "substeps": substeps}
    second = None if late is None else late.certificate
    design = Design.holding(ObserverCertificate(**own, inner=early.certificate, late=second), notes)
    if misfit := design.misfit():
        raise PlantError(misfit)
    return design


def _known(method: Any, methods: Methods) -> str:
    try:
        return method if isinstance(method, str) and method in methods else choice("method", method, list(methods))
    except PlantError as error:
        raise PlantError(f"{error} If it is one of your own, pass its class to load_design as method.") from None


def _group(fields: dict[str, Any], group: str) -> dict[str, Any]:
    """Takes them out of `fields`."""
    return {name[len(group) + 1 :]: fields.pop(name) for name in list(fields) if name.startswith(f"{group}.")}


def _with_equations(version: int, source: dict[str, Any], fields: dict[str, Any], methods: Methods) -> Design:
    for key in source.keys() - set(equations.ARGUMENTS):
        raise KeyError(f"plant.{key}")
    plant = equations.EquationPlant(source, points=fields.pop("equilibria"), read_as=_earlier(version))
    share, notes = positive("share", fields.pop("share")), tuple(map(str, fields.pop("notes")))
    method = _known(fields["part1.method"], methods)
    is_enclosed = plant.needs_enclosing and methods[method].needs_rules
    envelopes = real_array("rooms", fields.pop("envelopes"), infinite=True) if is_enclosed else None
    try:
        parts = parts_for(plant, method, fields["part1.guarantee"], share, envelopes)
    except PlantError:
        raise
    except (SolverError, ValueError) as error:
        raise PlantError(f"The design is damaged: the envelopes in rooms have no model. {error}") from None
    stored = [by_field(_group(fields, f"part{k + 1}")) for k in range(len(parts))]
    plans = tuple(Plan.from_arrays(**own) for own in takewhile(bool, (_group(fields, f"plan{k}") for k in count(1))))
    on_demand = flag("on_demand", fields.pop("on_demand", False))
    for key in fields:
        raise KeyError(key)
    designs = [_design(part.plant, own, methods, [], None, None) for part, own in zip(parts, stored)]
    if misfit := (design := TargetCertificate.of(plant, designs, share, envelopes, notes)).misfit():
        raise PlantError(misfit)
    if plans or on_demand:
        design = Design.holding(PlanCertificate.around(design.certificate, plans, on_demand), notes)
        if misfit := design.misfit():
            raise PlantError(misfit)
    return design


def _design(
    plant: Plant,
    fields: dict[str, Any],
    methods: Methods,
    callables: Any,
    memberships: Any,
    controller_memberships: Any,
) -> Design:
    if "sector" in fields and plant.memberships is None:
        raise PlantError("The design is for a narrowed sector, so it needs its memberships: pass them to load_design.")
    if "memberships" in callables and memberships is None:
        message = "The plant's memberships were Python callables. Without them it is any blend of its rules."
        warn(message)
    if controller_memberships is not None:
        fields["controller_memberships"] = Memberships(controller_memberships, plant.states, "controller_memberships")
    elif "controller_memberships" in callables:
        raise PlantError("controller_memberships were Python callables: pass them to load_design.")
    for name, options in (("guarantee", GUARANTEES), ("premises", PREMISES), ("solver", SOLVERS)):
        if name in fields:
            fields[name] = choice(name, fields[name], options)
    fields["method"] = _known(fields["method"], methods)
    if methods[fields["method"]].only_guarantee not in (None, fields["guarantee"]):
        raise PlantError(
            f"A design of the method {fields['method']!r} cannot have the guarantee {fields['guarantee']!r}."
        )
    kind, notes = (
        standing_in_for(methods[fields["method"]], plant, fields["guarantee"]).certificate,
        tuple(map(str, fields.pop("notes"))),
    )
    for field in (*dataclasses.fields(kind), *dataclasses.fields(EllipsoidCertificate)):  # the cells save one too
        if field.name in fields and field.type in (float, float | None):
            fields[field.name] = positive(field.name, fields[field.name])
    design = Design.holding(kind.from_arrays(plant=plant, **fields), notes)
    for name in (name for name in design.shapes() if getattr(design, name) is not None):
        if not isinstance(getattr(design, name), np.ndarray):
            raise PlantError(f"{name} must be an array.")
        real_array(name, getattr(design, name), largest=LARGEST**3)
    if misfit := design.misfit():
        raise PlantError(misfit)
    return design
