"""The original inequalities, in NumPy and in the plant's own units, with no tolerance.

Nothing here is shared with the LMI builders, the list of vertices included, so that a mistake in one cannot hide in the
other. Conditions are named by the labels in the paper's LaTeX source.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .algorithms.solution import ROOM, Solution, Terminal
from .arrays import Array
from .checked import growth, largest_eigenvalue, shape_of
from .errors import SolverError
from .model.system import JumpSystem, under_gains


@dataclass(frozen=True)
class Condition:
    """One inequality. It holds if its margin, which is relative, is positive. Modes count from 0."""

    name: str
    mode: int
    rule: str
    margin: float

    @property
    def ok(self) -> bool:
        return self.margin > 0


@dataclass(frozen=True)
class Check:
    """One kind of inequality, for all modes and cases. It holds if every margin is above 0.

    Attributes
    ----------
    name : str
        For the reader alone. No code decides anything by it.
    cases : list of str
    margins : ndarray, shape (modes, cases)
        An infinite one marks a case that cannot occur.
    """

    name: str
    cases: list[str]
    margins: Array  # [mode, case]
    covers: float = np.inf  # it still holds if the plant's weights are off by this much in all
    of_cost: bool = False  # whether it is the decrease of a cost bound
    of_a_level: bool = False  # whether its margin is room for a state to be a little further out than its set
    sampled: bool = False  # whether it was only tried at some states, and so proves nothing
    of_the_gains: bool = False  # whether it is about u = K x alone, with no perturbation
    label: str = ""  # of its equation in the paper's LaTeX source

    @staticmethod
    def of_a_fact(name: str, holds: bool, case: str = "") -> "Check":
        """Of something that is true or false, and has no margin."""
        return Check(name, [case], np.array([1.0 if holds else -1.0]))

    @property
    def ok(self) -> bool:
        return bool((self.margins > 0).all())

    def conditions(self) -> list[Condition]:
        margins = np.where(np.isnan(self.margins), -np.inf, self.margins).reshape(len(self.margins), -1)
        name = f"{self.name} ({self.label})" if self.label else self.name
        return [
            Condition(name, mode, self.cases[case], float(margin))
            for (mode, case), margin in np.ndenumerate(margins)
            if margin < np.inf
        ]


@dataclass(frozen=True)
class Vertices:
    """Weights on the pairs (plant rule, controller rule) whose convex hull holds all that can occur."""

    labels: list[str]
    weights: Array  # [vertex, plant rule, controller rule]
    share: Array  # the weight of each rule's P: [vertex, plant rule]
    corners: Array  # the controller's weights at which an input can be largest: [corner, controller rule]

    @staticmethod
    def all_pairs(rules: int, controller_rules: int) -> "Vertices":
        pairs = list(np.ndindex(rules, controller_rules))
        labels = [_under_rule(f"rule {h + 1}", v, controller_rules) for h, v in pairs]
        weights = np.eye(len(pairs)).reshape(-1, rules, controller_rules)
        return Vertices(labels, weights, weights.sum(axis=2), np.eye(controller_rules))

    def rules(self, system: JumpSystem) -> tuple[Array, Array]:
        """The A and B [mode, plant rule] that the weights are on."""
        return system.A, system.B

    def means(self, system: JumpSystem, X: Array, now: Array, multipliers: Array | None) -> Array:
        """sum_j p_ij X_ij for X [mode, next mode, ...], as a stack of one. All of such a stack are checked."""
        return np.einsum("ij,ij...->i...", system.P, X)[None]

    def pairs(self, system: JumpSystem, gains: Array) -> Array:
        """The next state's matrix for u = gains (x, ...): [mode, plant rule, controller rule, state, column]."""
        A, B = self.rules(system)
        return (A @ np.eye(system.states, gains.shape[-1]))[:, :, None] + B[:, :, None] @ gains[:, None]

    def step(self, system: JumpSystem, gains: Array) -> tuple[Array, Array]:
        """That matrix at each vertex, and the stage cost's: each [mode, vertex, ...]."""
        state = np.eye(system.states, gains.shape[-1])
        u = np.einsum("chv,ivab->icab", self.weights, gains)
        stage = (state.T @ system.S @ state)[:, None] + u.mT @ system.R[:, None] @ u
        return np.einsum("chv,ihvab->icab", self.weights, self.pairs(system, gains)), stage

    def at_corners(self, gains: Array) -> Array:
        """[mode, controller rule, ...] as [mode, corner, ...]."""
        return np.einsum("cv,iv...->ic...", self.corners, gains)


