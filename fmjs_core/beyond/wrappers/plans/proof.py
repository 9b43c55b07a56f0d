"""The proof of a plan. It uses nothing of the optimiser.

Validated integration gives each period's affine map and error, on the plan's own boxes. A zonotope of the distances
from the path is carried through those maps, with the hull over the modes at each period. If it stays within those boxes
and the bounds, and ends in the inner region, the plan holds on every sequence of modes. docs/proofs.md has the steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.verifier import Check

from ...models.stiff_flow import enclose_stiff
from ...models.validated_flow import SLIP, enclose
from ...plant.equations.flow import Flow
from ...plant.equations.plant import EquationPlant
from ...proof.certificate import Certificate
from .plan import Plan

UP = 1 + 1e-12  # covers the rounding of a sum over all generators
#: A tube may be this many times as wide as its runs need, plus twice this share of the usual sizes. That share is for
#: a simulator's error.
LOOSEST, SPARE = 1.25, 1e-6
MOST_GENERATORS = 48  # for each state; the smaller half is then put in a box


class Maps(NamedTuple):
    """From path[k] + d under inputs[k, i] + v, the next state is within `error` of centre + A d + B v."""

    centre: Array  # [period, mode, state]
    A: Array
    B: Array
    error: Array
    bend: Array  # [period, half-space]: see `PeriodMap`
    speed: Array  # [period, mode, state], likewise


class Zonotope(NamedTuple):
    """centre + generators w, for all abs(w) <= 1."""

    centre: Array
    generators: Array

    def reach(self, rows: Array) -> Array:
        """A bound on abs(row z), for rows [..., state]."""
        return np.asarray(UP * (np.abs(rows @ self.centre) + np.abs(rows @ self.generators).sum(axis=-1)))


class Carried(NamedTuple):
    """Where the runs of a plan can be."""

    sets: list[Zonotope]  # of the true state less the path, at each sample
    tube: Array  # [sample, state]: of the measurement less the path
    input_tube: Array  # [period, mode, input]


def flow_of(plant: EquationPlant) -> Flow:
    return plant.derivation.unshifted(plant.exact)


def spares_of(plant: EquationPlant) -> list[Array]:
    """Of a tube's states, and of its inputs."""
    sizes = np.array(flow_of(plant).rules.bounds.units()[: plant.states + plant.inputs])
    return np.split(SPARE * sizes, [plant.states])


def maps_of(plant: EquationPlant, plan: Plan) -> Maps:
    """They hold within the plan's own tubes."""
    n = plant.states

    def boxes(of_states: Array, of_inputs: Array) -> Array:
        each = [of_states[:-1, None], of_inputs]
        return np.dstack([np.broadcast_to(M, (plan.periods, plant.modes, M.shape[2])) for M in each]).T

    centres, radii = boxes(plan.path, plan.inputs), np.abs(boxes(plan.tube, plan.input_tube))
    enclosure = enclose_stiff if plan.exact_linear else enclose
    (centre, slope, error), bend, speed = enclosure(flow_of(plant), centres, radii, plan.substeps)
    slope = slope.transpose(3, 2, 0, 1)
    return Maps(centre.T, slope[..., :n], slope[..., n:], error.T, bend.max(axis=1).T, speed.T)


@np.errstate(all="ignore")
def carried(plant: EquationPlant, plan: Plan, maps: Maps) -> Carried:
    """It is true as far as the runs stay within the tubes on which the `maps` hold."""
    n, noise = plant.states, plant.measurement_error
    sizes = np.array(flow_of(plant).rules.bounds.units()[:n])
    by_the_gain = maps.B @ plan.gains
    loops, of_the_noise = maps.A + by_the_gain, (by_the_gain * noise)[..., noise > 0]
    offsets = maps.centre - plan.path[1:, None]
    # The controller's own arithmetic errs by the first of these, and ours by the second.
    slips = SLIP * (np.abs(plan.inputs) + np.einsum("kiab,kb->kia", np.abs(plan.gains), np.abs(plan.tube[:-1])))
    steepest = np.abs(maps.A) + np.abs(maps.B) @ np.abs(plan.gains)
    rounding = SLIP * (np.einsum("kiab,kb->kia", steepest, np.abs(plan.tube[:-1])) + np.abs(offsets))
    errors = maps.error + rounding + (np.abs(maps.B) @ slips[..., None])[..., 0]

    sets = [Zonotope(np.zeros(n), np.diag(UP * (plan.within + noise)))]
    for k in range(plan.periods):
        centre, generators = sets[-1]
        images = np.concatenate([loops[k] @ generators, of_the_noise[k]], axis=2)
        sets.append(_reduced(_hull(offsets[k] + loops[k] @ centre, images, errors[k], sizes), sizes))
    tube = np.array([each.reach(np.eye(n)) for each in sets]) + noise
    by_the_state = np.array([each.reach(gains) for each, gains in zip(sets, plan.gains)])
    return Carried(sets, UP * tube, UP * (by_the_state + np.abs(plan.gains) @ noise + 2 * slips))


def _hull(centres: Array, generators: Array, errors: Array, sizes: Array) -> Zonotope:
    """Of each mode's zonotope and box. What sets their centres apart gets generators along its own directions."""
    if len(centres) == 1:
        return Zonotope(centres[0], np.hstack([generators[0], np.diag(UP * errors[0])]))
    centre, shared = centres.mean(axis=0), generators.mean(axis=0)
    apart = centres - centre
    ways = np.linalg.svd(np.nan_to_num(apart / sizes, posinf=0, neginf=0), full_matrices=False)[2][: len(centres) - 1]
    along = (apart / sizes) @ ways.T  # any ways and any amounts along them would be as sound
    left = np.abs(apart - along @ (ways * sizes)) + SLIP * (np.abs(apart) + np.abs(along) @ np.abs(ways * sizes))
    box = UP * (errors + left + np.abs(generators - shared).sum(axis=2)).max(axis=0)
    return Zonotope(centre, np.hstack([shared, (ways * sizes).T * np.abs(along).max(axis=0), np.diag(box)]))


