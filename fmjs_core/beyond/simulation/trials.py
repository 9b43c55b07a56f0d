"""Designs on a true plant that differs from the one that they were made for."""

import numpy as np

from ..design.base import Design
from ..model.plant import Plant
from .runs import Runs
from .simulator import simulate


def as_met_by(design: Design, plant: Plant) -> Plant:
    """The true plant. A design with a single reading is told that one, whatever the plant's detector says."""
    return plant.replace(detector=np.ones((plant.modes, 1))) if design.plant.readings == 1 else plant


def from_the_edges(design: Design, plant: Plant, runs: int, steps: int, seed: int) -> Runs:
    """So many runs for each mode, from the edge of their first reading's region, under extreme disturbances."""
    true, rng = as_met_by(design, plant), np.random.default_rng(seed)
    modes = told = np.repeat(np.arange(plant.modes), runs)
    if true.detector is not None:
        told = np.concatenate([rng.choice(true.readings, runs, p=row) for row in true.detector])
    edges = np.array([design.boundary(reading, runs) for reading in range(true.readings)])
    starts = edges[told, np.arange(len(told)) % runs]
    w, readings = "extremes" if true.disturbed else None, None if true.detector is None else told[:, None]
    return simulate(design, starts, modes, steps, seed=seed, w=w, readings=readings, plant=true)
