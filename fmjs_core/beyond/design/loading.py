"""Reading a saved design: a .npz archive of arrays with a JSON header. No pickle."""

import json
from dataclasses import dataclass
from inspect import isclass
from typing import Any, cast

import numpy as np

from fmjs_core.arrays import LARGEST
from fmjs_core.errors import PlantError, warn

from ..methods import METHODS
from ..methods.method import Method, as_a_method
from ..methods.request import GUARANTEES, PREMISES
from ..models.model import Model
from ..plant.memberships import Memberships
from ..plant.plant import Plant
from ..proof.certificate import Certificate
from ..support import disk
from ..support.checks import choice, integer, real_array, suggests_keywords, unknown
from ..wrappers import WRAPPERS
from ..wrappers.saved import Saved
from ..wrappers.wrapper import Wrapper
from .design import Design
from .saving import FORMAT, VERSION

IF_IT_IS_YOURS = "If it is one of your own, pass it to load_design as method."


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
    method : optional
        The method of your own that made the design, or the class of your own wrapper, or a list of such.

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
        header = _header(str(arrays.pop("header", "null")))
        if not isinstance(header, dict) or header.pop("format", None) != FORMAT:
            raise PlantError("This is not a saved design. Make one with `fmjs design` or design.save().")
        if (version := header.pop("version", None)) not in range(1, VERSION + 1):
            raise PlantError(f"The file has format version {version!r}; this fmjs reads up to {VERSION}. Upgrade fmjs.")
        version = integer("read_as", header.pop("read_as", version), 1, VERSION)
        try:
            given = {"memberships": memberships, "controller_memberships": controller_memberships}
            reader = _Reader(version, header.pop("callables"), given, *_known(method))
            return Design(Saved(header | arrays, reader).certificate())
        except (KeyError, TypeError) as error:
            raise PlantError(f"The design has a missing or unexpected field: {error}.") from None
    except PlantError as error:
        raise PlantError(f"{file}: {error}") from None


def _header(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise PlantError("The header of the design is not valid JSON.") from None


def _known(own: Any) -> tuple[dict[str, Method], list[type[Wrapper]]]:
    """Our methods and wrappers, and the user's own."""
    methods, wrappers = dict(METHODS), list(WRAPPERS)
    for each in own if isinstance(own, list | tuple) else filter(None, [own]):
        if isclass(each) and issubclass(each, Wrapper):
            wrappers.insert(0, each)
        else:
            method = as_a_method(each)
            methods[method.name] = method
    return methods, wrappers


@dataclass
class _Reader:
    version: int
    callables: list[str]  # the memberships that were not saved
    given: dict[str, Any]  # those that the caller has passed again
    methods: dict[str, Method]
    wrappers: list[type[Wrapper]]

    @property
    def read_as(self) -> int | None:
        return self.version if self.version < VERSION else None

    def method(self, name: Any) -> Method:
        if not isinstance(name, str) or name not in self.methods:
            raise PlantError(str(unknown("method", name, self.methods)), IF_IT_IS_YOURS)
        return self.methods[name]

    def plant_by_matrices(self, fields: dict[str, Any]) -> Plant:
        memberships = self.given["memberships"]
        if memberships is None and "memberships" in self.callables:
            warn("The plant's memberships were Python callables. Without them it is any blend of its rules.")
        if memberships is None:
            memberships = fields.get("memberships")
        if memberships is not None:
            memberships = Memberships(memberships, np.atleast_1d(fields["A"]).shape[-1], read_as=self.read_as)
        return Plant(**fields | {"memberships": memberships})

    def certificate(self, saved: Saved, model: Model | None) -> Certificate:
        """Each kind reads its own fields. Its shapes are checked here."""
        wrapper = next((kind for kind in self.wrappers if kind.wrote(saved)), None)
        if wrapper is not None:
            found = wrapper.load(saved)
        elif saved.has("wrapper"):
            raise PlantError(f"Unknown wrapper {saved.take('wrapper')!r}.", IF_IT_IS_YOURS)
        else:
            found = self._of_a_method(saved, Model.of(saved.plant()) if model is None else model)
        for key in saved.fields:
            raise KeyError(key)
        arrays = found.arrays()
        for name in found.shapes():
            if arrays[name] is not None and not isinstance(arrays[name], np.ndarray):
                raise PlantError(f"{name} must be an array.")
            if arrays[name] is not None:
                real_array(name, arrays[name], largest=LARGEST**3)
        if misfit := found.misfit():
            raise PlantError(misfit)
        return found

    def _of_a_method(self, saved: Saved, model: Model) -> Certificate:
        plant = model.plant
        if saved.has("sector") and plant.memberships is None:
            raise PlantError(
                "The design is for a narrowed sector, so it needs its memberships: pass them to load_design."
            )
        name, guarantee = saved.fields["method"], choice("guarantee", saved.take("guarantee"), GUARANTEES)
        method = self.method(name)
        if guarantee not in method.allows.guarantees:
            raise PlantError(f"A design of the method {name!r} cannot have the guarantee {guarantee!r}.")
        shared = {
            "plant": plant,
            "made_on": model,
            "guarantee": guarantee,
            "premises": choice("premises", saved.take("premises"), PREMISES),
            "controller_memberships": self._controller_memberships(saved, plant),
            "notes": saved.notes(),
        }
        kind = cast(Method, method.stand_in(plant, guarantee)).certificate
        return kind.from_arrays(**shared, **saved.take_all())

    def _controller_memberships(self, saved: Saved, plant: Plant) -> Memberships | None:
        name = "controller_memberships"
        texts = saved.fields.pop(name, None)
        if self.given[name] is not None:
            return Memberships(self.given[name], plant.states, name)
        if name in self.callables:
            raise PlantError(f"{name} were Python callables: pass them to load_design.")
        return None if texts is None else Memberships(texts, plant.states, name, read_as=self.read_as)
