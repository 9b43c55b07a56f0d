"""The cells: the design's time, memory and file, the online step, and the cost beside do-mpc's."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import fmjs_core as fmjs
from fmjs_core.lmi.perturbation import GeneralOP5

from .alone import peak_megabytes
from .nonlinear_mpc import NonlinearMPC
from .online import ROUNDS, active_states, compiled, per_call
from .scaling import alone

#: The arm with a lag in its motor, whose torque is the third state.
LAGGED = {
    "A": [lambda z, J=J: [[0, 1, 0], [-4.905 * z[0], -2 / J, 1 / J], [0, 0, -5]] for J in (1, 5)],
    "B": [0, 0, 5],
    "terms": [("sin(x1)/x1", 0, 1)],
    "dt": 0.1,
    "P": [[0.5, 0.5], [0.5, 0.5]],
    "S": [1, 1, 0],
    "R": 0.01,
    "u_max": 40,
    "x_max": [3.1, 12, 45],
}


def _cold(three_states: bool, options: dict[str, Any]) -> list[Any]:
    import cvxpy  # noqa: F401 - imported before the clock starts

    import fmjs_core.api  # noqa: F401

    plant, began = fmjs.from_equations(**LAGGED) if three_states else fmjs.robot_arm(), time.perf_counter()
    design = fmjs.synthesize(plant, progress=False, **options)
    seconds, megabytes = time.perf_counter() - began, peak_megabytes()
    with tempfile.TemporaryDirectory() as folder:
        design.save(path := Path(folder, "design.npz"))
        grid = " × ".join(map(str, getattr(design, "ranks", np.empty(0)).shape[1:]))
        return [grid, seconds, megabytes, round(path.stat().st_size / 1e6, 2), np.exp(design.size())]


def design() -> fmjs.Table:
    cases = {
        "Arm, the paper's design": (False, {"method": "dpo"}),
        "Arm, cells": (False, {"method": "cells"}),
        "Arm, ten times the cells": (False, {"method": "cells", "resolution": 10 * 2**18}),
        "Three states, the inner design": (True, {"guarantee": "every-path", "premises": "matched"}),
        "Three states, cells": (True, {"method": "cells"}),
    }
    rows = [[name, *alone(_cold, *arguments)] for name, arguments in cases.items()]
    rows = [[*row[:3], round(row[2] / rows[0][2], 1), *row[3:]] for row in rows]
    columns = ["Design", "Grid", "Time (s)", "Times the first", "Memory (MB)", "File (MB)", "Mean volume"]
    return fmjs.Table("Designing the cells", columns, rows)


def speed() -> fmjs.Table:
    arm = fmjs.robot_arm()
    cells, dpo = fmjs.synthesize(arm, "cells", progress=False), fmjs.synthesize(arm, "dpo")
    x, mode = active_states(dpo, 20_000, within=cells)
    runs = fmjs.simulate(cells, x[:60], mode[:60], steps=60)
    paths = [list(zip(path[:-1], modes[:-1].tolist())) for path, modes in zip(runs.x, runs.mode)]
    general, nonlinear, in_c = GeneralOP5(dpo.P_region, dpo.Psi, 2), NonlinearMPC(arm), compiled(cells, x, mode)
    rounds = []
    for turn in range(ROUNDS + 1):
        few, steps, reported = list(zip(x, mode.tolist()))[turn::1000], [], []
        for point in few:
            nonlinear.start(point[0])
            nonlinear(*point)
            steps.append(per_call(nonlinear, [point]))
            general(*point)
            reported.append(general.solve_time)
        python = np.mean([per_call(cells.controller(), path) for path in paths])
        rounds.append([python, in_c(), np.mean(steps), np.mean(reported)])
    ours, theirs = np.hsplit(np.array(rounds)[1:], 2)
    cases = [["One Python controller call", "A do-mpc step"], ["One exported C call", "Clarabel's own time on OP5"]]
    measured = zip(cases, np.median(1e6 * ours, 0), np.median(1e6 * theirs, 0), np.median(theirs / ours, 0).round())
    rows = [[*case, mine, other, int(ratio)] for case, mine, other, ratio in measured]
    return fmjs.Table("The online step of the cells", ["Ours", "Against", "Ours (µs)", "Theirs (µs)", "Ratio"], rows)
