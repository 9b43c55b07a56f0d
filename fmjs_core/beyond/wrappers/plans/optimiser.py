"""A path from a start into an ellipsoid, by CasADi and IPOPT. Nothing that comes from here is trusted.

The path follows the mean of the modes. Each mode has its own input, and what that cannot cancel is penalised. An input
is held for a few periods, up to the next knot. All variables are distances from the target, in their usual sizes.
"""

import threading
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError
from fmjs_core.model.riccati import reference

from ...plant.equations.plant import EquationPlant
from ...plant.plant import Plant
from ...support.budget import count, spend
from ...support.interrupts import interrupts_kept
from .motion import Motion
from .plan import input_slots
from .proof import flow_of

KNOTS = 24  # that hold for the whole span; the first few hold for less
AIM = 0.7  # the gauge at which the path should end
#: The weights beside the plant's own cost, which is near 1 at most: of missing the aim, of a state at its very bound,
#: and of modes that drift apart by their usual size over the horizon.
MISSING, CROWDING, APART = 10.0, 0.1, 30.0
OF_AN_ITERATION, OF_AN_OPERATION, USUAL_ITERATIONS = 2.0, 1.5e-5, 30  # its work
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or else any ipopt.opt in the working folder would change the plans
    "max_iter": 150,
    "tol": 1e-4,
    "mu_init": 1e-2,
    "expect_infeasible_problem": "yes",
}
_ONE_AT_A_TIME = threading.Lock()  # neither CasADi's symbols nor the linear solver within IPOPT can share threads


class Path(NamedTuple):
    """In the user's coordinates."""

    states: Array  # [periods + 1, state]
    inputs: Array  # [period, mode, input]


class Goal(NamedTuple):
    """abs(to_ball (x - centre)) <= 1."""

    centre: Array
    to_ball: Array


def _casadi() -> Any:
    try:
        import casadi
    except ImportError:
        raise SolverError("Planning needs CasADi: pip install casadi. Plans that are kept run without it.") from None
    return casadi


