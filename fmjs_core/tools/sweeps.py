"""Designs and simulations over a grid of parameters."""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.plant.probabilities import with_chain, with_probabilities
from fmjs_core.beyond.search.kinds import first_request
from fmjs_core.beyond.search.options import method_and_guarantee, names_neither
from fmjs_core.beyond.search.search import designed
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.checks import integer, real_array, unknown
from fmjs_core.beyond.support.progress import progress_bar
from fmjs_core.beyond.support.tables import Displayable, Table
from fmjs_core.beyond.support.workers import in_parallel
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from .plant_files.plant_file import fingerprint

FIELDS = ("P", "P_width", "u_min", "u_max", "x_min", "x_max", "w_max", "x_error", "S", "R", "x0")
OPTIONS = ("sigma", "cost_limit", "horizon", "op3_weight")
MAX_POINTS = 1_000_000
Row = dict[str, Any]


@dataclass(frozen=True, repr=False)
class Sweep(Displayable):
    """One row per point, with the last parameter changing fastest. Areas are in the plant's initial mode.

    Attributes
    ----------
    grid : dict of str to list of float
    rows : list of dict
        Each has the point's parameters, a `status`, the measures such as `area` and `mean_cost`, and a `message`.
    """

    MEASURES: ClassVar = (
        *("area", "terminal_area", "holds_x0", "cost_bound"),
        *("mean_cost", "cost_half_width_95", "runs_left_region", "runs_with_violations", "runs_diverged"),
    )

    grid: dict[str, list[float]]
    rows: list[Row]

    @property
    def table(self) -> Table:
        """The rows as a `Table`."""
        columns = [*self.grid, "status", *self.MEASURES, "message"]
        return Table("Sweep", columns, [[row[name] for name in columns] for row in self.rows])

    def tables(self) -> list[Table]:
        table = self.table
        return [Table(table.title, table.columns[:-1], [row[:-1] for row in table.rows])]