@dataclass(frozen=True)
class Fall:
    """A quadratic form before and after one step."""

    now: Array  # [mode, ..., vertex or 1, row, column]
    after: Array  # [mode, next mode, ..., vertex, row, column]
    stage: Array | float  # what it must fall by
    multipliers: Array | None

    def check(self, name: str, system: JumpSystem, vertices: Vertices, **fields: Any) -> Check:
        """That it falls in expectation. The `fields` are those of a `Check`."""
        ratio = growth(vertices.means(system, self.after, self.now, self.multipliers) + self.stage, self.now)
        worst = ratio.max(axis=(0, *range(2, ratio.ndim - 1)))
        return Check(name, vertices.labels, 1 - worst, **fields)


def require(checks: list[Check]) -> None:
    """Raise unless all hold. A solver's "optimal" is no proof."""
    if broken := [each for check in checks if not check.ok for each in check.conditions()]:
        worst = min(broken, key=lambda each: each.margin)
        raise SolverError(f"The solution fails '{worst.name}' in mode {worst.mode + 1} by {-worst.margin:.2g}.")


def terminal_checks(system: JumpSystem, vertices: Vertices, terminal: Terminal) -> list[Check]:
    """What Lemmas 1 and 2 claim: (25), and the hard constraints (4) and (5) on the terminal set."""
    K, P, sigma = terminal.K, terminal.P, terminal.sigma
    well_formed = [finite(K, P), definite("terminal set: P", P * sigma)]
    if not all(check.ok for check in well_formed):
        return well_formed
    cost = terminal_fall(system, vertices, terminal)
    return [
        *well_formed,
        cost.check(
            "terminal set: cost decrease", system, vertices, label="eq:3-18", of_cost=True, of_the_gains=True
        ),  # (25)
        *bounds("terminal set", system, vertices.at_corners(K), P / sigma),
    ]


def region_checks(system: JumpSystem, vertices: Vertices, solution: Solution) -> list[Check]:
    """What Lemmas 3 and 5 claim, with one matrix of prediction dynamics per transition and vertex."""
    gains, P, Psi = solution.gains, solution.P, solution.Psi
    well_formed = [finite(gains, solution.A_eta), definite("region: P", P), definite("cost bound: Psi", Psi)]
    if not all(check.ok for check in well_formed):
        return well_formed
    level, cost = region_falls(system, vertices, solution)
    return [
        *well_formed,
        level.check("region: mean decrease", system, vertices, label="eq:4-3"),  # (33)
        *bounds("region", system, vertices.at_corners(gains), P[:, None]),  # (34) and (35)
        cost.check("cost bound: decrease", system, vertices, label="eq:4-28", of_cost=True),  # (51)
    ]


def block_diagonal(Psi: Array, states: int) -> Check:
    """Algorithm 2's switch to the terminal gain keeps the cost bound only if eta = 0 minimises it."""
    coupled = Psi[:, :states, states:].any(axis=(1, 2))
    return Check("cost bound: Psi block diagonal", [""], np.where(coupled, -1.0, np.inf))


def terminal_fall(system: JumpSystem, vertices: Vertices, terminal: Terminal) -> Fall:
    """Of x' P x, for each rule of the next state."""
    P, (Pi, stage) = terminal.P, vertices.step(system, terminal.K)
    now = P if P.shape[1] == 1 else np.einsum("ch,ihab->icab", vertices.share, P)
    Pi = Pi[:, None, None]
    after = Pi.mT @ P[None, :, :, None] @ Pi  # [mode, next mode, next rule, vertex]
    return Fall(now[:, None], after, stage[:, None], terminal.multipliers)