class Optimiser:
    """For one horizon. It is built once, and each solve starts from a straight line, so its answers never vary."""

    def __init__(self, plant: EquationPlant, linear: Plant, goal: Goal, periods: int, fineness: int) -> None:
        self._plant, self._linear, self._goal, self._flow = plant, linear, goal, flow_of(plant)
        self._x_size, self._u_size = np.split(plant.sizes, [plant.states])
        self._holding = plant.holding_input[: input_slots(plant)]
        longest = -(-periods // KNOTS)
        shorter = [hold for hold in 2 ** np.arange(longest.bit_length()) for _ in range(2) if hold < longest]
        self._holds = np.array([*shorter, *[longest] * min(KNOTS, periods)])
        self._ca = _casadi()
        self._motion, self._knot = Motion(plant, self._ca, fineness), cache(self._new_knot)

    def path(self, start: Array, margin: float) -> Path | None:
        """It keeps this share of each range clear, as far as it can. None if none was found within the bounds."""
        with _ONE_AT_A_TIME, interrupts_kept():
            return self._path(start, margin)

    def _path(self, start: Array, margin: float) -> Path | None:
        plant, goal, knots = self._plant, self._goal, len(self._holds)
        first, (low, high) = (start - goal.centre) / self._x_size, self._flow.box[:, : plant.states]
        error = plant.measurement_error
        of_states = (np.array([low + error, high - error]) - goal.centre) / self._x_size
        of_inputs = (np.array([plant.u_min, plant.u_max])[:, None] - self._holding) / self._u_size
        of_inputs += np.minimum(margin, np.abs(of_inputs) / 2) * [[[1]], [[-1]]]
        lowest, highest = np.tile(np.hstack([of_inputs.reshape(2, -1), of_states]), knots)
        line = np.outer(1 - np.cumsum(self._holds) / self._holds.sum(), first)
        guess = np.hstack([np.zeros((knots, self._holding.size)), line]).ravel()
        spend(USUAL_ITERATIONS * self._work)
        solver, equalities = self._solver, np.zeros(knots * plant.states)
        found = solver(
            x0=np.r_[guess, 0],
            p=np.r_[first, margin],
            lbx=np.r_[lowest, 0],
            ubx=np.r_[highest, np.inf],
            lbg=np.r_[equalities, np.full(solver.size1_out("g") - len(equalities), -np.inf)],
            ubg=0,
        )
        count((solver.stats()["iter_count"] - USUAL_ITERATIONS) * self._work)
        if not np.abs(np.array(found["g"])[: len(equalities)]).max() < 1e-3:
            return None
        inputs, states = np.split(np.array(found["x"])[:-1].reshape(knots, -1), [self._holding.size], axis=1)
        return self._by_period(np.vstack([first, states]), inputs)

    @cached_property
    def _work(self) -> float:
        """Of one iteration, whose second derivatives take a pass for each unknown of a knot."""
        operations = sum(self._knot(hold).n_instructions() for hold in self._holds.tolist())
        return OF_AN_ITERATION + OF_AN_OPERATION * operations * (self._plant.states + self._holding.size)

    def _by_period(self, at_knots: Array, inputs: Array) -> Path:
        between = [
            np.array(self._period.mapaccum(hold)(x, np.tile(u[:, None], hold))).T[:-1] if hold > 1 else at_knots[:0]
            for x, u, hold in zip(at_knots, inputs, self._holds.tolist())
        ]
        states = np.vstack([*(np.vstack(each) for each in zip(at_knots, between)), at_knots[-1]])
        held = np.repeat(inputs, self._holds, axis=0).reshape(-1, *self._holding.shape)
        return Path(self._goal.centre + self._x_size * states, self._holding + self._u_size * held)

    @cached_property
    def _solver(self) -> Any:
        ca, n, knots = self._ca, self._plant.states, len(self._holds)
        unknowns, missed = ca.MX.sym("z", self._holding.size + n, knots), ca.MX.sym("missed")
        start, margin = ca.MX.sym("start", n), ca.MX.sym("margin")
        u, x = unknowns[:-n, :], ca.horzcat(start, unknowns[-n:, :])
        gaps, slanted, cost = list[Any](), list[Any](), 0
        for hold in np.unique(self._holds).tolist():
            here = np.flatnonzero(self._holds == hold)
            now, after = (slice(int(here[0]) + k, int(here[-1]) + 1 + k) for k in (0, 1))
            gap, beyond, own = self._knot(hold).map(len(here))(x[:, now], u[:, now], x[:, after], margin)
            gaps, slanted, cost = [*gaps, ca.vec(gap)], [*slanted, ca.vec(beyond)], cost + ca.sum2(own)
        end = self._x_size * x[:, -1]
        cost += ca.bilin(ca.DM(self._cost_to_go), end, end) / self._usual_cost + MISSING * missed
        short_of_the_goal = ca.sumsqr(ca.DM(self._goal.to_ball) @ end) - (AIM + missed) ** 2
        problem = {
            "x": ca.vertcat(ca.vec(unknowns), missed),
            "p": ca.vertcat(start, margin),
            "f": cost,
            "g": ca.vertcat(*gaps, *slanted, short_of_the_goal),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "error_on_fail": False}
        return ca.nlpsol("plan", "ipopt", problem, quiet | {"ipopt": IPOPT})

    def _new_knot(self, hold: int) -> Any:
        """From a knot to the next: the gap in the path, how far that one is beyond slanted bounds, and the cost."""
        ca, plant, flow, horizon = self._ca, self._plant, self._flow, self._holds.sum()
        x, u, following, margin = *self._symbols(), ca.SX.sym("next", plant.states), ca.SX.sym("margin")
        ends = self._ends(x, u, hold)
        mean = sum(ends) / len(ends)
        inputs = [self._u_size * each for each in ca.vertsplit(u, plant.inputs)]
        states = [self._x_size * each for each in (x, following)]
        own = sum(ca.bilin(ca.DM(self._linear.S.mean(axis=0)), each, each) for each in states) / 2
        own += sum(ca.bilin(ca.DM(R), each, each) for R, each in zip(self._linear.R, inputs)) / len(inputs)
        cost = hold * own / self._usual_cost + APART * horizon / hold * sum(ca.sumsqr(each - mean) for each in ends)

        row_sizes = np.abs(flow.rows) @ self._x_size
        room = (flow.limits - flow.rows @ self._goal.centre - np.abs(flow.rows) @ plant.measurement_error) / row_sizes
        beyond = ca.DM(flow.rows * self._x_size / row_sizes[:, None]) @ following - room
        cost += CROWDING * ca.sum1(ca.fmax(1 + beyond / ca.fmin(margin, room / 2), 0) ** 3)
        slanted = np.flatnonzero(np.count_nonzero(flow.rows, axis=1) > 1).tolist()
        limited = [beyond[k] for k in slanted]
        flowing = [states[0], states[0] + flow.flows.astype(float) * (states[1] - states[0])][: 1 + flow.flows.any()]
        for holding, own in zip(self._holding, inputs):
            sides = plant.joint.about(np.r_[self._goal.centre, holding]).half_spaces()
            limited += [ca.dot(row, ca.vertcat(each, own)) - 1 + 2 * margin for row in sides for each in flowing]
        results = [mean - following, ca.vertcat(ca.SX(0, 1), *limited), cost]
        return ca.Function("knot", [x, u, following, margin], results, {"cse": True})

    @cached_property
    def _period(self) -> Any:
        x, u = self._symbols()
        return self._ca.Function("period", [x, u], [sum(self._ends(x, u, 1)) / self._plant.modes])

    def _symbols(self) -> tuple[Any, Any]:
        return self._ca.SX.sym("x", self._plant.states), self._ca.SX.sym("u", self._holding.size)

    def _ends(self, x: Any, u: Any, hold: int) -> list[Any]:
        """Where each mode is after so many periods."""
        inputs = self._ca.vertsplit(u, self._plant.inputs)
        given = [holding + self._u_size * own for holding, own in zip(self._holding, inputs)]
        start = self._goal.centre + self._x_size * x
        ends = [self._motion.moved(start, given[i % len(given)], i, hold) for i in range(self._plant.modes)]
        return [(each - self._goal.centre) / self._x_size for each in ends]

    @cached_property
    def _cost_to_go(self) -> Array:
        return np.asarray(reference(self._linear, self._linear.A[:, 0], self._linear.B[:, 0]).X.mean(axis=0))

    @cached_property
    def _usual_cost(self) -> float:
        """Of the whole horizon at the usual sizes, and of the rest from there."""
        S, R, X = (np.diag(M) for M in (self._linear.S.mean(axis=0), self._linear.R.mean(axis=0), self._cost_to_go))
        return float(self._holds.sum() * (S @ self._x_size**2 + R @ self._u_size**2) + X @ self._x_size**2)
