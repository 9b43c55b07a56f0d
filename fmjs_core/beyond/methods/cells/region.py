"""The geometry of a set of cells, which need not be convex."""

from functools import cached_property, reduce

import numpy as np
from scipy.ndimage import distance_transform_edt

from fmjs_core.arrays import Array, directions

from ...models.blend import ConvexSet
from ...proof.region import Region
from ..ellipsoids.certificate import EllipsoidRegion
from .grid import INWARD, PAD, Grid, outermost_along_each_state

INSET = 0.01  # in cells: how far inside a boundary point is put


class CellRegion(Region):
    """Some `cells` [*grid], together with any `inner` region."""

    def __init__(self, grid: Grid, cells: Array, inner: EllipsoidRegion | None = None) -> None:
        self.grid, self.cells, self.inner, self._bordered = grid, cells, inner, np.pad(cells, 1)

    def levels(self, x: Array) -> Array:
        """Below 1 in the cells and above 1 elsewhere, by the distances to the origin and to the boundary."""
        depth, out = self._depth[self._cell_of(x)], np.linalg.norm(x / self.grid.cell, axis=0)
        beyond = np.maximum(1 - depth / np.maximum(out, 1), out / sum(self.grid.shape))
        own = np.where(depth > 0, out / (out + np.abs(depth)), beyond) ** 2
        return own if self.inner is None else np.minimum(own, self.inner.levels(x))

    def contains(self, x: Array) -> bool:
        return bool(self._bordered[self._cell_of(x[:, None])][0]) or (self.inner is not None and self.inner.contains(x))

    def holds(self, centre: Array, generators: Array) -> bool:
        """If every cell that its box touches is one of these, or if the inner region holds it."""
        radius = np.abs(generators).sum(axis=1) + PAD * self.grid.cell[:, 0]
        low, high = self.grid.index(self.grid.place(np.column_stack([centre - radius, centre + radius]))).T
        touched = self._bordered[tuple(map(slice, low, high + 1))]
        in_the_cells = np.isfinite(centre + radius).all() and touched.all()
        return bool(in_the_cells or (self.inner is not None and self.inner.holds(centre, generators)))

    def shape(self) -> Array:
        return np.diag(self.extent() ** 2) if self.inner is None else self.inner.shape()

    def convex_sets(self) -> list[ConvexSet]:
        """Only the inner region's proof rests on memberships."""
        return [] if self.inner is None else self.inner.convex_sets()

    def boundary(self, points: int) -> Array:
        """Where rays from the origin first leave the region."""
        if self.inner is not None:
            return self._exits(self.inner.boundary(points).T).T
        return self._rim(self.extent()[:, None] * directions(points, len(self.grid.shape)).T).T

    def edge(self) -> Array:
        return self.boundary(360) if self.inner is None else super().edge()

    def outline(self, plane: list[int]) -> Array:
        """The longest closed curve around the cells."""
        from contourpy import contour_generator

        curves = contour_generator(z=np.pad(self._shadow(plane), 1).T.astype(float)).lines(0.5)
        in_cells = max(map(np.asarray, curves), key=len)[:-1].T - 0.5
        planes = map(self._planes, plane)
        return np.transpose([np.interp(own, range(len(ends)), ends) for own, ends in zip(in_cells, planes)])

    def interval(self) -> Array:
        return (self._rim(np.array([[-1.0, 1.0]])) if self.inner is None else self._exits(self.inner.interval()[None]))[
            0
        ]

    def area(self, plane: list[int]) -> float:
        areas = reduce(np.multiply.outer, (np.diff(self._planes(k)) for k in plane))
        counted = float(areas[self._shadow(plane)].sum())
        if self.inner is None:
            return counted
        ball = 2 if len(plane) == 1 else np.pi
        return max(counted, float(ball * np.sqrt(np.linalg.det(self.inner.shape()[np.ix_(plane, plane)]))))

    def volume(self) -> float:
        return float(np.exp(self.log_volume()))

    def log_volume(self) -> float:
        counted = float(
            np.log(self.grid.volumes()[self._counted].sum() or self.grid.volumes().min()) + np.log(self.grid.cell).sum()
        )
        return counted if self.inner is None else max(counted, self.inner.log_volume())

    def extent(self) -> Array:
        middle, radius = self.grid.boxes(outermost_along_each_state(self.cells))
        furthest = (np.abs(self.grid.state(middle)) + radius * self.grid.cell).max(axis=1, initial=0)
        return np.maximum(furthest, 0 if self.inner is None else np.sqrt(np.diag(self.inner.shape())))

    def reach(self, rows: Array) -> Array:
        of_the_grid = np.abs(rows) @ self.grid.half_width + np.abs(rows @ self.grid.centre)
        return np.maximum(of_the_grid, 0 if self.inner is None else self.inner.reach(rows))

    def _cell_of(self, x: Array) -> tuple[Array, ...]:
        return tuple(self.grid.index(self.grid.place(INWARD * x)))

    @cached_property
    def _depth(self) -> Array:
        held = self._bordered
        return distance_transform_edt(held) - distance_transform_edt(~held) if held.any() else -1.0 * ~held

    @cached_property
    def _counted(self) -> Array:
        """For pictures and areas: the cells, and those whose centre is in the inner ellipsoid."""
        if self.inner is None:
            return self.cells
        around, counted = self.grid.cells_within(np.sqrt(np.diag(self.inner.shape()))), self.cells.copy()
        counted[tuple(around)] |= self.inner.ellipsoid_levels(self.grid.centres(around)) <= 1
        return counted

    def _planes(self, k: int) -> Array:
        """The values of this state at which cells end."""
        return self.grid.cell[k, 0] * self.grid.edges_along(k) + self.grid.lowest[k]

    def _shadow(self, plane: list[int]) -> Array:
        held = np.moveaxis(self._counted, plane, range(len(plane)))
        return np.asarray(held.any(axis=tuple(range(len(plane), held.ndim))))

    def _rim(self, ways: Array) -> Array:
        """Where rays from right beside the origin first leave the cells."""
        return self._exits(INSET / 10 * ways / np.abs(ways / self.grid.cell).max(axis=0))

    def _exits(self, starts: Array) -> Array:
        """Where the ray through each start [state, point] first leaves the cells beyond it; or else the start."""
        planes = [self._planes(k) for k in range(len(starts))]
        reach = np.ones(starts.shape[1])
        for rays in np.array_split(np.arange(len(reach)), 1 + len(reach) * sum(self.grid.shape) // 500_000):
            with np.errstate(divide="ignore", invalid="ignore"):
                crossings = np.hstack([own / start[:, None] for own, start in zip(planes, starts[:, rays])])
            crossings = np.sort(np.clip(np.nan_to_num(crossings, nan=1), 1, 1e12), axis=1)
            crossings = np.column_stack([np.ones(len(rays)), crossings, np.full(len(rays), 2e12)])
            between = starts[:, rays, None] * (crossings[:, :-1] + crossings[:, 1:]) / 2
            held = self._bordered[tuple(self.grid.index(self.grid.place(between.reshape(len(starts), -1))))]
            first = (held.reshape(len(rays), -1) | (crossings[:, 1:] == 1)).argmin(axis=1)
            inset = INSET / np.abs(starts[:, rays] / self.grid.cell).max(axis=0)
            reach[rays] = np.maximum(crossings[np.arange(len(rays)), first] - inset, 1)
        return starts * reach


class FinalCells(CellRegion):
    """The cells that keep themselves under a disturbance. Its levels grow along each ray, as an ellipsoid's do."""

    def levels(self, x: Array) -> Array:
        length = np.linalg.norm(x / self.grid.cell, axis=0)
        rim = self._rim(np.where(length > 0, x, self.grid.cell))
        along_the_ray = (length / np.linalg.norm(rim / self.grid.cell, axis=0)) ** 2
        return np.where(super().levels(x) < 1, np.minimum(along_the_ray, 1), np.maximum(along_the_ray, 1 + 1e-6))
