"""The measured risk of a design whose guarantee holds only on average, or is for another plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmjs_core.errors import PlantError, warn

from ..plant.plant import Plant
from ..support.checks import integer, suggests_keywords
from ..support.tables import Displayable, Table
from .runnable import Runnable
from .runs import Runs
from .simulator import simulate

DEPTH = 0.99  # of the way to the boundary
REMEDY = "guarantee='every-path' rules all of this out, where it has a solution, on a smaller region."


@dataclass(frozen=True, repr=False)
class Risk(Displayable):
    """Runs by where they start: "x0", if the region holds it, and each mode's boundary.

    Attributes
    ----------
    runs : dict of str to Runs
        Without their paths.
    """

    runs: dict[str, Runs]

    def records(self) -> list[dict[str, Any]]:
        """For each start, how many runs left the region, broke a bound, were clipped or diverged."""
        names = ("runs", "runs_left_region", "runs_with_state_violations", "runs_clipped", "runs_diverged")
        return [{"from": start, **{name: runs.summary()[name] for name in names}} for start, runs in self.runs.items()]

    def tables(self) -> list[Table]:
        rows = [list(record.values()) for record in self.records()]
        columns = ["from", "runs", "left the region", "broke a state bound", "had an input clipped", "diverged"]
        safe = "No run failed, which proves nothing: guarantee='every-path' gives a proof."
        title = f"Measured risk over {next(iter(self.runs.values())).steps} steps"
        return [Table(title, columns, rows, [REMEDY if any(any(row[2:]) for row in rows) else safe])]


@suggests_keywords
def risk(design: Runnable, runs: int | None = None, steps: int | None = None, seed: int = 0) -> Risk:
    """Simulate from the plant's x0, and from 99% of the way to the boundary in each mode.

    Parameters
    ----------
    design : Design
    seed : int
    runs, steps : int
        For each start: 1,000 runs of 80 steps, and fewer runs with over 20 modes. Online MPC, which is slow, gets
        8 runs of 10 steps.

    Returns
    -------
    Risk

    Examples
    --------
    >>> found = fmjs.risk(fmjs.synthesize(fmjs.robot_arm(), "dpo"), runs=100, steps=10)
    >>> [record["runs_left_region"] > 0 for record in found.records()[-3:]]
    [True, True, True]
    """
    if not isinstance(design, Runnable):
        raise PlantError(f"risk needs a design, found {type(design).__name__}.")
    plant = design.plant
    usual_runs, usual_steps = (8, 10) if design.certificate.solves_online else (min(1000, 20_000 // plant.modes), 80)
    count = integer("runs", usual_runs if runs is None else runs, 1, 10**7)
    batch: dict[str, Any] = {
        "steps": usual_steps if steps is None else steps,
        "runs": count,
        "seed": seed,
        "keep": "summary",
    }
    found = {"x0": simulate(design, **batch)} if design.certificate.holds_start() else {}
    for told in range(plant.readings):
        first = (
            {"mode0": told} if plant.detector is None else {"mode0": plant.detector[:, told].argmax(), "readings": told}
        )
        starts = plant.target_at(told) + DEPTH * (design.boundary(told, count) - plant.target_at(told))
        found[f"the boundary of {plant.told} {told + 1}"] = simulate(design, starts, **batch | first)
    return Risk(found)


def warn_of_divergence(design: Runnable) -> None:
    """A short trial of a mean-square design from x0, if a run can leave its region at all."""
    random = design.plant.possible.sum() > design.plant.modes
    if random and not design.certificate.solves_online and design.certificate.holds_start():
        runs = simulate(design, steps=80, runs=250, keep="summary", progress=False)
        if runs.diverged.any():
            message = (
                f"Of {len(runs)} runs from x0, {runs.left_region.sum()} left the region and {runs.diverged.sum()} "
                f"diverged: the mean-square guarantee and its cost bound do not cover the closed loop. {REMEDY}"
            )
            warn(message)


def risk_tables(design: Runnable) -> list[Table]:
    """What is shown with a design."""
    if design.certificate.guarantee != "mean-square":
        return []
    if design.certificate.solves_online:
        return [Table("Measured risk", [], [], ["Online MPC is slow to run, so call fmjs.risk(design) for this."])]
    return risk(design).tables()


def as_met_by(design: Runnable, plant: Plant) -> Plant:
    """The true plant. A design with a single reading is told that one, whatever the plant's detector says."""
    return plant.replace(detector=np.ones((plant.modes, 1))) if design.plant.readings == 1 else plant


def from_the_edges(design: Runnable, plant: Plant, runs: int, steps: int, seed: int) -> Runs:
    """So many runs for each mode, from the edge of their first reading's region, under extreme disturbances."""
    true, rng = as_met_by(design, plant), np.random.default_rng(seed)
    modes = told = np.repeat(np.arange(plant.modes), runs)
    if true.detector is not None:
        told = np.concatenate([rng.choice(true.readings, runs, p=row) for row in true.detector])
    edges = np.array([design.boundary(reading, runs) for reading in range(true.readings)])
    starts = edges[told, np.arange(len(told)) % runs]
    w, readings = "extremes" if true.pushed else None, None if true.detector is None else told[:, None]
    return simulate(design, starts, modes, steps, seed=seed, w=w, readings=readings, plant=true)
