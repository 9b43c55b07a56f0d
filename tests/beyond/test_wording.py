"""No decision reads a sentence: with every note, check and error reworded, designs and verdicts stay the same."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.proof.notes import Note

from conftest import TESTS

OTHER = "Other words."


def kinds_of(kind):
    return [kind, *(each for sub in kind.__subclasses__() for each in kinds_of(sub))]


def reword(monkeypatch):
    make_check, make_error, noting = fmjs.Check.__init__, fmjs.FmjsError.__init__, fmjs.Certificate.noting

    def check(self, name, cases, *others, **keywords):
        make_check(self, OTHER, [OTHER] * len(cases), *others, **keywords)

    def with_other_notes(self, *notes):
        return noting(self, *(note if isinstance(note, Note) else OTHER for note in notes))

    monkeypatch.setattr(fmjs.Check, "__init__", check)
    monkeypatch.setattr(fmjs.FmjsError, "__init__", lambda self, *_, **__: make_error(self, OTHER))
    monkeypatch.setattr(fmjs.Certificate, "noting", with_other_notes)
    for kind in kinds_of(Note):
        monkeypatch.setattr(kind, "__str__", lambda _: OTHER)


def cubic(**keys):
    keys = {"bounds": ["abs(x) <= 2", "abs(u) <= 1"], "dt": 0.1} | keys
    return fmjs.from_dynamics(["x' = x + x^3 + u"], ["u"], **keys)


def outcome(make, path):
    try:
        design = make()
    except fmjs.FmjsError as error:
        return type(error), error.share
    design.save(path)
    with np.load(path) as file:
        arrays = {name: file[name] for name in file.files if name != "header"}
    report = design.verify()
    return design.method, len(design.notes), arrays, report.ok, [check.margins for check in report.checks]


MEASURED_TANK = {
    "equations": ["h' = q - 0.5*sqrt(h)"],
    "inputs": ["q"],
    "bounds": ["1 <= h <= 9", "0 <= q <= 2"],
    "target": {"h": 4},
    "dt": 0.2,
    "outputs": ["h"],
    "y_error": 0.01,
    "x0_error": 0.05,
}
CASES = {
    "a start that is missed": lambda: fmjs.synthesize(cubic(x0=[1.9]), "dpo"),
    "a plan that is not found": lambda: fmjs.synthesize(cubic(x0=[1.9]), resolution=500),
    "a range that is found": lambda: fmjs.synthesize(cubic(bounds=["abs(u) <= 1"]), resolution=500),
    "a narrowed sector": lambda: fmjs.synthesize(fmjs.robot_arm(), guarantee="every-path", premises="matched"),
    "memberships that are sampled": lambda: fmjs.synthesize(
        fmjs.Plant([1.2, 0.9], 1, u_max=1, x_max=2, memberships=lambda x: [np.cos(x[0]) ** 2, np.sin(x[0]) ** 2]), "dpo"
    ),
    "an observer": lambda: fmjs.synthesize(fmjs.from_dynamics(**MEASURED_TANK), resolution=500),
    "a disturbance that is too large": lambda: fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, w_max=2)),
    "a saved observer": lambda: fmjs.load_design(TESTS / "saved/format4/observer.npz"),
    "a saved plan": lambda: fmjs.load_design(TESTS / "saved/format4/plan.npz"),
}


@pytest.mark.filterwarnings("ignore::fmjs_core.FmjsWarning")
@pytest.mark.parametrize("case", CASES)
def test_no_design_and_no_verdict_depends_on_the_wording(case, monkeypatch, tmp_path):
    expected = outcome(CASES[case], tmp_path / "first.npz")
    assert isinstance(expected[0], str) == (case != "a disturbance that is too large")  # all others get a design
    reword(monkeypatch)
    np.testing.assert_equal(outcome(CASES[case], tmp_path / "second.npz"), expected)


def test_nor_does_the_margin_of_the_probabilities(monkeypatch, dpo):
    expected = vars(fmjs.probability_margin(dpo))
    reword(monkeypatch)
    found = vars(fmjs.probability_margin(dpo))
    numbers = [name for name, value in expected.items() if isinstance(value, float)]
    assert numbers and all(found[name] == expected[name] for name in numbers)
