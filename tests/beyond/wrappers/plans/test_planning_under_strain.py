"""The optimiser of plans under Ctrl-C, in threads, and beside a file of options."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.wrappers.plans.optimiser import Optimiser

from conftest import shared

STARTS = np.array(
    [[0.5, -0.5, -1, 0, 1, 0], [-0.5, 0.4, 0.9, 0, -1, 0], [0.74, 0, 0, 3.9, 0, 0], [0.3, 0.3, 1, 0, 0, 1]]
)


@shared
def planned():
    return fmjs.synthesize(fmjs.load_plant("quadrotor").replace(x0=None), "planned", progress=False)


@pytest.fixture
def path(tmp_path):
    planned().save(tmp_path / "planned.npz")
    return tmp_path / "planned.npz"


@pytest.mark.parametrize("delay", [0.002, 0.01, 0.02])
def test_ctrl_c_in_the_solver_is_raised_and_nothing_is_remembered(path, monkeypatch, delay):
    design, made = fmjs.load_design(path), Optimiser._solver.func

    class Interrupted:
        """It is solved again and again, so that the signal is sure to come while IPOPT runs."""

        def __init__(self, optimiser):
            self.solver = made(optimiser)
            self.size1_out, self.stats = self.solver.size1_out, self.solver.stats

        def __call__(self, **problem):
            (timer := threading.Timer(delay, os.kill, [os.getpid(), signal.SIGINT])).start()
            while timer.is_alive() or "found" not in locals():
                found = self.solver(**problem)
            return found

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Optimiser, "_solver", property(Interrupted))
        design.contains(STARTS[0], 0)
    assert design.contains(STARTS[0], 0)


def test_four_threads_get_the_answers_of_one(path):
    script = (
        "import fmjs_core as fmjs; from concurrent.futures import ThreadPoolExecutor\n"
        f"design = fmjs.load_design({str(path)!r})\n"
        f"print(list(ThreadPoolExecutor(4).map(lambda x: design.contains(x, 0), {(2 * STARTS.tolist())})))"
    )
    alone = [planned().contains(x, 0) for x in STARTS]
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(2 * alone)
    assert set(alone) == {True, False}


def test_a_file_of_options_changes_no_plan(path, monkeypatch):
    expected = fmjs.load_design(path).certificate.plan_for(STARTS[0]).path
    monkeypatch.chdir(path.parent)
    path.with_name("ipopt.opt").write_text("max_iter 2\n")
    np.testing.assert_array_equal(fmjs.load_design(path).certificate.plan_for(STARTS[0]).path, expected)


@pytest.mark.parametrize("samples", [1e30, 10**400])
def test_an_absurd_number_of_samples_is_refused(samples):
    with pytest.raises(fmjs.PlantError, match="samples"):
        planned().estimated_volume(0, samples)
