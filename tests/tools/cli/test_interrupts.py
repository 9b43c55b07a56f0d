"""Ctrl-C stops the work, and the failures of other libraries reach the user as ours."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import pytest

import fmjs_core as fmjs
from fmjs_core.lmi import solver

posix = pytest.mark.skipif(sys.platform != "linux", reason="signals a process group, and reads /proc")


def test_an_interrupted_scs_solve_stops_a_sweep_and_is_not_journalled(monkeypatch, tmp_path):
    import scs

    calls = []

    def interrupted(*arguments, real=scs.solve, **options):
        calls.append(result := real(*arguments, **options | {"max_iters": 5}))
        result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fmjs.sweep(fmjs.Plant(2, 1, u_max=1), {"R": [1, 2]}, method="dpo", solver="scs", workers=1, out=tmp_path)
    assert len(calls) == 1 and len((tmp_path / "journal.jsonl").read_text().splitlines()) == 1
    monkeypatch.undo()
    assert fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo", solver="scs").verify().ok


@posix
@pytest.mark.parametrize("moment", ["importing", "starting workers"])
def test_ctrl_c_as_a_sweep_starts_prints_one_line(tmp_path, moment):
    def reached():
        if moment == "importing":
            return "numpy" in Path(f"/proc/{process.pid}/maps").read_text()
        listed = subprocess.run(["pgrep", "-f", "-g", str(process.pid), "popen_loky"], capture_output=True)
        return bool(listed.stdout)

    command = [sys.executable, "-m", "fmjs_core", "sweep", "robot_arm", "--vary", "R", "0.01:1:200", "--workers", "2"]
    command += ["--method", "dpo"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not reached() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 130 and said.strip().endswith("fmjs: interrupted") and "Traceback" not in said


@posix
def test_ctrl_c_inside_generated_code_exits_with_130(tmp_path):
    (tmp_path / "struck.py").write_text(
        "import sys\nfrom fmjs_core.tools.cli import main\n"
        "main._run = lambda _: exec('raise KeyboardInterrupt')\nsys.exit(main.main())"
    )
    assert subprocess.run([sys.executable, "-m", "struck"], cwd=tmp_path, capture_output=True).returncode == 130


def test_moseks_errors_are_solver_errors(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def fail(self, **options):
        assert options["accept_unknown"]  # so that a stalled solve reaches the verifier
        raise mosek.Error(mosek.rescode.err_license_feature, "A feature is missing.")

    monkeypatch.setattr(solver, "require", lambda name: None)
    monkeypatch.setattr(cp.Problem, "solve", fail)
    with pytest.raises(fmjs.SolverError, match="feature is missing"):
        fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo", solver="mosek")


def test_a_licence_without_the_conic_feature_is_refused(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def linear_only(self, feature):
        if feature != mosek.feature.pts:
            raise mosek.Error(mosek.rescode.err_license_feature, "")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", linear_only)
    with pytest.raises(fmjs.SolverError, match="conic"):
        solver.require.__wrapped__("mosek")
