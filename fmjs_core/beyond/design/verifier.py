"""The original inequalities, in NumPy and in the plant's own units, with no tolerance.

Nothing here is shared with the LMI builders, the list of vertices included, so that a mistake in one
cannot hide in the other.
"""

from dataclasses import dataclass, replace

import numpy as np

from fmjs_core.algorithms.solution import ROOM
from fmjs_core.arrays import Array, quadratic

from ..model.candidate_modes import side_by_side
from ..model.plant import Plant
from .means import worst_means
from .report import Check


@dataclass(frozen=True)
class Vertices:
    """Weights on the pairs (plant rule, controller rule) whose convex hull holds all that can occur."""

    labels: list[str]
    weights: Array  # [vertex, candidate * plant rule, controller rule]
    share: Array  # the weight of each of the sector's corners, which are the rules unless it is narrowed
    corners: Array  # the controller's weights at which an input can be largest: [corner, controller rule]

    @staticmethod
    def of(plant: Plant, controller_rules: int, premises: str, sector: Array | None = None) -> "Vertices":
        """With a `sector` [corner, rule], its corners take the place of the rules."""
        T = plant.rules
        mixes: dict[str, dict[tuple[int, int], float]]
        if premises == "unmatched":
            mixes = {
                f"rule {h + 1}" + (f", controller rule {v + 1}" if controller_rules > 1 else ""): {(h, v): 1.0}
                for h, v in np.ndindex(T, controller_rules)
            }
        else:
            mixes = {f"rule {h + 1}": {(h, h): 1.0} for h in range(T)}
            if np.ptp(plant.candidate_modes.B, axis=2).any():
                cross = (T - 1) / (2 * T)
                for h, v in np.argwhere(np.eye(T) == 0):
                    mixes[f"rule {h + 1} with {v + 1}"] = {(h, h): 1 / T, (h, v): cross, (v, h): cross}
        weights = np.zeros((len(mixes), T, controller_rules))
        for vertex, mix in zip(weights, mixes.values()):
            for pair, weight in mix.items():
                vertex[pair] = weight
        of_plant = np.eye(T) if sector is None else sector
        of_controller = of_plant if premises == "matched" else np.eye(controller_rules)
        pairs, count = of_plant.T @ weights @ of_controller, len(plant.candidate_modes)
        by_candidate = np.einsum("kl,chv->kclhv", np.eye(count), pairs).reshape(count * len(pairs), count * T, -1)
        labels = [f"candidate mode {k + 1}, " * (count > 1) + mix for k in range(count) for mix in mixes]
        return Vertices(labels, by_candidate, np.tile(weights.sum(axis=2), (count, 1)), of_controller)

    def at_corners(self, law: Array) -> Array:
        """[mode, controller rule, ...] as [mode, corner, ...]."""
        return np.einsum("cv,iv...->ic...", self.corners, law)

    def pushes(self, plant: Plant) -> Array:
        """E w for each extreme disturbance, up to its sign: [mode, vertex, extreme, state]."""
        return np.einsum("chv,ihea->icea", self.weights, side_by_side(plant.candidate_modes.pushes()))

    def step(self, plant: Plant, law: Array) -> tuple[Array, Array]:
        """For u = law (x, ...): the next state and the stage cost's matrix, each [mode, vertex, ...]."""
        state = np.eye(plant.states, law.shape[-1])
        u = np.einsum("chv,ivab->icab", self.weights, law)
        stage = (state.T @ plant.S @ state)[:, None] + u.mT @ plant.R[:, None] @ u
        return np.einsum("chv,ihvab->icab", self.weights, _pairs(plant, law)), stage


def _pairs(plant: Plant, law: Array) -> Array:
    """The next state's matrix for each pair of rules: [mode, candidate * rule, controller rule, state, column]."""
    A, B = side_by_side(plant.candidate_modes.A), side_by_side(plant.candidate_modes.B)
    return (A @ np.eye(plant.states, law.shape[-1]))[:, :, None] + B[:, :, None] @ law[:, None]


def covering(check: Check, plant: Plant, law: Array, M: Array) -> Check:
    """A decrease of xi' M xi, [mode, ellipsoid, xi, xi], with the error in the plant's weights that it tolerates.

    Errors that sum to e add at most e times the longest image under any pair of rules to the next state's length.
    """
    pairs = _pairs(plant, law).reshape(len(M), -1, 1, plant.states, M.shape[-1])
    following = np.tensordot(plant.possible, M.sum(axis=1), 1)[:, None, None, : plant.states, : plant.states]
    longest = np.sqrt(growth(pairs.mT @ following @ pairs, M[:, None]).max())
    pushes = side_by_side(plant.candidate_modes.pushes())
    longest += np.sqrt(quadratic(following, pushes).max())
    return replace(check, covers=float(check.margins.min() / 2 / max(longest, 1)))


def growth(after: Array, before: Array) -> Array:
    """The largest ratio (x' after x) / (x' before x)."""
    inverse = np.linalg.inv(np.linalg.cholesky(before))
    ratio = inverse @ after @ inverse.mT
    return np.linalg.eigvalsh(ratio)[..., -1] if np.isfinite(ratio).all() else np.full(ratio.shape[:-2], np.inf)


def finite(*arrays: Array) -> Check:
    """That no entry of [mode, ...] arrays is NaN or infinite."""
    good = np.all([np.isfinite(M).reshape(len(M), -1).all(axis=1) for M in arrays], axis=0)
    return Check("all numbers finite", [""], np.where(good, np.inf, -1.0))


