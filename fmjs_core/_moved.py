"""The import paths that a release showed to its users, and where each module is now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

#: A package takes its modules along, unless they have a line of their own.
MOVED = {
    "beyond.design.base": "beyond.design.design",
    "beyond.design.quadratic": "beyond.certificates.released",
    "beyond.methods": "beyond.certificates",
    "beyond.methods.terminal_set": "beyond.certificates.op2",
    "cli": "tools.cli",
    "design": "beyond.design",
    "design.acceptance": "beyond.design.design",
    "design.law": "beyond.law",
    "figures": "tools.figures",
    "lmi.loop": "beyond.lmi.problem",
    "lmi.transcription": "tools.study.transcription",
    "methods": "beyond.certificates",
    "study": "tools.study",
    "study.limits": "beyond.limits",
    "view": "tools.view",
}


def new_path(old: str) -> str | None:
    """For a path within the package. None if it has not moved."""
    parent, _, name = old.rpartition(".")
    # For `from fmjs_core.study import limits`, Python asks under the new name of `study`.
    same_paths = [old, *(f"{before}.{name}" for before, now in MOVED.items() if now == parent)]
    if listed := [MOVED[path] for path in same_paths if path in MOVED]:
        return listed[0]
    if (new_parent := new_path(parent) if parent else None) is None:
        return None
    return new_path(f"{new_parent}.{name}") or f"{new_parent}.{name}"


class Forwarder:
    """An import hook, by which an old path gives the very module that the new one gives."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        new = new_path(path) if package == __package__ else None
        if new is None or find_spec(f"{package}.{new}") is None:
            return None
        return ModuleSpec(name, self, loader_state=f"{package}.{new}")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        assert placeholder.__spec__ is not None
        sys.modules[placeholder.__name__] = import_module(placeholder.__spec__.loader_state)
