"""Where python-control, MOSEK and Windows differ from what one might assume."""

import os

import control
import cvxpy as cp
import nbformat
import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.lmi.means import best_multipliers
from fmjs_core.lmi import solver
from fmjs_core.lmi.perturbation import GeneralOP5
from fmjs_core.tools.study import reproduction, transcription


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["angle [rad]", "torque [N.m]"], ["angle [rad]", "mode", "torque [N_m]"]),
        (["a.b", "a_b"], ["x[0]", "mode", "u[0]"]),
        (["mode", ""], ["x[0]", "mode", "u[0]"]),
    ],
)
def test_any_label_gives_python_control_a_name(labels, names):
    design = fmjs.synthesize(fmjs.from_dynamics(["x+ = 2*x + u"], ["u"], bounds=["abs(u) <= 1"], labels=labels), "dpo")
    system = fmjs.to_iosystem(design)
    assert system.input_labels + system.output_labels == names
    assert system.output(0, [], [0.3, 0]) == pytest.approx(design.controller()([0.3], 0))


@pytest.mark.parametrize(("keys", "message"), [({"name": "a.b"}, "without a dot"), ({"dt": -1}, "dt must be")])
def test_what_python_control_refuses_is_our_error(dpo, keys, message):
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.to_iosystem(dpo, **keys)


def test_periods_that_differ_by_rounding_are_the_same():
    systems = [control.ss(a, 1, 1, 0, dt) for a, dt in ((0.5, 0.3), (2, 0.1 * 3))]
    assert fmjs.from_statespace(systems, dt=0.3, P=np.eye(2)).A.ravel().tolist() == [0.5, 2]
    with pytest.raises(fmjs.PlantError, match="different sampling periods"):
        fmjs.from_statespace(systems, dt=0.3001, P=np.eye(2))


SOLVES = {
    "OP5": lambda: GeneralOP5(np.eye(2)[None], np.eye(2)[None], 1, "mosek")(np.zeros(1), 0),
    "means": lambda: best_multipliers(np.ones((2, 1, 1, 1)), np.ones((1, 1, 1)), np.zeros(2), np.ones(2), "mosek"),
    "transcription": lambda: transcription.op2(fmjs.robot_arm(), sigma=1, solver="mosek"),
    "design": lambda: fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "dpo", solver="mosek"),
}


@pytest.mark.parametrize("name", SOLVES)
def test_every_solve_by_mosek_accepts_a_stalled_answer(monkeypatch, name):
    """Without the option, cvxpy takes MOSEK's status "unknown" for a failure."""

    class Reached(BaseException):
        pass

    def solve(self, **options):
        raise Reached(options)

    monkeypatch.setattr(solver, "require", lambda name: None)
    monkeypatch.setattr(cp.Problem, "solve", solve)
    with pytest.raises(Reached, match="'accept_unknown': True"):
        SOLVES[name]()


def test_no_result_is_made_in_a_folder_for_its_owner_alone(monkeypatch, tmp_path):
    """On Windows, the mode 0o700 gives a folder an access list that its files inherit, and keep when they are moved."""
    modes, mkdir = [], os.mkdir

    def recording(path, mode=0o777, **options):
        modes.append(mode if str(path).startswith(str(tmp_path)) else 0o777)
        mkdir(path, mode, **options)

    def touching(name, notebook, given, *_):
        (tmp_path / given["out"] / "a.csv").touch()
        return nbformat.v4.new_notebook()

    monkeypatch.setattr(os, "mkdir", recording)
    monkeypatch.setattr(reproduction, "execute", touching)
    fmjs.reproduce(tmp_path / "out", only=[1])
    assert set(modes) == {0o777} and (tmp_path / "out/a.csv").exists() and os.listdir(tmp_path) == ["out"]
