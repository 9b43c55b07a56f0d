"""The default designs on rigs that differ from their models: `python -m benchmarks.rigs [NAME ...]`."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice, product

import numpy as np

import fmjs_core as fmjs

from .textbook.disguises import cases

OFF, STARTS, STEPS, HELD_FOR, AT_THE_END = 0.03, 12, 240, 40, 60
COEFFICIENT = re.compile(r"(?<![\w.^])(?<!\^\()\d+\.\d+(e\d+)?")  # a number with a point that is no exponent


def rigs(plant: fmjs.Plant) -> Iterator[fmjs.Plant]:
    """In pairs that are off in opposite directions. One that cannot rest at the target is no rig for this design."""
    for seed in range(12):
        with suppress(fmjs.FmjsError):
            yield rig_of(plant, OFF * (-1) ** seed, np.random.default_rng(seed // 2))


def rig_of(plant: fmjs.Plant, off: float, chance: np.random.Generator) -> fmjs.Plant:
    """Each parameter is off, up or down. Without any, each coefficient is, or else each right side."""

    def factor(*shape: int) -> np.ndarray:
        return 1 + off * chance.choice([-1, 1], shape)

    if not plant.has_equations:
        n, same = plant.states, np.eye(plant.states)
        return plant.centred().replace(A=same + (plant.A - same) * factor(n, n), B=plant.B * factor(n, plant.inputs))
    if parameters := plant.derivation.system.parameters:
        return plant.replace(
            parameters={name: (np.array(each) * factor()).tolist() for name, each in parameters.items()}
        )
    sides = [line.split("=") for line in plant.fields()["equations"]]
    changed = [COEFFICIENT.sub(lambda found: str(float(found[0]) * factor()), right) for _, right in sides]
    if changed == [right for _, right in sides]:
        changed = [f"{factor()}*({right})" for right in changed]
    return plant.replace(equations=[f"{left}={right}" for (left, _), right in zip(sides, changed)])


def hostile_runs(design: fmjs.Design, rig: fmjs.Plant, converge: bool) -> fmjs.Runs:
    """From the rim, and from x0 if that has a plan. The wanted input stays at a random extreme for a while."""
    plant, steps = design.plant, count()
    rim = plant.target[0] + 0.995 * (design.boundary(0, STARTS) - plant.target[0])
    starts = [x for x in rim if design.contains(x, 0)]
    if getattr(design, "plans", ()):
        starts.append(plant.x0)
    is_low = np.random.default_rng(0).random((STEPS // HELD_FOR + 1, len(starts), plant.inputs)) < 0.5
    extremes = np.where(is_low, plant.u_min, plant.u_max).clip(-1e3, 1e3)
    driven = {"wanted": lambda x, _: extremes[next(steps) // HELD_FOR], "converge": converge}
    return fmjs.simulate(design, np.array(starts), 0, STEPS, plant=rig, progress=False, **driven)


def beyond_the_bounds(plant: fmjs.Plant, runs: fmjs.Runs) -> np.ndarray:
    """[run]: the furthest that a sample is, as a share of the range between the two sides."""
    width = plant.x_max - plant.x_min
    with np.errstate(all="ignore"):
        rows = runs.x @ plant.Phi.T
        beyond = np.maximum(rows - plant.x_max, plant.x_min - rows) / np.where(np.isfinite(width), width, 1)
    return np.nan_to_num(beyond, nan=np.inf).max(axis=(1, 2), initial=0)


def row(design: fmjs.Design) -> list[float]:
    found = [hostile_runs(design, *each) for each in product(islice(rigs(design.plant), 2), (False, True))]
    beyond = np.concatenate([beyond_the_bounds(design.plant, runs) for runs in found])
    inside = np.vstack([runs.inside for runs in found])
    is_back = inside[:, -AT_THE_END:].any(axis=1) & np.isfinite(beyond)
    return [len(inside), (~inside).any(axis=1).sum(), (~is_back).sum(), 100 * beyond[is_back].max(initial=0)]


def main() -> None:
    plants = {name: plant for name in fmjs.gallery() if len((plant := fmjs.load_plant(name)).Phi)}
    plants |= {name: case.plant() for held_out in (False, True) for name, case in cases(held_out).items()}
    print(
        "| Plant | Runs | Left the region | Did not come back | The others passed a bound by |\n|---|---|---|---|---|"
    )
    for name in sys.argv[1:] or plants:
        runs, left, lost, beyond = row(fmjs.synthesize(plants[name], progress=False))
        print(f"| {name} | {runs} | {left} | {lost} | {beyond:.2g}% |", flush=True)


if __name__ == "__main__":
    main()