def definite(name: str, M: Array) -> Check:
    """The smallest eigenvalue of [mode, ...] matrices scaled to a unit diagonal, less any asymmetry."""
    M = np.nan_to_num(M.reshape(len(M), -1, *M.shape[-2:]), posinf=0, neginf=0)
    scale = np.sqrt(np.abs(np.diagonal(M, axis1=2, axis2=3))) + 1e-150
    unit = np.clip(M / scale[..., None] / scale[..., None, :], -2, 2)
    margins = np.linalg.eigvalsh(unit)[..., 0] - 1e-14 - 1e6 * np.abs(unit - unit.mT).max(axis=(2, 3))
    return Check(f"{name} positive definite", [""], margins.min(axis=1))


def bounds(name: str, plant: Plant, law: Array, P: Array) -> list[Check]:
    """The hard constraints over the ellipsoids xi' P xi <= 1, [mode, ellipsoid, xi, xi]."""
    whiten = np.linalg.inv(np.linalg.cholesky(P)).mT
    inputs = np.linalg.norm(law[:, None] @ whiten[:, :, None], axis=-1).max(axis=1)
    states = np.linalg.norm(plant.Phi @ whiten[..., : plant.states, :], axis=-1).max(axis=1)
    return peak_checks(name, plant, inputs, states)


def peak_checks(name: str, plant: Plant, inputs: Array, states: Array) -> list[Check]:
    """Peaks of the inputs [mode, controller rule, input] and states [mode, bound] against their bounds.

    A controller accepts a hair more than the region, so the peaks are taken larger by more than that.
    """
    rules = inputs.shape[1]
    cases = [
        f"input {e + 1}" + (f", controller rule {v + 1}" if rules > 1 else "")
        for v, e in np.ndindex(rules, plant.inputs)
    ]
    margins = np.where(np.isfinite(plant.u_max), 1 - ROOM * inputs / plant.u_max, np.inf)
    return [
        Check(f"{name}: input bound", cases, margins),
        Check(
            f"{name}: state bound", [f"bound {f + 1}" for f in range(len(plant.Phi))], 1 - ROOM * states / plant.x_max
        ),
    ]


def each_transition(name: str, plant: Plant, vertices: Vertices, margins: Array) -> Check:
    """A check with margins [mode, next mode, vertex], for the transitions that can happen."""
    cases = [f"{label}, to mode {j + 1}" for j in range(plant.modes) for label in vertices.labels]
    return Check(name, cases, np.where(plant.possible[:, :, None], margins, np.inf))


def terminal_checks(
    plant: Plant, vertices: Vertices, guarantee: str, K: Array, P: Array, sigma: float, multipliers: Array | None
) -> list[Check]:
    """(25) and the hard constraints on the terminal set; P is [mode, 1 or plant rule, state, state]."""
    checks = [finite(K, P), definite("terminal set: P", P * sigma)]
    if not all(check.ok for check in checks):
        return checks
    Pi, stage = vertices.step(plant, K)
    now = P if P.shape[1] == 1 else np.einsum("ch,ihab->icab", vertices.share, P)
    Pi, stage, now = Pi[:, None], stage[:, None], now[:, None]
    after = Pi[:, None].mT @ P[None, :, :, None] @ Pi[:, None]  # [mode, next mode, next rule, vertex]
    worst = growth(worst_means(plant, after, now, multipliers) + stage, now).max(axis=(0, 2))
    decreases = [Check("terminal set: cost decrease (eq:3-18)", vertices.labels, 1 - worst, of_cost=True)]
    if guarantee == "every-path":
        worst = growth(after, now[:, None]).max(axis=2)
        decreases.append(each_transition("terminal set: invariant on every path", plant, vertices, 1 - worst))
    checks += [covering(check, plant, K, P) for check in decreases]
    return checks + bounds("terminal set", plant, vertices.at_corners(K), P / sigma)


def region_checks(
    plant: Plant,
    vertices: Vertices,
    guarantee: str,
    law: Array,
    A_eta: Array,
    P: Array,
    Psi: Array,
    limit: float | None,
    region_multipliers: Array | None,
    cost_multipliers: Array | None,
) -> list[Check]:
    """(33) to (35) and (51), with one matrix of prediction dynamics per transition and vertex."""
    checks = [finite(law, A_eta), definite("region: P", P), definite("cost bound: Psi", Psi)]
    if not all(check.ok for check in checks):
        return checks
    n = plant.states
    top, stage = vertices.step(plant, law)
    Xi = np.zeros((*A_eta.shape[:3], *P.shape[1:]))
    Xi[..., :n, :], Xi[..., n:, n:] = top[:, None], A_eta
    level, cost = (Xi.mT @ M[None, :, None] @ Xi for M in (P, Psi))
    margins = 1 - growth(worst_means(plant, level, P[:, None], region_multipliers), P[:, None]).max(axis=0)
    decreases = [Check("region: mean decrease (eq:4-3)", vertices.labels, margins)]
    if guarantee == "every-path":
        margins = 1 - growth(level, P[:, None, None])
        decreases.append(each_transition("region: invariant on every path", plant, vertices, margins))
    checks += [covering(check, plant, law, P[:, None]) for check in decreases]
    checks += bounds("region", plant, vertices.at_corners(law), P[:, None])
    margins = 1 - growth(worst_means(plant, cost, Psi[:, None], cost_multipliers) + stage, Psi[:, None]).max(axis=0)
    cost_decrease = Check("cost bound: decrease (eq:4-28)", vertices.labels, margins, of_cost=True)
    checks.append(covering(cost_decrease, plant, law, Psi[:, None]))
    if limit is None:  # the switch to the terminal gain keeps the bound only if eta = 0 minimises it
        coupled = Psi[:, :n, n:].any(axis=(1, 2))
        return [*checks, Check("cost bound: Psi block diagonal", [""], np.where(coupled, -1.0, np.inf))]
    return [*checks, Check("cost bound: below the limit", [""], 1 - growth(Psi, P) / limit)]
