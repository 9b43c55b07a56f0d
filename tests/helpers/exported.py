"""The designs that the exports to C and to MATLAB are tested on."""

import subprocess
from functools import cache, partial

import numpy as np
from scipy.io import loadmat, savemat

import fmjs_core as fmjs

from conftest import TESTS, arm_design, every_path_arm, program, slow, uncertain_arm, widening_arm
from random_plants import random_plant

STRICT = ["-std=c99", "-O2", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror"]
BLEND = "max(0, min(1, abs(sin(x1)/x1)^2 * exp(-x2^2) + 0*sign(x2)))"
TWO_INPUTS = random_plant(1, (2, 2), (2, 2), (3, 3), (2, 2), memberships=True)
THREE_INPUTS = random_plant(4, (3, 3), (3, 3), (2, 2), (2, 2), memberships=False)
PUSHED = TWO_INPUTS.replace(w_max=0.03 * np.abs(TWO_INPUTS.x0))
UNEVEN_ARM = fmjs.robot_arm(u_min=-15, x_min=-2)
UNEVEN_TWO_INPUTS = TWO_INPUTS.replace(u_min=[-3, -0.5] * TWO_INPUTS.u_max, x_min=-2 * TWO_INPUTS.x_max)
JOINED = TWO_INPUTS.replace(
    Phi=np.vstack([TWO_INPUTS.Phi, [0.3 / TWO_INPUTS.x_max[0] * TWO_INPUTS.Phi[0], [0, 0]]]),
    Phi_u=np.vstack([np.zeros((len(TWO_INPUTS.Phi), 2)), [[1, 0], [1, -1]] / TWO_INPUTS.u_max]),
    x_max=[*TWO_INPUTS.x_max, 0.6, 0.5],
)
DESIGNS = {
    "dpo": arm_design,
    "empc": lambda: arm_design("empc"),
    "matched": lambda: arm_design("dpo", "every-path", "matched"),
    "limited": lambda: arm_design(cost_limit=150),
    "published": lambda: fmjs.synthesize(
        fmjs.robot_arm(name="*/ #error ??/\n$x"),
        "dpo",
        gains=fmjs.PUBLISHED_GAINS,
        controller_memberships=[BLEND, f"1 - {BLEND}"],
    ),
    "cancelling": lambda: fmjs.synthesize(
        fmjs.from_equations(
            lambda z: [[0, 1], [z[0], z[1]]],
            [0, 1],
            [("(exp(x1)-1)/x1", 0.6, 1.8), ("(1-cos(x2))/x2^2 + abs(x1)/9", 0.45, 0.62)],
            dt=0.1,
            x_max=1,
            x0=[0.5, 0],
        ),
        "dpo",
        premises="matched",
    ),
    "several inputs": lambda: fmjs.synthesize(
        random_plant(3, (3, 3), (2, 2), (2, 2), (2, 2)).replace(u_max=None), "dpo"
    ),
}


FILTERS = {
    "dpo": lambda: every_path_arm("filter"),
    "polytope": lambda: every_path_arm("polytope"),
    "polytope of version 1": lambda: fmjs.load_design(TESTS / "saved/format1/polytope.npz"),
    "cells": lambda: arm_design("cells", resolution=(96, 256)),
    "cells, any blend": lambda: fmjs.synthesize(
        random_plant(2, (2, 2), (1, 1), (2, 2), (2, 2), False), "cells", resolution=4000
    ),
    "cells that widen": widening_arm,
    "two inputs, dpo": lambda: fmjs.synthesize(
        TWO_INPUTS, "dpo", "every-path", "matched", law="filter", sectors="given"
    ),
    "two inputs, polytope": lambda: fmjs.synthesize(TWO_INPUTS, "polytope", premises="matched", sectors="given"),
    "two inputs, cells": lambda: fmjs.synthesize(TWO_INPUTS, "cells", resolution=4000, sectors="given"),
    **{f"every uncertainty, {name}": partial(uncertain_arm, "all", name) for name in ("dpo", "polytope", "auto")},
    **{
        f"two inputs and a disturbance, {name}": partial(fmjs.synthesize, PUSHED, name, "every-path", sectors="given")
        for name in ("dpo", "polytope")
    },
    "uneven, polytope": lambda: fmjs.synthesize(UNEVEN_ARM, "polytope"),
    "uneven, cells": lambda: fmjs.synthesize(UNEVEN_ARM, "cells", resolution=(96, 256)),
    "uneven, two inputs": lambda: fmjs.synthesize(UNEVEN_TWO_INPUTS, "polytope", sectors="given"),
    "joint bounds": lambda: fmjs.synthesize(JOINED, "polytope", sectors="given"),
    "three inputs": lambda: fmjs.synthesize(THREE_INPUTS, "dpo", "every-path", law="filter"),
}
#: The names of those, as cases of a test.
FILTER_CASES = [
    slow(name) if name in ("uneven, polytope", "every uncertainty, dpo", "every uncertainty, polytope") else name
    for name in FILTERS
]


@cache
def made(case, filters=False):
    return (FILTERS if filters else DESIGNS)[case]()


def octave(folder, script, **variables):
    """Run `script` on the variables, and return all that it leaves. Syntax that MATLAB lacks is an error."""
    savemat(folder / "in.mat", variables)
    strict = "warning('error', 'Octave:language-extension');"
    parse = f"if exist('arm_control.m', 'file'), {strict} nargin('arm_control'); warning('off', 'all'); end"
    command = [program("octave-cli", "octave"), "--norc", "--quiet", "--eval"]
    done = subprocess.run(
        [*command, f"{parse}; load in.mat; {script}; save -v7 out.mat"], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return loadmat(folder / "out.mat")
