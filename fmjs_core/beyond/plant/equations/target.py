"""The equilibrium of each mode: the values that the user set, and the rest solved for within the bounds."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.evaluation import Formulas
from ...formulas.listed import named
from ...support.checks import unknown
from ...support.patience import for_at_most, may_give_up
from .bounds import Bounds
from .system import System

STARTS = 24  # of the search in each mode
AT_REST = 1e-12  # the most that the equations may give at an equilibrium, as a share of their usual size
ALIKE = 1e-5  # solutions that differ by less, as a share of the variables' ranges, are one
LISTED = 4
ROOM = 0.1  # of an input's range, in a target that is offered
UNDEFINED = 1e6  # what the equations count as giving where they have no value


def equilibria(system: System, bounds: Bounds, target: Any) -> Array:
    """[mode, variable]. Each disturbance is at the middle of its range."""
    wanted = dict.fromkeys(system.state_names, 0) if target is None else named("target", target)
    for name in wanted.keys() - {*system.state_names, *system.input_names}:
        raise PlantError(f"target: {unknown('state or input', name, [*system.state_names, *system.input_names])}")
    box, solved, points = bounds.box(), dict[Any, Array](), []
    for mode in range(system.modes):
        given = np.full(len(system.names), np.nan)
        given[system.states + system.inputs :] = box[:, system.states + system.inputs :].mean(axis=0)
        for name, value in wanted.items():
            given[system.names.index(name)] = system.constant(f"target[{name!r}]", value, mode)
        if (key := (tuple(system.changes[mode]), given.tobytes())) not in solved:
            search = _Search(system, bounds, mode, given, target is None)
            solved[key] = search.only_one()
        points.append(solved[key])
    # What differs between the modes by rounding alone is made the same. The proof allows for what that leaves.
    return np.where(np.ptp(points, axis=0) <= 1e-13 * np.abs(points).max(axis=0), points[0], points)


def describe(names: list[str], point: Array) -> str:
    return ", ".join(f"{name} = {value + 0.0:.6g}" for name, value in zip(names, point))


def on_rounded_values(system: System, points: Array, target: Any) -> list[str]:
    """A note on each value of the target that its equilibrium has only to the digits given."""
    notes = {}
    for name, value in named("target", target).items():
        for mode, point in enumerate(points):
            given = system.constant(f"target[{name!r}]", value, mode)
            if name in system.names and abs((found := point[system.names.index(name)]) - given) > 1e-12 * abs(given):
                notes[name] = (
                    f"The target {name} = {given:g} is taken as rounded, since the plant rests at {found:.9g}."
                )
    return list(notes.values())


def _half_a_digit(value: float) -> float:
    """Of the last one, in a number such as 0.878. One with no decimals, or with fewer than two digits, is exact."""
    _, digits, exponent = Decimal(repr(value)).normalize().as_tuple()
    return 0.5 * 10.0**exponent if isinstance(exponent, int) and exponent < 0 and 2 <= len(digits) <= 10 else 0.0


class _Found(NamedTuple):
    point: Array
    loose: Array  # [variable]: whether it can move along with others, and leave the plant at rest


class _Search:
    """Least squares from seeded starts. It can miss an equilibrium, but what it returns is one."""

    def __init__(self, system: System, bounds: Bounds, mode: int, given: Array, by_default: bool) -> None:
        self._system, self._bounds, self._given, self._by_default = system, bounds, given, by_default
        self._mode = mode
        self._where = f" in mode {mode} (counted from 0)" if system.modes > 1 else ""
        self._changes, self._free, self._box = Formulas(system.changes[mode]), np.isnan(given), bounds.box()
        low, high = self._box
        self._centre = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
        self._size = np.where(np.isfinite(high - low), high - low, np.fmax(np.abs(self._centre), 1))
        sizes = np.ma.masked_invalid(np.abs(self._changes(self._spread(64))))
        usual = np.ma.median(sizes, axis=1).filled(0)
        self._usual = np.where(usual > 0, usual, 1)

    def only_one(self) -> Array:
        self._check_room(self._given)
        idle = np.nan_to_num(self._given)  # where the states are all given and need no input, they get none
        if not self._free[: self._system.states].any() and self._rests(idle) and self._has_room(idle):
            return idle
        found = self._distinct(self._box)
        inside = [each for each in found if self._has_room(each.point)]
        if len(inside) == 1 and not inside[0].loose.any():
            return inside[0].point
        if inside:
            loose = np.any([each.loose for each in inside], axis=0)
            differing = loose | (np.ptp([each.point for each in inside], axis=0) > ALIKE * self._size)
            raise PlantError(
                f"The target leaves {'endlessly many' if loose.any() else len(inside)} equilibria within the bounds"
                f"{self._where}: {self._listed(inside)}. Choose one in target, or by tighter bounds. They differ in "
                f"{', '.join(np.array(self._system.names)[differing])}."
            )
        if not found and (agreeing := self._to_the_digits_given()) is not None:
            return agreeing
        with for_at_most(0.5):  # only the message depends on this
            found = found or self._distinct(np.full_like(self._box, np.inf) * [[-1], [1]])
        raise self._none(found)

    def _to_the_digits_given(self) -> Array | None:
        """A steady state is printed rounded, and then is none. This is one that rounds to it, if there is one.

        As few values move as can: first each alone, and then all together.
        """
        given, free, n = self._given, self._free, self._system.states + self._system.inputs
        slack = np.array([_half_a_digit(value) if k < n else 0 for k, value in enumerate(given.tolist())])
        rounded = np.flatnonzero(slack).tolist()
        each_alone = [[k] for k in rounded]
        try:
            for moving in [*each_alone, rounded] if len(rounded) > 1 else each_alone:
                box, self._free = self._box.copy(), free | np.isin(np.arange(len(free)), moving)
                box[:, moving] = np.clip(given[moving] + slack[moving] * [[-1], [1]], *self._box[:, moving])
                for start in self._spread(STARTS // 4).T:
                    solved = self._solved(np.where(free, start, given), box)
                    if solved and self._has_room(solved.point):
                        return solved.point
        finally:
            self._free = free
        return None

    def _none(self, outside: list[_Found]) -> PlantError:
        asked = describe(np.array(self._system.names)[~self._free].tolist(), self._given[~self._free])
        default = " That is the default target; give another with target." if self._by_default else ""
        found = f"It rests at {self._listed(outside)}, which is not strictly within them."
        with for_at_most(0.5):
            if outside and (other := self._nearest_with_room(outside[0].point)) is not None:
                found += (
                    f" The nearest target that leaves each input some room is {describe(self._system.names, other)}."
                )
        return PlantError(
            f"No equilibrium with {asked or 'any values'} was found within the bounds{self._where}.{default} "
            + (found if outside else "None was found beyond them either. Set fewer values, or other ones.")
        )

    def _nearest_with_room(self, point: Array) -> Array | None:
        """The equilibrium nearest to this one, of those whose inputs are its own but a little inside their bounds."""
        n, (low, high) = self._system.states, self._box
        given = np.clip(point, low + ROOM * self._size, high - ROOM * self._size)
        given[:n] = np.nan
        search = _Search(self._system, self._bounds, self._mode, given, False)
        found = [each.point for each in search._distinct(self._box) if self._has_room(each.point)]
        return min(found, key=lambda each: np.abs((each - point) / self._size).max(), default=None)

    def _listed(self, found: list[_Found]) -> str:
        points = sorted(each.point.tolist() for each in found)[:LISTED]
        return "; ".join(describe(self._system.names, np.array(point)) for point in points)

    def _check_room(self, given: Array) -> None:
        for name, value, (low, high) in zip(self._system.names, given, self._box.T):
            if value <= low or value >= high:
                default = (
                    " The default target has all states at 0; give another with target." if self._by_default else ""
                )
                raise PlantError(
                    f"The target {name} = {value:g} must lie strictly within its bounds, {low:g} to {high:g}, since a "
                    f"controller needs room on both sides.{default}"
                )

    def _has_room(self, point: Array) -> bool:
        about, room = self._bounds.about(point), 1e-9 * np.abs(self._bounds.rows) @ self._size
        return bool(((about.low < -room) & (about.high > room)).all())

    def _spread(self, count: int) -> Array:
        """[variable, point] within the box. Where that has no end, over several orders of magnitude."""
        rng, (low, high) = np.random.default_rng(0), self._box
        share = rng.permuted(np.tile((np.arange(count) + 0.5) / count, (len(low), 1)), axis=1).T
        far = 10 ** rng.uniform(-1, 2, share.shape)
        ways = np.where(np.isfinite(low), 1, np.where(np.isfinite(high), -1, 2 * share - 1))
        return np.transpose(self._centre + self._size * np.where(np.isfinite(high - low), share, ways * far))

    def _residual(self, point: Array) -> Array:
        may_give_up()
        return np.nan_to_num(np.array(self._changes.at(point.tolist())) / self._usual, nan=UNDEFINED).clip(-1e30, 1e30)

    def _rests(self, point: Array) -> bool:
        return bool(np.abs(self._residual(point)).max() <= AT_REST)

    def _distinct(self, box: Array) -> list[_Found]:
        found: list[_Found] = []
        is_affine = not self._free[list(self._system.nonlinear_variables)].any()
        for start in self._spread(STARTS).T if self._free.any() else [self._given]:
            solved = self._solved(np.where(self._free, start, self._given), box)
            if solved and all((np.abs(solved.point - each.point) > ALIKE * self._size).any() for each in found):
                found.append(solved)
            are_endless = any(each.loose.any() for each in found)
            if len(found) >= LISTED if are_endless else found and is_affine:
                break
        return found

    def _solved(self, point: Array, box: Array) -> _Found | None:
        free, size, loose = self._free, self._size[self._free], np.zeros(len(point), bool)

        def at(scaled: Array) -> Array:
            moved = point.copy()
            moved[free] = scaled * size
            return moved

        if (self._residual(point) == UNDEFINED).any():  # there is no slope to follow
            return None
        if free.any():
            with np.errstate(all="ignore"):
                tight = {"xtol": 1e-15, "ftol": 1e-10, "gtol": None, "max_nfev": 60}
                try:
                    fit = least_squares(
                        lambda scaled: self._residual(at(scaled)),
                        point[free] / size,
                        bounds=box[:, free] / size,
                        **tight,
                    )
                except ValueError:  # its steps became NaN, where no free variable changes anything
                    return None
            point = self._rounded(at(fit.x))
            _, strengths, ways = np.linalg.svd(fit.jac)
            flat = len(strengths) < len(ways) or strengths[-1] <= 1e-7 * strengths[0]
            loose[free] = flat & (np.abs(ways[-1]) > 1e-3)
        return _Found(point, loose) if self._rests(point) else None

    def _rounded(self, point: Array) -> Array:
        """With 0 in place of 1e-17, and 0.1 in place of 0.09999999999999999, if the plant rests as well there."""
        tidy = np.array([float(f"{value:.10g}") for value in point])
        tidy[np.abs(point) < 1e-10 * self._size] = 0
        for k in np.flatnonzero(self._free):
            changed = np.where(np.arange(len(point)) == k, tidy, point)
            if np.abs(self._residual(changed)).max() <= max(np.abs(self._residual(point)).max(), 1e-15):
                point = changed
        return point
