"""Plants with equations that several test files design for. The designs are shared, so tests must not change them."""

from functools import cache

import numpy as np

import fmjs_core as fmjs

from conftest import shared

COARSE = {"method": "auto", "resolution": 12_000}
#: No bound is symmetric, and the target is not at 0.
TANK = {
    "equations": ["level' = inflow - outlet * sqrt(level)", "inflow' = 2 * (valve - inflow)"],
    "inputs": ["valve"],
    "parameters": {"outlet": 0.5},
    "bounds": ["1 <= level <= 9", "0 <= inflow <= 3", "0 <= valve <= 3"],
    "target": {"level": 4},
    "dt": 0.25,
    "x0": [2, 1],
}
#: Each mode rests at its own heat.
HEATER = {
    "equations": ["θ' = heat - loss * (θ - 20) - 1e-4 * (θ - 20)^2", "heat' = power - heat"],
    "inputs": ["power"],
    "parameters": {"loss": [0.05, 0.08]},
    "P": [[0.9, 0.1], [0.2, 0.8]],
    "bounds": ["25 <= θ <= 70", "0 <= heat <= 8", "0 <= power <= 8"],
    "target": {"θ": 50},
    "dt": 0.5,
}
#: A ball under a magnet. The current enters squared, and a draught pushes the ball.
MAGNET = {
    "equations": ["gap' = speed", "speed' = 9.81 - k * current^2 / gap^2 + draught"],
    "inputs": ["current"],
    "disturbances": ["draught"],
    "parameters": {"k": 0.004},
    "bounds": ["0.01 <= gap <= 0.03", "abs(speed) <= 0.3", "0 <= current <= 2", "0 <= draught <= 0.05"],
    "target": {"gap": 0.02},
    "dt": 0.005,
    "S": [1e4, 10],
}
#: The tank with an outlet that sometimes clogs, at a period in which it hardly moves.
QUICK_TANK = TANK | {"parameters": {"outlet": [0.5, 0.45]}, "P": HEATER["P"], "target": None, "dt": 0.02}
QUICK_TANK |= {"equations": ["level' = inflow - outlet * (sqrt(4 + level) - 2)", TANK["equations"][1]], "x0": None}
QUICK_TANK["bounds"] = ["-3 <= level <= 5", "-1 <= inflow <= 2", "-1 <= valve <= 2"]
PLANTS = {
    name: keys | {"sampling": "euler"} for name, keys in {"tank": TANK, "heater": HEATER, "magnet": MAGNET}.items()
}
PLANTS |= {"exact tank": TANK, "exact heater": HEATER, "quick tank": QUICK_TANK}
PLANTS["noisy tank"] = QUICK_TANK | {"x_error": 0.02, "detector": [[1], [1]]}
#: The two outlets need holding inputs near opposite ends of the valve's range.
PLANTS["two outlets"] = {
    "equations": ["level' = valve - outlet * sqrt(level)"],
    "inputs": ["valve"],
    "parameters": {"outlet": [0.1, 0.9]},
    "P": HEATER["P"],
    "bounds": ["1 <= level <= 9", "0 <= valve <= 2"],
    "target": {"level": 4},
    "dt": 0.25,
}
PLANTS["two outlets, by Euler's rule"] = PLANTS["two outlets"] | {"sampling": "euler"}
DESIGNS = {
    "two outlets, cells by the rules": ("two outlets, by Euler's rule", {"method": "cells", "resolution": 1000}),
    "two outlets, polytope": ("two outlets", {"method": "polytope"}),
    "two outlets, each with its whole input": ("two outlets", {"method": "cells", "resolution": 1000}),
    "tank, the paper's method": ("tank", {"method": "dpo"}),
    "tank, polytope": ("tank", {"method": "polytope"}),
    "reactor, cells": ("reactor", COARSE | {"method": "cells"}),
    "heater, modes apart": ("heater", COARSE),
    "magnet, terms in the input": ("magnet", {"guarantee": "every-path", "law": "filter"}),
    "exact tank, the paper's method": ("exact tank", {"method": "dpo"}),
    "exact tank, polytope": ("exact tank", {"method": "polytope"}),
    "exact heater, modes apart": ("exact heater", COARSE),
    "quick tank, held inputs": ("quick tank", COARSE | {"method": "cells"}),
    "noisy tank, a final set of cells": ("noisy tank", COARSE | {"method": "cells"}),
}


@cache
def plant(name):
    return fmjs.from_dynamics(**PLANTS[name], name=name) if name in PLANTS else fmjs.load_plant(name)


@shared
def design(case):
    name, options = DESIGNS[case]
    return fmjs.synthesize(plant(name), progress=False, **options)


def steep(a, b, **keys):
    """Only the slanted bound limits x from above."""
    equations = ["x+ = 0.5*x + a*(u + 0.02*(x/a + u)^7)", "p+ = 0.5*p"]
    limits = ["x/a - p/b <= 1", "x >= -a", "-1e-7*b <= p <= b", "abs(u) <= 0.3"]
    return fmjs.from_dynamics(equations, ["u"], parameters={"a": a, "b": b}, bounds=limits, **keys)


def rim(design, mode=0, depth=0.98, count=8):
    target = design.plant.target_at(mode)
    return target + depth * (design.boundary(mode, count) - target)


def sizes(plant):
    """Of the states, and of the inputs."""
    return np.split(np.array(plant.derivation.bounds.units()[: plant.states + plant.inputs]), [plant.states])
