"""A description of everything that a user's program can rely on, to compare one release with the next."""

import argparse
import dataclasses
import importlib
import inspect
from pathlib import Path

import fmjs_core as fmjs
from fmjs_core.tools.cli.arguments import make_parser

SAVED = Path(__file__).parent / "format3/kinds"
#: The released notebooks import these, and users have copies of those notebooks.
NOTEBOOK_MODULES = [
    "view.figures",
    "view.guarantees",
    "study.evidence",
    "study.limits",
    "study.comparison",
    "lmi.perturbation",
]


def arguments(function):
    """[name, kind, default] of each argument, in order."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def describe(thing):
    """A function's arguments, a class's arguments, bases and members, or the mere existence of anything else."""
    if inspect.isfunction(thing):
        return {"arguments": arguments(thing)}
    if not inspect.isclass(thing):
        return {}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    return {"arguments": arguments(thing), "members": members(thing)}


def members(thing):
    """The public attributes of a class or an object, with the arguments of those that are methods."""
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    names = sorted(name for name in {*dir(thing), *fields} if name[0] != "_" or name == "__call__")
    found = {name: definition(thing, name) for name in names}
    return {name: describe(value) if inspect.isfunction(value) else {} for name, value in found.items()}


def definition(thing, name):
    """What its class has under that name. A design also shows what its certificate has, and that may be called."""
    kind = thing if inspect.isclass(thing) else type(thing)
    if not isinstance(thing, fmjs.Design):
        return getattr(kind, name, None)
    if name == "certificate":
        return type(thing.certificate).__call__
    return next((getattr(type(each), name) for each in (thing, *thing._holders()) if hasattr(type(each), name)), None)


def names():
    return {name: describe(getattr(fmjs, name)) for name in fmjs.__all__}


def module(name):
    found = vars(importlib.import_module(f"fmjs_core.{name}"))
    return {key: describe(value) for key, value in found.items() if key[0] != "_" and callable(value)}


def objects(design_of):
    """What the public functions return, where its class has no public name or sets attributes on the object."""
    designs = {method: design_of(method) for method in ("dpo", "empc", "online", "polytope")}
    dpo, study = designs["dpo"], fmjs.Study()
    others = {
        "plant": dpo.plant,
        "memberships": dpo.plant.memberships,
        "controller": dpo.controller(),
        "kernel": dpo.kernel,
        "terminal": dpo.terminal,
        "check": dpo.verify().checks[0],
        "condition": dpo.verify().conditions[0],
        "riccati": fmjs.coupled_riccati(dpo.plant, 0),
        "study": study,
        "settings": study.settings,
    }
    return {name: {"members": members(thing)} for name, thing in (designs | others).items()}


def later_objects(design_of):
    """The same for what version 0.2.0 added."""
    others = {
        "cells": design_of("cells", resolution=(96, 256)),
        "limit": fmjs.grid_limit(fmjs.Plant([[0.5, 0], [0, 0.5]], [1, 0], u_max=1), [1, 1], 11),
    }
    return {name: {"members": members(thing)} for name, thing in others.items()}


def saved_objects():
    """The same for each kind of design that version 0.2.1 makes, with its plant and its controller."""
    designs = {path.stem: fmjs.load_design(path) for path in sorted(SAVED.glob("*.npz"))}
    return {
        f"{name}: {part}": {"members": members(thing)}
        for name, design in designs.items()
        for part, thing in (("design", design), ("plant", design.plant), ("controller", design.controller()))
    }


def commands():
    """Each command's flags and positional arguments."""
    (chooser,) = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        command: {
            flag: {"takes": a.nargs, "default": a.default, "required": a.required, "choices": list(a.choices or [])}
            for a in parser._actions
            for flag in a.option_strings or [a.dest]
        }
        for command, parser in chooser.choices.items()
    }
