"""The parameters that the notebooks share."""

from dataclasses import dataclass, fields
from typing import Any

from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.support.checks import integer, unknown
from fmjs_core.errors import PlantError

from ..plant_files.plant_file import load_plant
from ..values import parse_list, parse_value

RUNS = 100
_TEXTS = ("plant", "out", "methods", "plane")
_PLANT_FIELDS = ("P", "x0", "mode0", "u_max", "x_max", "S", "R")


@dataclass
class Settings:
    """The notebooks' parameters; docs/notebooks.md describes them. None leaves the plant's own value."""

    plant: Any = None
    mode_axis: str | None = None
    transpose_p: bool = False
    P: Any = None
    x0: Any = None
    mode0: int | None = None
    u_max: Any = None
    x_max: Any = None
    S: Any = None
    R: Any = None
    guarantee: str = "mean-square"
    premises: str = "unmatched"
    gains: Any = None
    sigma: float | None = None
    cost_limit: float | None = None
    horizon: int = 5
    solver: str = "clarabel"
    runs: Any = None  # `of` makes it a number
    steps: int = 60
    seed: int = 0
    grid: int = 121
    out: Any = None
    method: str = "dpo"
    hold_x0: bool = True
    sectors: str = "auto"
    law: str = "own"
    cap: Any = None
    resolution: Any = None
    methods: Any = None
    plane: Any = None
    op3_weight: float | None = None

    @staticmethod
    def of(values: dict[str, Any]) -> "Settings":
        """Papermill and the command line pass lists and some numbers as text, which is parsed here."""
        for name in values.keys() - set(PARAMETERS):
            raise unknown("parameter", name, PARAMETERS)
        parsed = {
            name: parse_value(name, value) if isinstance(value, str) and name not in _TEXTS else value
            for name, value in values.items()
        }
        settings = Settings(**parsed)
        settings.runs = RUNS if settings.runs is None else settings.runs
        settings.methods, settings.plane = parse_list(settings.methods), parse_list(settings.plane)
        for name in ("methods", "plane"):
            if getattr(settings, name) == []:
                raise PlantError(f"{name} is empty.")
        for name, low, high in (("runs", 1, 10**5), ("steps", 1, 10**4), ("seed", 0, None), ("grid", 11, 401)):
            setattr(settings, name, integer(name, getattr(settings, name), low, high))
        for name in ("transpose_p", "hold_x0"):
            if not isinstance(getattr(settings, name), bool):
                raise PlantError(f"{name} must be true or false, found {getattr(settings, name)!r}.")
        return settings

    def loaded(self) -> Plant:
        changes = {name: value for name in _PLANT_FIELDS if (value := getattr(self, name)) is not None}
        if isinstance(self.plant, Plant):
            return self.plant.replace(**changes)
        source = "robot_arm" if self.plant is None else self.plant
        return load_plant(source, mode_axis=self.mode_axis, transpose_p=self.transpose_p, **changes)

    def pair(self, plant: Plant) -> tuple[int, int]:
        """The states of `plane`, each by its number or by its name."""
        if self.plane is None:
            return 0, 1
        own = plant.names
        numbers = {name: k for k in range(plant.states) for name in (f"x{k + 1}", str(k))}
        for names in (plant.labels, own):
            numbers |= {name: k for k, name in enumerate(names[: plant.states])}
        pair = [numbers.get(str(state)) for state in self.plane]
        match pair:
            case [int(across), int(up)] if across != up:
                return across, up
        raise PlantError(
            f"plane must be two different states, by their names or counted from 0. Found {self.plane}, and the states "
            f"are {', '.join(own[: plant.states])}."
        )

    def changed(self, *names: str) -> dict[str, Any]:
        """Those of these parameters that are not at their defaults."""
        values = {name: getattr(self, name) for name in names}
        return {name: value for name, value in values.items() if repr(value) != repr(getattr(Settings, name))}


PARAMETERS = [field.name for field in fields(Settings)]
