"""A method and a wrapper that are made of public names alone are parts like ours."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import fmjs_core as fmjs

from conftest import SAVED, TESTS


class Resting(fmjs.Law):
    def step(self, x, mode, theta, memory):
        always = np.ones(len(mode), bool)
        return fmjs.Step(np.zeros((len(self.u_max), len(mode))), always, ~always, memory)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ball(fmjs.Certificate):
    """With no input, every step shortens the state. It has no gains, no terminal set and no cost bound."""

    label = "Coasting"

    radius: float

    def region(self, mode):
        return fmjs.EllipsoidSet(self.radius * np.eye(self.model.states))

    def checks(self):
        lengths = np.linalg.norm(self.model.candidate_modes.A, 2, axis=(3, 4)).max(axis=(1, 2))
        load = self.radius * np.linalg.norm(self.model.half_spaces(), axis=1).max()
        return [
            fmjs.Check("a step shortens the state", [""], 1 - lengths),
            fmjs.Check("the ball keeps the bounds", [""], np.array([1 - load])),
        ]

    def claims(self):
        return fmjs.Claims("Every run stays in the ball.", "Any bound on the cost.")

    def law(self):
        return Resting(self.model.u_max, self.model.u_min)


@dataclass(frozen=True)
class Coasting(fmjs.Method):
    certificate = Ball
    allows = fmjs.Allows(guarantees=("every-path",), options=())

    share: float = 0.9

    def find(self, request, problem):
        assert isinstance(request.model, fmjs.Model) and not isinstance(request.model, fmjs.Plant)
        radius = self.share / np.linalg.norm(request.model.half_spaces(), axis=1).max()
        return Ball(**request.common_fields(), radius=float(radius))


class Clipping(fmjs.WrappedLaw):
    def __init__(self, inner, limit):
        super().__init__(inner)
        self.limit = limit[:, None]

    def guard(self, x, mode, theta, memory, wanted):
        modest = None if wanted is None else np.clip(wanted, -self.limit, self.limit)
        return super().guard(x, mode, theta, memory, modest)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Modest(fmjs.Wrapper):
    """It clips each wanted input, and then leaves it to the inner filter."""

    limit: np.ndarray

    def wrapped(self, law):
        return Clipping(law, self.limit)

    def checks(self):
        return [fmjs.Check("the limit is positive", [""], np.array([self.limit.min()]))]

    def claims(self):
        return fmjs.Claims("A wanted input is clipped first.")

    def shapes(self):
        return {"limit": (self.plant.inputs,)}


def tank(**keys):
    keys = {"bounds": ["3 <= h <= 6", "0 <= q <= 2"], "target": {"h": 4}, "dt": 0.5, "x0": [4.5]} | keys
    return fmjs.from_dynamics(["h' = q - 0.5*sqrt(h)"], ["q"], **keys)


WRAPPED = {name: SAVED / f"{name}.npz" for name in ("dpo_filter", "cells", "flow_apart_held")}
WRAPPED |= {name: TESTS / f"saved/format4/{name}.npz" for name in ("slopes", "plan", "observer")}
PLANTS = {
    "matrices": lambda: fmjs.Plant([0.5, -0.8], 1, P=[[0.5, 0.5]] * 2, u_max=1, x_max=1, x0=0.5),
    "euler": lambda: tank(sampling="euler"),
    "flow": tank,
}


@pytest.mark.parametrize("kind", PLANTS)
def test_a_method_without_gains_designs_verifies_simulates_saves_and_loads(kind, tmp_path):
    plant = PLANTS[kind]()
    made = fmjs.synthesize(plant, Coasting(share=0.8))
    made.save(tmp_path / "own.npz")
    with pytest.raises(fmjs.PlantError, match="pass it to load_design"):
        fmjs.load_design(tmp_path / "own.npz")
    design = fmjs.load_design(tmp_path / "own.npz", method=Coasting())
    assert design.verify().ok and str(design.verify()) == str(made.verify())
    assert design.area(0) == pytest.approx(1.6, rel=0.02)  # the nearer bound is 1 away
    assert design.K is None and design.cost_bound(plant.x0, 0) == np.inf and not design.in_terminal_set(plant.x0, 0)
    assert "gain" not in design.overview().text() and "Coasting" in str(design)

    runs = fmjs.simulate(design, steps=200, runs=5)
    assert (runs.u == plant.holding_input[0]).all() and not (runs.violations.any() or runs.left_region.any())
    assert runs.x_final == pytest.approx(plant.target[0, 0], abs=1e-4)
    assert not fmjs.worst_case(design, steps=3, width=4).found
    assert "Coasting" in str(fmjs.plot_regions(design).get_legend_handles_labels())
    with pytest.raises(fmjs.OutsideRegionError):
        design.controller()(plant.target[0] + 0.9, 0)
    with pytest.raises(fmjs.PlantError, match="cannot be exported"):
        fmjs.export_c(design, tmp_path)


def test_a_method_gets_only_what_it_allows_and_its_answer_is_checked():
    plant = PLANTS["matrices"]()
    with pytest.raises(fmjs.PlantError, match="sigma does not apply to method='Coasting'"):
        fmjs.synthesize(plant, Coasting(), sigma=1)
    with pytest.raises(fmjs.PlantError, match="cannot allow for the plant's w_max"):
        fmjs.synthesize(plant.replace(w_max=0.01), Coasting())
    with pytest.raises(fmjs.SolverError, match="the ball keeps the bounds"):
        fmjs.synthesize(plant, Coasting(share=1.1))
    with pytest.raises(fmjs.SolverError, match="a step shortens the state"):
        fmjs.synthesize(plant.replace(A=[0.5, 1.2]), Coasting())


def test_a_method_may_pass_its_model_to_the_rest_of_the_package():
    class Borrowing(fmjs.QuadraticCertificate):
        label = "Borrowed"

        @classmethod
        def find(cls, request, problem):
            K = fmjs.synthesize(request.model, "dpo").K
            assert fmjs.check_gains(request.model, K).ok and fmjs.mean_square_radius(request.model, K) < 1
            assert len(fmjs.simulate(request.model, runs=2)) == 2
            return cls.for_gains(K, request, problem)

    assert fmjs.synthesize(tank(), Borrowing).verify().ok


@pytest.mark.parametrize("name", WRAPPED)
def test_a_wrapper_goes_around_any_of_ours_and_verifies_simulates_saves_and_loads(name, tmp_path):
    inner = fmjs.load_design(WRAPPED[name])
    plant, limit = inner.plant, 0.1 * inner.plant.u_max
    fmjs.Design(Modest.around(inner.certificate, limit=limit)).save(tmp_path / "own.npz")
    with pytest.raises(fmjs.PlantError, match="Unknown wrapper 'Modest'"):
        fmjs.load_design(tmp_path / "own.npz")
    design = fmjs.load_design(tmp_path / "own.npz", method=Modest)
    assert design.verify().guaranteed == f"{inner.verify().guaranteed} A wanted input is clipped first."
    assert (design.area(0), design.notes, design.label) == (inner.area(0), inner.notes, inner.label)
    assert not replace(design, limit=-limit).verify().ok

    x0 = (inner.boundary(0, 1)[0] + plant.target[0]) / 2
    np.testing.assert_array_equal(*(fmjs.simulate(each, x0, 0, 20, 3).u for each in (design, inner)))
    asked = [
        fmjs.simulate(each, x0, 0, 20, 3, wanted=lambda x, mode, u=u: np.tile(u, (len(mode), 1)))
        for each, u in ((design, 100 * limit), (inner, limit), (inner, 100 * limit))
    ]
    assert np.array_equal(asked[0].u, asked[1].u) and not np.array_equal(asked[0].u, asked[2].u)
    assert not asked[0].violations.any()

    given, first = (x0, {}) if plant.outputs is None else (plant.outputs @ x0, {"estimate": x0})
    own, other = design.controller(**first), inner.controller(**first)
    assert own(given, 0, wanted=100 * limit) == pytest.approx(other(given, 0, wanted=limit))
    with pytest.raises(fmjs.PlantError, match="of your own cannot be exported"):
        fmjs.export_c(design, tmp_path)


def test_a_wrapper_that_changes_the_law_and_checks_nothing_promises_nothing():
    class Careless(fmjs.Wrapper):
        def wrapped(self, law):
            return Resting(law.u_max, law.u_min)

    design = fmjs.Design(Careless.around(fmjs.load_design(SAVED / "dpo_filter.npz").certificate))
    assert not design.verify().ok and "no guarantee" in design.overview().title


def test_a_wrapper_goes_around_a_method_of_ones_own(tmp_path):
    inner = fmjs.synthesize(tank(), Coasting())
    fmjs.Design(Modest.around(inner.certificate, limit=np.ones(1))).save(tmp_path / "own.npz")
    design = fmjs.load_design(tmp_path / "own.npz", method=[Modest, Coasting()])
    assert design.verify().ok and not fmjs.simulate(design).violations.any()
