"""What a new method must give: the example of docs/developing.md, those of the releases, and the ladder of retries."""

import re

import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.ellipsoids.method import Dpo

from conftest import TESTS


def example(page):
    namespace = {"__name__": __name__}
    exec(re.search("```python\n(.*?)```", page.read_text(), re.DOTALL)[1], namespace)
    return namespace


@pytest.fixture
def lqr(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return example(TESTS.parent / "docs/developing.md")["Lqr"]


def test_one_class_gives_the_riccati_gains_on_a_set_that_is_proved(lqr):
    plant = fmjs.Plant(A=[1.2, 0.5], B=1, P=[[0.9, 0.1], [0.5, 0.5]], u_max=1)
    design, K = fmjs.synthesize(plant, lqr, "every-path", sigma=1e3), fmjs.coupled_riccati(plant).K
    assert type(design) is fmjs.Design and isinstance(design.certificate, lqr) and design.verify().ok
    assert design.certificate.region(0).interval()[1] == pytest.approx(
        1 / abs(K[0, 0, 0]), rel=1e-3
    )  # where the input meets its bound
    assert design.controller()([0.5], 1) == pytest.approx(K[1, 0] * 0.5) and not fmjs.worst_case(design).found
    with pytest.raises(fmjs.OutsideRegionError):
        design.controller()([2], 0)


@pytest.mark.parametrize("sampling", ["exact", "euler"])
def test_one_class_serves_a_plant_with_equations_and_its_file_and_its_plots(lqr, sampling):
    keys = {"bounds": ["1 <= level <= 9", "0 <= inflow <= 2"], "target": {"level": 4}, "dt": 0.1, "sampling": sampling}
    tank = fmjs.from_dynamics(["level' = inflow - 0.5 * sqrt(level)"], ["inflow"], **keys)
    fmjs.synthesize(tank, lqr, "every-path").save("tank.npz")
    with pytest.raises(fmjs.PlantError, match="pass it to load_design"):
        fmjs.load_design("tank.npz")
    design = fmjs.load_design("tank.npz", method=lqr)
    runs = fmjs.simulate(design, design.boundary(0, 2), steps=200)
    assert design.verify().ok and not runs.violations.any() and runs.x_final == pytest.approx(4, abs=1e-3)
    assert "LQR" in str(fmjs.plot_regions(design).get_legend_handles_labels())


def test_a_class_is_refused_if_its_answer_is_wrong_or_it_is_no_method(lqr, arm):
    class Boastful(lqr):
        @classmethod
        def find(cls, request, problem):
            found = super().find(request, problem)
            return found.changed(sigma=1e4 * found.sigma)

    class Silent(lqr):
        find = classmethod(lambda *_: None)

    with pytest.raises(fmjs.SolverError, match="bound"):
        fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), Boastful)
    with pytest.raises(fmjs.PlantError, match="must return a Silent, found NoneType"):
        fmjs.synthesize(arm, Silent)
    with pytest.raises(fmjs.PlantError, match="must be a Certificate"):
        fmjs.synthesize(arm, dict)
    with pytest.raises(fmjs.PlantError, match="cost_limit does not apply"):
        fmjs.synthesize(arm, lqr, cost_limit=100)


def test_the_ladder_tries_care_before_a_smaller_margin(arm):
    seen = []

    class Fussy(Dpo):
        def find(self, request, problem):
            seen.append((problem.margin, problem.careful))
            if len(seen) < 4:
                raise fmjs.SolverError("Not yet.")
            return super().find(request, problem)

    assert fmjs.synthesize(arm, Fussy()).verify().ok
    assert seen == [(1e-3, False), (1e-3, True), (1e-3 / 30, False), (1e-3 / 30, True)]


def test_a_subclass_of_design_is_told_what_to_derive_from():
    with pytest.raises(TypeError, match="subclass of Certificate"):
        type("Mine", (fmjs.Design,), {})