def _reduced(whole: Zonotope, sizes: Array) -> Zonotope:
    """The generators that a box holds most closely give way to one (Girard, 2005)."""
    if (count := whole.generators.shape[1]) <= MOST_GENERATORS * len(sizes):
        return whole
    scaled = np.abs(whole.generators) / sizes[:, None]
    boxed, kept = np.split(np.argsort(scaled.sum(axis=0) - scaled.max(axis=0), kind="stable"), [count // 2])
    box = np.diag(UP * np.abs(whole.generators[:, boxed]).sum(axis=1))
    return Zonotope(whole.centre, np.hstack([whole.generators[:, kept], box]))


def is_in_the_region(inner: Certificate, plant: EquationPlant, point: Array, around: Zonotope) -> bool:
    """Whether every measurement of these states is, in every mode."""
    centre = point + around.centre
    generators = np.hstack([around.generators, np.diag(UP * plant.measurement_error + SLIP * np.abs(centre))])
    return all(inner.region(i).holds(centre, generators) for i in range(plant.readings))


class Margins(NamedTuple):
    """Each holds if it is above 0."""

    tube: float
    snug: float  # no bound rests on it, but a controller notices a stray run only by its tube
    inputs: float
    states: float
    between: float
    end: float

    def failed_beyond_the_tube(self) -> list[str]:
        """The names of those that fail, and that a better guess at the tube would not mend."""
        return [NAMES[field] for field in ("inputs", "states", "between", "end") if not getattr(self, field) > 0]


#: Of the checks, by the field of the `Margins`.
NAMES = {
    "tube": "the runs of the plan stay in its tube",
    "snug": "the tube fits them closely",
    "inputs": "the inputs of the plan keep their bounds",
    "states": "the tube keeps the state bounds at the samples",
    "between": "the tube keeps them between the samples",
    "end": "the tube ends in the inner region",
}


@np.errstate(all="ignore")
def margins_of(inner: Certificate, plant: EquationPlant, plan: Plan, maps: Maps, runs: Carried) -> Margins:
    """NaN, where nothing is known, fails as a negative margin does."""
    flow, pairs = flow_of(plant), ((runs.tube, plan.tube), (runs.input_tube, plan.input_tube))
    of_the_tube = np.min([np.min((given - needed) / (np.abs(given) + needed)) for needed, given in pairs])
    sizes = np.array(flow.rules.bounds.units())
    spares = [2 * each for each in spares_of(plant)]
    snug = np.min([1 - np.max(given / (LOOSEST * needed + spare)) for (needed, given), spare in zip(pairs, spares)])
    room = np.minimum(plant.u_max - plan.inputs, plan.inputs - plant.u_min)
    of_inputs = np.min((room / UP - runs.input_tube) / sizes[plant.states : plant.states + plant.inputs], initial=1)

    centres = plan.path + [each.centre for each in runs.sets]
    widths = np.array([np.abs(flow.rows @ each.generators).sum(axis=1) for each in runs.sets])
    rounding = SLIP * ((np.abs(plan.path) + runs.tube) @ np.abs(flow.rows).T + np.abs(flow.limits))
    clear = flow.limits - centres @ flow.rows.T - UP * widths - rounding  # [sample, half-space]
    # A start that is known exactly is seen to keep the bounds, so its box may reach beyond them.
    row_sizes, checked = np.abs(flow.rows) @ sizes[: plant.states], slice(0 if plant.noisy else 1, None)
    roots = np.sqrt(np.maximum(clear, 0))
    between = ((roots[:-1] + roots[1:]) ** 2 / UP - maps.bend) / row_sizes
    ends_inside = is_in_the_region(inner, plant, plan.path[-1], runs.sets[-1])
    of_states = np.min(clear[checked] / row_sizes, initial=1)
    of_inputs = np.minimum(of_inputs, _within_joint_bounds(plant, plan, maps, runs))
    return Margins(of_the_tube, snug, of_inputs, of_states, np.min(between, initial=1), 1.0 if ends_inside else -1.0)


def _within_joint_bounds(plant: EquationPlant, plan: Plan, maps: Maps, runs: Carried) -> float:
    """The least margin, as a share of each row's size. A state that flows moves on while the input is held."""
    (rows, low, high), n = plant.joint, plant.states
    states = np.broadcast_to(plan.path[:-1, None], (*plan.inputs.shape[:2], n))
    point, sizes = np.dstack([states, plan.inputs]), np.abs(rows) @ flow_of(plant).rules.bounds.units()[: rows.shape[1]]
    spread = plant.joint.moved_by(runs.tube[:-1, None] + maps.speed) + UP * runs.input_tube @ np.abs(rows[:, n:]).T
    spread = spread + SLIP * np.abs(point) @ np.abs(rows).T
    return float(np.min((np.minimum(high - point @ rows.T, point @ rows.T - low) - spread) / sizes, initial=1))


def checks(inner: Certificate, plant: EquationPlant, plans: tuple[Plan, ...]) -> Iterator[Check]:
    margins = []
    for plan in plans:
        maps = maps_of(plant, plan)
        margins.append(margins_of(inner, plant, plan, maps, carried(plant, plan, maps)))
    for field, own in zip(Margins._fields, zip(*margins)):
        yield Check(NAMES[field], [f"plan {k + 1}" for k in range(len(plans))], np.array([own]))
