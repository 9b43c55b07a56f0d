"""The paper's checks, widened: to matched premises, narrowed sectors, uncertain plants and every path.

Like those, they share nothing with the LMI builders.
"""

from dataclasses import dataclass, replace

import numpy as np

from fmjs_core import verifier
from fmjs_core.algorithms.solution import Solution, Terminal
from fmjs_core.arrays import Array, positive_part, quadratic, symmetric
from fmjs_core.checked import growth
from fmjs_core.model.system import JumpSystem
from fmjs_core.verifier import Check, Vertices

from ..models.model import Model
from ..plant.equations.terms import side_by_side


@dataclass(frozen=True)
class Cover(Vertices):
    """Its weights are on each candidate mode's rules in turn, and its means are for every P that the plant allows.

    With a sector, `share` is the weight of each of the sector's corners.
    """

    @staticmethod
    def of(model: Model, controller_rules: int, premises: str, sector: Array | None = None) -> "Cover":
        """With a `sector` [corner, rule], its corners take the place of the rules."""
        T, count = model.rules, len(model.candidate_modes)
        own = _matched(model) if premises == "matched" else Vertices.all_pairs(T, controller_rules)
        of_plant = np.eye(T) if sector is None else sector
        of_controller = of_plant if premises == "matched" else own.corners
        pairs = of_plant.T @ own.weights @ of_controller
        by_candidate = np.einsum("kl,chv->kclhv", np.eye(count), pairs).reshape(count * len(pairs), count * T, -1)
        labels = own.labels
        if count > 1:
            labels = [f"candidate mode {k + 1}, {label}" for k in range(count) for label in labels]
        return Cover(labels, by_candidate, np.tile(own.share, (count, 1)), of_controller)

    def rules(self, system: JumpSystem) -> tuple[Array, Array]:
        assert isinstance(system, Model)
        return side_by_side(system.candidate_modes.A), side_by_side(system.candidate_modes.B)

    def means(self, system: JumpSystem, X: Array, now: Array, multipliers: Array | None) -> Array:
        assert isinstance(system, Model)
        return worst_means(system, X, now, multipliers)

    def pushes(self, model: Model) -> Array:
        """E w for each extreme disturbance, up to its sign: [mode, vertex, extreme, state]."""
        return np.einsum("chv,ihea->icea", self.weights, side_by_side(model.candidate_modes.pushes()))


def _matched(model: Model) -> Vertices:
    """For a controller that blends its rules by the plant's own weights."""
    T = model.rules
    mixes = {f"rule {h + 1}": {(h, h): 1.0} for h in range(T)}
    if np.ptp(model.candidate_modes.B, axis=2).any():
        cross = (T - 1) / (2 * T)
        for h, v in np.argwhere(np.eye(T) == 0):
            mixes[f"rule {h + 1} with {v + 1}"] = {(h, h): 1 / T, (h, v): cross, (v, h): cross}
    weights = np.zeros((len(mixes), T, T))
    for vertex, mix in zip(weights, mixes.values()):
        for pair, weight in mix.items():
            vertex[pair] = weight
    return Vertices(list(mixes), weights, weights.sum(axis=2), np.eye(T))


def terminal_checks(model: Model, cover: Cover, guarantee: str, terminal: Terminal) -> list[Check]:
    finite, definite, *others = verifier.terminal_checks(model, cover, terminal)
    if not others:
        return [finite, definite]
    cost, *bounds = others
    decreases = [cost]
    if guarantee == "every-path":
        fall = verifier.terminal_fall(model, cover, terminal)
        margins = 1 - growth(fall.after, fall.now[:, None]).max(axis=2)
        decreases.append(each_transition("terminal set: invariant on every path", model, cover, margins))
    return [finite, definite, *(covering(each, model, cover, terminal.K, terminal.P) for each in decreases), *bounds]


def region_checks(model: Model, cover: Cover, guarantee: str, solution: Solution, limit: float | None) -> list[Check]:
    checks, gains, P, Psi = verifier.region_checks(model, cover, solution), solution.gains, solution.P, solution.Psi
    well_formed, others = checks[:3], checks[3:]
    if not others:
        return well_formed
    mean, *bounds, cost = others
    decreases = [mean]
    if guarantee == "every-path":
        margins = 1 - growth_of_the_level(model, cover, solution)
        decreases.append(each_transition("region: invariant on every path", model, cover, margins))
    return [
        *well_formed,
        *(covering(each, model, cover, gains, P[:, None]) for each in decreases),
        *bounds,
        covering(cost, model, cover, gains, Psi[:, None]),
        verifier.block_diagonal(Psi, model.states)
        if limit is None
        else Check("cost bound: below the limit", [""], 1 - growth(Psi, P) / limit),
    ]


def growth_of_the_level(model: Model, cover: Cover, solution: Solution) -> Array:
    """[mode, next mode, vertex]: the most that the predicted level can grow in a step."""
    level, _ = verifier.region_falls(model, cover, solution)
    return growth(level.after, level.now[:, None])


