"""Where a plan's tube lies in a picture. The plots and the explorer both draw from here."""

import numpy as np
from scipy.spatial import ConvexHull

from fmjs_core.arrays import Array
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.proof.tube import Tube

MOST_PIECES = 150
CORNERS = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])


def tube_of_the_start(design: Design) -> Tube | None:
    """The one that a run from the plant's x0 follows into the region, if it follows any."""
    plant = design.plant
    return None if plant.x0 is None else design.certificate.way_in(plant.x0, plant.first_reading)


def tube_in_the_plane(plan: Tube, pair: tuple[int, int]) -> list[Array]:
    """Convex polygons [corner, 2] that overlap, each around the boxes of a few samples in a row."""
    corners = plan.path[:, None, list(pair)] + plan.tube[:, None, list(pair)] * CORNERS
    size, stride = np.ptp(corners, axis=(0, 1)), -(-plan.periods // MOST_PIECES)
    pieces = [corners[k : k + stride + 1].reshape(-1, 2) for k in range(0, plan.periods, stride)]
    return [each[ConvexHull((each - each[0]) / size, qhull_options="QJ").vertices] for each in pieces]