def region_falls(system: JumpSystem, vertices: Vertices, solution: Solution) -> tuple[Fall, Fall]:
    """Of xi' P xi, and of xi' Psi xi."""
    n, P, Psi = system.states, solution.P, solution.Psi
    next_state, stage = vertices.step(system, solution.gains)
    Xi = np.zeros((*solution.A_eta.shape[:3], *P.shape[1:]))  # (31)
    Xi[..., :n, :], Xi[..., n:, n:] = next_state[:, None], solution.A_eta
    return (
        Fall(P[:, None], Xi.mT @ P[None, :, None] @ Xi, 0.0, solution.region_multipliers),
        Fall(Psi[:, None], Xi.mT @ Psi[None, :, None] @ Xi, stage, solution.cost_multipliers),
    )


def bounds(name: str, system: JumpSystem, gains: Array, P: Array) -> list[Check]:
    """The hard constraints over the ellipsoids xi' P xi <= 1, [mode, ellipsoid, xi, xi]."""
    whiten = shape_of(P)
    inputs = np.linalg.norm(gains[:, None] @ whiten[:, :, None], axis=-1).max(axis=1)
    states = np.linalg.norm(system.Phi @ whiten[..., : system.states, :], axis=-1).max(axis=1)
    joint = np.linalg.norm(under_gains(system.joint_rows, gains)[:, None] @ whiten[:, :, None], axis=-1)
    peaks = peak_checks(name, system, inputs / system.u_bounds[:, None], states / system.x_bound)
    return [*peaks, *joint_checks(name, joint.max(axis=(1, 2)))]


def joint_checks(name: str, ratios: Array) -> list[Check]:
    """From the peak ratios [mode, bound] to the bounds that join states and inputs, if there are any."""
    cases = [f"joint bound {f + 1}" for f in range(ratios.shape[1])]
    return [Check(f"{name}: joint bound", cases, 1 - ROOM * ratios, of_a_level=True)] if cases else []


def peak_checks(name: str, system: JumpSystem, inputs: Array, states: Array) -> list[Check]:
    """From the peak ratios to their bounds, of the inputs [mode, controller rule, input] and the states [mode, bound].

    A controller accepts a hair more than the region, so the peaks are taken larger by more than that.
    """
    rules = inputs.shape[1]
    cases = [_under_rule(f"input {e + 1}", v, rules) for v, e in np.ndindex(rules, system.inputs)]
    return [
        Check(
            f"{name}: input bound",
            cases,
            np.where(np.isfinite(system.u_bound), 1 - ROOM * inputs, np.inf),
            of_a_level=True,
        ),
        Check(
            f"{name}: state bound",
            [f"bound {f + 1}" for f in range(len(system.Phi))],
            1 - ROOM * states,
            of_a_level=True,
        ),
    ]


def finite(*arrays: Array) -> Check:
    """That no entry of [mode, ...] arrays is NaN or infinite."""
    good = np.all([np.isfinite(M).reshape(len(M), -1).all(axis=1) for M in arrays], axis=0)
    return Check("all numbers finite", [""], np.where(good, np.inf, -1.0))


def definite(name: str, M: Array) -> Check:
    """The smallest eigenvalue of [mode, ...] matrices scaled to a unit diagonal, less any asymmetry."""
    M = np.nan_to_num(M.reshape(len(M), -1, *M.shape[-2:]), posinf=0, neginf=0)
    scale = np.sqrt(np.abs(np.diagonal(M, axis1=2, axis2=3))) + 1e-150
    unit = np.clip(M / scale[..., None] / scale[..., None, :], -2, 2)
    margins = -largest_eigenvalue(-unit) - 1e-14 - 1e6 * np.abs(unit - unit.mT).max(axis=(2, 3))
    return Check(f"{name} positive definite", [""], margins.min(axis=1))


def _under_rule(case: str, v: int, controller_rules: int) -> str:
    return f"{case}, controller rule {v + 1}" if controller_rules > 1 else case
