"""The paper's part works without the other two, and it is what `synthesize` and a controller run."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.algorithms import offline, online
from fmjs_core.baselines import empc, online_mpc
from fmjs_core.lmi import cost, prediction, terminal
from fmjs_core.simulator import closed_loop

BATCHES = {"dpo": {"steps": 60, "runs": 100}, "empc": {"steps": 60, "runs": 100}, "online": {"steps": 6, "runs": 2}}
BLOCKED = "import sys\nsys.modules['fmjs_core.beyond'] = sys.modules['fmjs_core.tools'] = None\n"
ALONE = """
import json
import numpy as np
from fmjs_core.algorithms.solution import area, outline
from fmjs_core.controllers import dpo_mpc, efficient_mpc, online_mpc
from fmjs_core.model.arm import X0, arm
from fmjs_core.simulator import costs

batches, given = json.loads(sys.argv[1])
system = arm(**given)
laws = {"dpo": dpo_mpc(system), "empc": efficient_mpc(system), "online": online_mpc(system)}
mpc = laws["online"].mpc
reach = outline(lambda rays: np.array([mpc.level(x, 0) for x in rays.T]), mpc.offline.shape(0), [0, 1], 32)
found = {
    name: {
        "areas": [area(reach)] if name == "online" else [law.solution.area(mode) for mode in range(4)],
        "costs": costs(system, law, X0, 0, **batches[name]).tolist(),
        "input": law.one_run()(np.array([1.0, 3.0]), 0).tolist(),
    }
    for name, law in laws.items()
}
print(json.dumps(found))
"""


@cache
def alone(**given):
    command = [sys.executable, "-W", "error", "-c", BLOCKED + ALONE, json.dumps([BATCHES, given])]
    return json.loads(subprocess.check_output(command))


@pytest.mark.parametrize("method", BATCHES)
@pytest.mark.parametrize(("given", "x_max", "tolerance"), [({"angle": 3.13}, 3.13, 1e-4), ({}, np.pi, 1e-3)])
def test_alone_it_gives_the_areas_and_costs_of_synthesize(method, given, x_max, tolerance):
    """With the printed bound, `synthesize` stops the region 0.01% short of where the memberships fail."""
    design, found = fmjs.synthesize(fmjs.robot_arm(x_max=x_max), method), alone(**given)[method]
    areas = [design.area(mode) for mode in range(len(found["areas"]))]
    np.testing.assert_allclose(found["areas"], areas, rtol=tolerance)
    np.testing.assert_allclose(found["costs"], fmjs.simulate(design, **BATCHES[method]).cost, rtol=tolerance)
    np.testing.assert_allclose(found["input"], design.controller()([1, 3], 0), rtol=tolerance)


@pytest.mark.parametrize("name", ["synthesize", "load_plant"])
def test_the_other_parts_are_really_out_of_reach(name):
    done = subprocess.run([sys.executable, "-c", f"{BLOCKED}from fmjs_core import {name}"], capture_output=True)
    assert b"ModuleNotFoundError" in done.stderr


def called_by(work):
    """The code of every Python function that runs."""
    seen = set()
    sys.setprofile(lambda frame, *_: seen.add(frame.f_code))
    try:
        work()
    finally:
        sys.setprofile(None)
    return seen


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("dpo", [offline.algorithm1, prediction.solve_op3, cost.solve_op4, online.algorithm2]),
        ("empc", [empc.empc, cost.solve_op4, online.algorithm2]),
        ("online", [online_mpc.OnlineMpc.certificate]),
    ],
)
def test_synthesize_a_controller_and_a_simulation_run_the_papers_own_code(method, expected):
    def use():
        design = fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, x0=0.9), method)
        design.controller()([0.9], 0)
        fmjs.simulate(design, runs=1, steps=1)

    assert {function.__code__ for function in [terminal.solve_op2, closed_loop, *expected]} <= called_by(use)
