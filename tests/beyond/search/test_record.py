"""One `auto` serves every kind of plant, and says what it tried and what it skipped."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.cells.method import Cells

BOUNDS = ["abs(x) <= 2", "abs(u) <= 1"]


def plants(rate):
    """The same equation as a flow, by Euler's rule, and as the matrices of that."""
    exact = fmjs.from_dynamics([f"x' = {rate} + u"], ["u"], bounds=BOUNDS, dt=0.2)
    euler = exact.replace(sampling="euler")
    return [exact, euler, euler.centred()]


@pytest.mark.parametrize("plant", plants("0.5*x + 0.2*x^2"), ids=["flow", "euler", "matrices"])
def test_cells_that_fail_leave_the_other_methods_and_the_note_says_so(monkeypatch, plant):
    def fail(*_):
        raise fmjs.SolverError("The grid broke.", "It did so badly.")

    monkeypatch.setattr(Cells, "design", fail)
    design = fmjs.synthesize(plant, "auto")
    assert design.verify().ok and design.notes[0].endswith("It got no design from method='cells': The grid broke.")
    assert "Areas: DPO-MPC" in design.notes[0] and ", Polytope" in design.notes[0]


@pytest.mark.parametrize("plant", plants("2*x"), ids=["flow", "euler", "matrices"])
def test_a_linear_plant_gets_the_polytope_and_the_reason(plant):
    design = fmjs.synthesize(plant, "auto")
    assert design.method == "polytope" and design.certificate.region(0).interval() == pytest.approx(
        [-0.5, 0.5], rel=0.02
    )  # where 2 x = 1
    assert "It skipped method='cells', since the plant has no nonlinear term" in design.notes[0]


def test_a_limit_and_a_spent_budget_are_named(monkeypatch):
    many = fmjs.Plant(0.5 * np.eye(5), np.ones(5), u_max=1, x_max=1)
    assert "method='polytope' has a limit of 4 states, and the plant has 5." in fmjs.synthesize(many, "auto").notes[0]
    monkeypatch.setattr("fmjs_core.beyond.search.auto.OF_THE_POLYTOPE", 1e-5)
    note = fmjs.synthesize(fmjs.Plant(2, 1, u_max=1), "auto").notes[0]
    assert "It got no design from method='polytope': The search has used up the work" in note


def test_a_plant_that_is_too_large_for_every_method_is_told_so():
    with pytest.raises(fmjs.PlantError, match="too large"):
        fmjs.synthesize(fmjs.Plant([0.5 * np.eye(30)] * 30, np.ones((30, 1)), np.full((30, 30), 1 / 30)), "auto")


def test_the_options_are_refused_before_any_model_is_made(monkeypatch):
    plant = plants("sin(x)")[0]
    monkeypatch.setattr("fmjs_core.beyond.search.equations.models_of", lambda *_: pytest.fail("A model was made."))
    for options in ({"cap": -1}, {"law": "filter"}, {"method": "auto", "cost_limit": 1}, {"resolution": 10}):
        with pytest.raises(fmjs.PlantError, match=list(options)[-1]):
            fmjs.synthesize(plant, **{"method": "dpo"} | options)


def test_modes_that_rest_apart_end_on_the_same_share_of_the_bounds(monkeypatch):
    keys = {"parameters": {"a": [0.0, 0.1]}, "P": [[0.9, 0.1], [0.1, 0.9]], "target": {"u": 0}, "bounds": BOUNDS}
    plant = fmjs.from_dynamics(["x+ = 0.5*x + a + u + 0.1*u^2"], ["u"], **keys)
    find = Cells.find

    def only_if_narrow(method, request, problem):
        is_the_second_mode = request.model.x_max[0] < 2  # whose target is nearer to that bound
        if request.share > 0.5 and is_the_second_mode:
            raise fmjs.SolverError("Too wide.")
        return find(method, request, problem)

    monkeypatch.setattr(Cells, "find", only_if_narrow)
    design = fmjs.synthesize(plant, "auto")
    assert (
        design.recipe.share == 0.5
        and design.verify().ok
        and [part.plant.u_max[0] for part in design.parts] == [0.5, 0.5]
    )
