"""The geometry of a set of cells, which need not be convex."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from fmjs_core.arrays import Array

from .grid import INWARD, Grid

INSET = 0.01  # in cells: how far inside a boundary point is put


class Shape:
    """The cells `held` [*grid]."""

    def __init__(self, grid: Grid, held: Array) -> None:
        self.grid, self.held = grid, np.pad(held, 1)
        self._depth = (
            distance_transform_edt(self.held) - distance_transform_edt(~self.held) if held.any() else -1.0 * ~self.held
        )

    def levels(self, x: Array) -> Array:
        """Below 1 in the cells and above 1 elsewhere, by the distances to the origin and to the boundary."""
        depth = self._depth[tuple(self.grid.index(self.grid.place(INWARD * x)))]
        out = np.linalg.norm(x / self.grid.cell, axis=0)
        return (
            np.where(
                depth > 0,
                out / (out + np.abs(depth)),
                np.maximum(1 - depth / np.maximum(out, 1), out / sum(self.grid.shape)),
            )
            ** 2
        )

    def exits(self, starts: Array) -> Array:
        """Where the ray through each start [state, point] first leaves the cells beyond it; or else the start."""
        planes = [
            self.grid.cell[k, 0] * np.arange(count + 1) + self.grid.lowest[k] for k, count in enumerate(self.grid.shape)
        ]
        reach = np.ones(starts.shape[1])
        for rays in np.array_split(np.arange(len(reach)), 1 + len(reach) * sum(self.grid.shape) // 500_000):
            with np.errstate(divide="ignore", invalid="ignore"):
                crossings = np.hstack([own / start[:, None] for own, start in zip(planes, starts[:, rays])])
            crossings = np.sort(np.clip(np.nan_to_num(crossings, nan=1), 1, 1e12), axis=1)
            crossings = np.column_stack([np.ones(len(rays)), crossings, np.full(len(rays), 2e12)])
            between = starts[:, rays, None] * (crossings[:, :-1] + crossings[:, 1:]) / 2
            held = self.held[tuple(self.grid.index(self.grid.place(between.reshape(len(starts), -1))))]
            first = (held.reshape(len(rays), -1) | (crossings[:, 1:] == 1)).argmin(axis=1)
            inset = INSET / np.abs(starts[:, rays] / self.grid.cell).max(axis=0)
            reach[rays] = np.maximum(crossings[np.arange(len(rays)), first] - inset, 1)
        return starts * reach


def shadow(held: Array, plane: list[int]) -> Array:
    """The projection of some cells [*grid] on these states."""
    held = np.moveaxis(held, plane, range(len(plane)))
    return np.asarray(held.any(axis=tuple(range(len(plane), held.ndim))))


def outline_of(grid: Grid, cells: Array, plane: list[int]) -> Array:
    """The longest closed curve around the cells [first state of the plane, second]."""
    from contourpy import contour_generator

    across, up = (grid.cell[k, 0] * (np.arange(grid.shape[k] + 2) - 0.5) + grid.lowest[k] for k in plane)
    curves = contour_generator(across, up, np.pad(cells, 1).T.astype(float)).lines(0.5)
    return max(map(np.asarray, curves), key=len)[:-1]
