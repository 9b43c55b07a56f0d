"""An estimate of the states that any controller can bring to the target within the bounds, on every path.

It shares no code with the package. Each point of a grid is integrated under each of a few inputs, and its end is
rounded to the nearest point. So the estimate errs by about a cell, in either direction.
"""

import numpy as np

from .disguises import Case

POINTS = {1: 4001, 2: 201, 3: 45}  # along each state
INPUTS = {1: 41, 2: 15, 3: 7}
FAR_ENOUGH = 2.5  # cells that a typical move covers along each state, so that rounding does not swallow it
CORE = 2.5  # cells around the target that count as having arrived
LONGEST, SUBSTEPS = 64, 4  # periods of a short move, and steps of the integrator in a period or in such a move
FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sqrt", "abs")}


class Motion:
    """The case's own text, run by NumPy and by Runge and Kutta's rule."""

    def __init__(self, case: Case) -> None:
        self.case, self.modes = case, 2 if case.parameters else 1
        self.low, self.high = np.array(list(case.box.values()))[:-1].T[:, :, None]
        rights = ", ".join(equation.split(" = ")[1].replace("^", "**") for equation in case.equations)
        self._code = compile(f"[{rights}]", "plants.toml", "eval")

    def right(self, x: np.ndarray, u: np.ndarray | float, mode: np.ndarray | int) -> np.ndarray:
        values = {name: np.array(each)[mode] for name, each in self.case.parameters.items()}
        rows = eval(self._code, FUNCTIONS | values | dict(zip(self.case.box, [*x, u])))  # noqa: S307, our own file
        return np.array(np.broadcast_arrays(*rows))

    def path(self, x: np.ndarray, u: np.ndarray | float, mode: np.ndarray | int, periods: int, substeps: int):
        """The states [state, point] along a move, at each of which the bounds must hold."""
        case = self.case
        if case.dt is None or case.sampling == "euler":
            for _ in range(periods):
                yield (x := self.right(x, u, mode) if case.dt is None else x + case.dt * self.right(x, u, mode))
            return
        h = case.dt * periods / substeps
        for _ in range(substeps):
            k1 = self.right(x, u, mode)
            k2 = self.right(x + h / 2 * k1, u, mode)
            k3 = self.right(x + h / 2 * k2, u, mode)
            yield (x := x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.right(x + h * k3, u, mode)))

    def within(self, x: np.ndarray, slack: float = 0) -> np.ndarray:
        room = slack * (self.high - self.low)
        return ((self.low - room <= x) & (x <= self.high + room)).all(axis=0)


class Estimate:
    """`points` [state, point] are the centres of the cells, and `held` says which of them count in the first mode."""

    def __init__(self, case: Case, rest: np.ndarray) -> None:
        self._motion = motion = Motion(case)
        n = len(motion.low)
        self._shape, self._cell = (POINTS[n],) * n, (motion.high - motion.low) / POINTS[n]
        self.points = motion.low + self._cell * (np.indices(self._shape).reshape(n, -1) + 0.5)
        inputs = [np.r_[np.linspace(*case.box["u"], INPUTS[n]), own] for own in rest[:, -1]]
        with np.errstate(all="ignore"):
            periods = self._periods_of_a_move(inputs[0])
            ends = [np.vstack([self._ends(u, mode, periods) for u in own]) for mode, own in enumerate(inputs)]
        arrived = np.abs((self.points - rest[0, :n, None]) / self._cell).max(axis=0) <= CORE
        in_any_mode = np.r_[_reaching(arrived, ends).all(axis=0), False]
        # A long move would let the first mode stay for longer than it must. Only one period is sure to be in it.
        with np.errstate(all="ignore"):
            first = np.array([self._ends(u, 0, 1, (1,))[0] for u in inputs[0]])
        self.held = in_any_mode[:-1] | in_any_mode[first].any(axis=0)

    def _periods_of_a_move(self, inputs: np.ndarray) -> int:
        sample = self.points[:, ::17]
        moved = [np.abs(list(self._motion.path(sample, u, 0, 1, SUBSTEPS))[-1] - sample) / self._cell for u in inputs]
        typical = np.nanmedian(np.max(moved, axis=0), axis=1).min()
        return int(np.clip(np.ceil(FAR_ENOUGH / typical), 1, LONGEST))

    def _ends(self, u: float, mode: int, periods: int, counts: tuple[int, ...] = (1, 3, 9)) -> np.ndarray:
        """[move, point]: where a short move ends, and two longer ones for where the plant is slow. -1 is outside."""
        x, kept, ends = self.points, np.ones(self.points.shape[1], bool), []
        for count in range(1, counts[-1] + 1):
            for x in self._motion.path(x, u, mode, periods, SUBSTEPS):  # noqa: B020, each step starts from the last
                kept &= self._motion.within(x)
            if count in counts:
                index = np.where(kept, (x - self._motion.low) / self._cell, 0).astype(int)
                ends.append(np.where(kept, np.ravel_multi_index(index, self._shape, mode="clip"), -1))
        return np.array(ends, np.int32)


def _reaching(arrived: np.ndarray, ends: list[np.ndarray]) -> np.ndarray:
    """[mode, point]: whether some move ends at a point that counts in every mode."""
    held = np.tile(arrived, (len(ends), 1))
    while True:
        good, before = np.r_[held.all(axis=0), False], held.sum()
        for own, its_ends in zip(held, ends):
            own[~own] = good[its_ends[:, ~own]].any(axis=0)
        if held.sum() == before:
            return held