def sweep(
    plant: Plant,
    grid: dict[str, Any],
    *,
    runs: int = 100,
    steps: int = 60,
    seed: int = 0,
    out: disk.Location | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Design at each point of a grid, and simulate from the plant's x0 where the region holds it.

    A point without a design is a row whose status is "infeasible", "solver failure" or "invalid".

    Parameters
    ----------
    plant : Plant
    grid
        The values of each parameter. "P[i,j]" sets a probability, and the rest of its row adjusts. "P_width" lets
        each be off by that much more. "u_min", "u_max", "x_min", "x_max", "w_max" and "x_error" set all bounds, and
        "S" and "R" a
        multiple of the identity. With indices, as in "u_max[0]", "S[1,1]" or "x0[0]", they set one entry. "sigma",
        "cost_limit", "horizon" and "op3_weight" go to `synthesize`.
        A parameter of the plant's equations is set by its name, as in
        "J", or for one mode, as in "J[0]".
    runs, steps, seed
        Of each point's simulation; 0 runs skip it.
    out
        A folder for sweep.csv and for the journal from which an interrupted sweep resumes.
    workers, dask
        The number of local processes, by default all cores; or the address of a Dask scheduler.
    progress : bool
    **options
        Further keywords of `synthesize`. As there, the default keeps the bounds on every path.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> plant = fmjs.Plant(A=2, B=1, u_max=1)
    >>> result = fmjs.sweep(plant, {"u_max": [1, 3]}, method="polytope", runs=0, workers=1)
    >>> [round(row["area"], 1) for row in result.rows]
    [2.0, 6.0]
    """
    from joblib import cpu_count

    from fmjs_core.lmi.solver import require

    require(first_request(plant, **options).solver)
    if not isinstance(grid, dict) or not grid:
        raise PlantError("grid must map at least one parameter to its values.")
    targets = [_target(plant, name) for name in grid]
    grid = {name: real_array(name, values, infinite=True).ravel().tolist() for name, values in grid.items()}
    if not 1 <= (count := math.prod(map(len, grid.values()))) <= MAX_POINTS:
        raise PlantError(f"grid has {count} points; it may have 1 to {MAX_POINTS}.")
    batch = {"runs": integer("runs", runs, 0), "steps": integer("steps", steps, 1), "seed": integer("seed", seed, 0)}
    workers = cpu_count() if workers is None else integer("workers", workers, 1, 1024)

    chosen = method_and_guarantee(options) if names_neither(options) else {}
    identity = fingerprint(plant, targets, batch, sorted((options | chosen).items()))
    if out is not None and not (disk.as_path(out) / "journal.jsonl").is_file():
        disk.check_that_it_is_free(disk.as_path(out) / "sweep.csv", lambda _: False, "result of a sweep")
    journal = _Journal(None if out is None else disk.as_path(out) / "journal.jsonl", identity)
    points = list(product(*grid.values()))
    todo = [point for point in dict.fromkeys(points) if point not in journal.rows]
    with progress_bar(len(todo), "Sweep", "point", progress) as bar:
        for point, row in _each(partial(_evaluate, plant, targets, batch, options), todo, workers, dask):
            journal.add(point, row)
            bar.update()
    result = Sweep(grid, [{**dict(zip(grid, point)), **journal.rows[point]} for point in points])
    if out is not None:
        disk.write(disk.as_path(out) / "sweep.csv", result.table.csv())
    return result


def _target(plant: Plant, name: str) -> tuple[str, tuple[int, ...]]:
    match = re.fullmatch(r"(\w+)((?:\[\d+(?:,\d+)?\]){0,2})", str(name).replace(" ", ""))
    if not match or match[1] not in (*FIELDS, *OPTIONS, *plant.parameters):
        raise unknown("sweep parameter", match[1] if match else name, (*FIELDS, *OPTIONS, *plant.parameters))
    field, index = match[1], tuple(map(int, re.findall(r"\d+", match[2])))
    if field in plant.parameters:
        if field in (*FIELDS, *OPTIONS):
            raise PlantError(f"{field} is both a parameter of the equations and a field. Rename the parameter.")
        if len(index) > 1 or any(k >= plant.modes for k in index):
            raise PlantError(f"{name} takes no index, or a mode counted from 0.")
        return field, index
    shape = () if field in (*OPTIONS, "P_width") else np.shape(getattr(plant, field))[-2:]
    if not shape and (field == "x0" or (field in ("w_max", "x_error") and index)):
        raise PlantError(f"{name} cannot be swept: the plant has no {field}.")
    if (index or field in ("P", "x0")) and (len(index) != len(shape) or any(k >= s for k, s in zip(index, shape))):
        raise PlantError(f"{name} needs {len(shape)} index(es), counted from 0, within the shape {shape}.")
    return field, index


def _evaluate(
    plant: Plant, targets: list[tuple[str, tuple[int, ...]]], batch: Row, options: Row, point: tuple[float, ...]
) -> tuple[tuple[float, ...], Row]:
    row: Row = {"status": "ok", **dict.fromkeys(Sweep.MEASURES), "message": ""}
    try:
        plant = _changed(plant, targets, point)
        varied: Row = {field: value for (field, _), value in zip(targets, point) if field in OPTIONS}
        design = designed(plant, **options | varied | {"progress": False})
        first = design.plant.first_reading
        row |= {"area": design.area(first), "terminal_area": design.area(first, terminal=True)}
        if plant.x0 is not None:
            row["holds_x0"] = design.holds_start()
        if row["holds_x0"]:
            row["cost_bound"] = design.start_cost_bound()
        if row["holds_x0"] and batch["runs"]:
            runs = simulate(design, keep="summary", progress=False, **batch)
            row |= {name: value for name, value in runs.summary().items() if name in row}
            row["message"] = " ".join(runs.caveats())
    except FmjsError as error:
        status = {InfeasibleError: "infeasible", SolverError: "solver failure"}.get(type(error), "invalid")
        row |= {"status": status, "message": str(error)}
    return point, row


def _changed(plant: Plant, targets: list[tuple[str, tuple[int, ...]]], point: tuple[float, ...]) -> Plant:
    probabilities = {(index[0], index[1]): value for (field, index), value in zip(targets, point) if field == "P"}
    whole = {field: value for (field, index), value in zip(targets, point) if field in FIELDS and not index}
    width = whole.pop("P_width", 0.0)
    plant = with_chain(plant, with_probabilities(plant.P, probabilities), width, **whole)
    changes: dict[str, Any] = {}
    for (field, index), value in zip(targets, point):
        if field in plant.parameters:
            changes.setdefault("parameters", {}).setdefault(field, np.array(plant.parameters[field]))[index] = value
        elif index and field != "P":
            array = changes.setdefault(field, np.array(getattr(plant, field)))
            array[..., *index] = array[..., *index[::-1]] = value  # weights stay symmetric
    return plant.replace(**changes)


def _each(evaluate: Callable[..., Any], points: list[Any], workers: int, dask: str | None) -> Iterator[Any]:
    if not points:
        return
    if dask is None:
        yield from in_parallel(evaluate, points, min(workers, len(points)), ordered=False)
        return
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise FmjsError("Dask is not installed: pip install 'dask[distributed]'.") from None
    try:
        client = Client(dask, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PlantError(f"No Dask scheduler answers at {dask!r}: {error}") from None
    with client:
        for future in as_completed(client.map(evaluate, points, pure=False), loop=client.loop):
            yield future.result()


class _Journal:
    """The finished points, one JSON line each. A line that an interruption cut short is done again."""

    def __init__(self, path: Path | None, identity: str) -> None:
        self.rows: dict[tuple[float, ...], Row] = {}
        self._path = path
        if path is None:
            return
        kept = [json.dumps({"format": "fmjs-sweep", "version": 1, "identity": identity})]
        lines = path.read_text(errors="replace").splitlines() if path.is_file() else kept[:]
        if lines[:1] != kept:
            raise PlantError(
                f"{path} belongs to a sweep with another plant or other settings. Choose another out folder."
            )
        for line in lines[1:]:
            with suppress(ValueError, TypeError, KeyError):
                point, row = json.loads(line)
                self.rows[tuple(point)] = {name: row[name] for name in ("status", *Sweep.MEASURES, "message")}
                kept.append(line)
        disk.write(path, "\n".join(kept) + "\n")

    def add(self, point: tuple[float, ...], row: Row) -> None:
        self.rows[tuple(point)] = row
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(json.dumps([point, row]) + "\n")