def tables_check(solution: Solution, of_the_terminal_set: list[Check], of_the_region: list[Check]) -> Check:
    """That the factors which the online step reads stand for the sets on which these checks were made.

    Its level is abs(level x)^2 + abs(y)^2, for eta = centre x + basis y. The share by which that differs from the true
    level can count twice in a step, and must fit in the margins.
    """
    kernel, terminal, (N, n, _) = solution.kernel, solution.terminal, solution.kernel.level.shape
    to_xi, online = (np.tile(np.eye(solution.P.shape[-1]), (N, 1, 1)) for _ in range(2))
    to_xi[:, n:], online[:, :n, :n] = np.concatenate([kernel.centre, kernel.basis], axis=2), kernel.level
    factors = np.linalg.cholesky(terminal.P / terminal.sigma)

    def gap(true: Array, used: Array) -> Array:
        return np.maximum(growth(true - used, used), growth(used - true, used))

    def margin(checks: list[Check]) -> float:
        return min(check.margins.min(initial=1) for check in checks if check.of_a_level)

    of_region = gap(to_xi.mT @ solution.P @ to_xi, online.mT @ online) / margin(of_the_region)
    of_terminal = gap(terminal.P / terminal.sigma, factors @ factors.mT).max(axis=1) / margin(of_the_terminal_set)
    return Check("the online step's tables fit these sets", [""], 1 - 2 * np.maximum(of_region, of_terminal))


def covering(check: Check, model: Model, cover: Cover, law: Array, M: Array) -> Check:
    """A decrease of xi' M xi, [mode, ellipsoid, xi, xi], with the error in the plant's weights that it tolerates.

    Errors that sum to e add at most e times the longest image under any pair of rules to the next state's length.
    """
    pairs = cover.pairs(model, law).reshape(len(M), -1, 1, model.states, M.shape[-1])
    following = np.tensordot(model.possible, M.sum(axis=1), 1)[:, None, None, : model.states, : model.states]
    longest = np.sqrt(growth(pairs.mT @ following @ pairs, M[:, None]).max())
    pushes = side_by_side(model.candidate_modes.pushes())
    longest += np.sqrt(quadratic(following, pushes).max())
    return replace(check, covers=float(check.margins.min() / 2 / max(longest, 1)))


def each_transition(name: str, model: Model, vertices: Cover, margins: Array) -> Check:
    """A check with margins [mode, next mode, vertex], for the transitions that can happen."""
    cases = vertices.labels
    if model.modes > 1:
        cases = [f"{label}, to mode {j + 1}" for j in range(model.modes) for label in vertices.labels]
    return Check(name, cases, np.where(model.possible[:, :, None], margins, np.inf), of_a_level=True)


def worst_means(model: Model, X: Array, now: Array, multipliers: Array | None) -> Array:
    """[corner, mode, ...]: every mean of X [mode, next mode, ..., vertex, row, column] is below a blend of these.

    Intervals with too many corners get one bound, by duality (docs/proofs.md). A design's `multipliers`
    [mode, 1 + next mode, ...] make it tight; they are in the coordinates that make `now` the identity. They are mere
    hints, since they are repaired here: wrong ones can only make a check fail.
    """
    transitions = model.transitions
    if transitions.corners is not None:
        return np.einsum("icj,ij...->ci...", transitions.corners, X)
    now = np.broadcast_to(now, X[:, 0].shape)[:, None]
    factor = np.linalg.cholesky(now)
    whiten = np.linalg.inv(factor)
    if not np.isfinite(white := symmetric(whiten @ X @ whiten.mT)).all():
        return np.full(X[None, :, 0].shape, np.inf)
    pivot, excess = _hints(model, white, multipliers)
    excess = positive_part(excess)
    excess += positive_part(white - pivot - excess)
    # None of that is trusted. Back in the plant's coordinates, each excess is raised by whatever it still lacks.
    pivot, excess = (symmetric(factor @ each @ factor.mT) for each in (pivot, excess))
    excess += np.maximum(growth(-excess, now), growth(X - pivot - excess, now))[..., None, None] * now
    terms = np.einsum("ij,ij...->i...", transitions.low, X - pivot)
    terms += np.einsum("ij,ij...->i...", transitions.high - transitions.low, excess)
    return (pivot[:, 0] + terms)[None]


def _hints(model: Model, X: Array, given: Array | None) -> tuple[Array, Array]:
    """The given pivot and excesses, if they fit; or else the nominal mean, and none."""
    if given is not None and given.ndim == X.ndim and given.size and np.isfinite(given).all():
        # Controller rules that cannot differ share their multipliers.
        given = np.repeat(given, max(X.shape[-3] // given.shape[-3], 1), axis=-3)
        if given[:, 1:].shape == X.shape:
            return symmetric(given[:, :1]), symmetric(given[:, 1:])
    return np.einsum("ij,ij...->i...", model.P, X)[:, None], np.zeros_like(X)
