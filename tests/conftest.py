import os
import shutil
import tempfile
import time
from functools import cache
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pytest
from joblib import Memory

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.grading import graded

matplotlib.use("Agg")
TESTS = Path(__file__).parent
CASES = TESTS / "cases"
SAVED = TESTS / "saved/format3/kinds"
#: The first process makes this folder, and its workers inherit the name.
MADE_IN = os.environ.get("FMJS_TEST_DESIGNS") if os.environ.get("PYTEST_XDIST_WORKER") else None
MADE_IN = os.environ["FMJS_TEST_DESIGNS"] = MADE_IN or tempfile.mkdtemp(prefix="fmjs-designs-")


def shared(make):
    """Each design is made once in a run, for all its tests and all its workers. They must not change it."""
    return cache(Memory(MADE_IN, verbose=0).cache(make))


def pytest_unconfigure(config):
    if not hasattr(config, "workerinput"):
        shutil.rmtree(MADE_IN, ignore_errors=True)


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker is left to finish it alone."""
    items.sort(key=lambda item: "installed_wheel" not in item.name)


def arm_design(method="dpo", guarantee="mean-square", premises="unmatched", **options):
    return _designed(method, "every-path" if method in ("polytope", "cells") else guarantee, premises, **options)


def every_path_arm(name):
    options = {"matched": {"premises": "matched"}, "filter": {"law": "filter"}}.get(name)
    return arm_design("dpo" if options else name, "every-path", **options or {})


@shared
def uncertain_arm(kind, method="dpo", **options):
    """An every-path design under a torque disturbance, with the mode unseen, or with all kinds at once."""
    arm = fmjs.robot_arm()
    fields = {
        "disturbed": {"E": arm.B, "w_max": 4},
        "unseen": {"detector": np.ones((4, 1))},
        "all": {"E": arm.B, "w_max": 1, "P_min": arm.P / 2, "detector": [[1, 0], [0.2, 0.8], [0, 1], [0, 1]]},
    }
    options |= {"resolution": (96, 256)} if (kind, method) == ("all", "auto") else {}  # no area is asked of it
    return fmjs.synthesize(arm.replace(**fields[kind]), method, "every-path", **options)


@shared
def widening_arm():
    """Its cells are grown again, on a grid whose cells differ in size."""
    cells = fmjs.synthesize(fmjs.robot_arm(x_min=-2), "cells", resolution=(96, 256)).certificate
    return fmjs.Design(cells.grown(graded(cells.grid, np.array([0.3, 1.5]), np.array([24, 48]))).improved())


def with_parts(design, *parts):
    """A design for equations, around other designs or certificates for its model."""
    own, parts = design.certificate, [getattr(part, "certificate", part) for part in parts]
    return fmjs.Design(own.of(own.plant, parts, own.recipe))


def sine_step(x, u, mode):
    """The arm's equation itself, with no rules. The last axis may be the run."""
    inertia = np.array([1, 5, 10, 15])[mode]
    return x + 0.1 * np.array([x[1], -4.905 * np.sin(x[0]) + (u - 2 * x[1]) / inertia])


@shared
def _designed(method, guarantee, premises, **options):
    return fmjs.synthesize(fmjs.robot_arm(), method, guarantee, premises, **options)


def slow(*values):
    """A case that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def seeds(quick, count):
    """The first few run in `make test`, and the others in `make test-slow`."""
    return [seed if seed < quick else slow(seed) for seed in range(count)]


def case(name, **changes):
    return fmjs.load_plant(CASES / f"{name}.json", **changes)


@shared
def designed(name, method, **options):
    """An every-path design for one of the cases."""
    return fmjs.synthesize(case(name), method, "every-path", progress=False, **options)


def run_cells(path, **parameters):
    """Run a notebook's code in this process, with `parameters` set as papermill would. Returns its variables."""
    namespace = {"display": repr}
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code":
            exec(cell.source, namespace)
        if "parameters" in cell.metadata.get("tags", []):
            namespace |= parameters
    return namespace


def is_running(pid):
    """On Linux. A zombie is not."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def comes_true(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return holds


def program(*names):
    """The path of a program. Without it the test is skipped, except in CI, which installs it."""
    found = next(filter(None, map(shutil.which, names)), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed, so this test cannot run")
    return found


@pytest.fixture
def arm():
    return fmjs.robot_arm()


@pytest.fixture
def dpo():
    return arm_design()
