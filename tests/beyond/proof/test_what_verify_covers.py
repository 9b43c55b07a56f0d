"""A guarantee is about the law that was checked, and every saved number that a design returns is checked."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.methods.slopes.certificate import SlopeCertificate
from fmjs_core.beyond.wrappers.observer.certificate import ObserverCertificate
from fmjs_core.verifier import Check

from conftest import CASES, SAVED, TESTS


class Holding(fmjs.Law):
    """It sends a new input only at every fifth step."""

    def __init__(self, own):
        super().__init__(own.model.u_max)
        self.K = own.K[:, 0]

    def start(self, runs):
        return np.zeros((runs, 2))

    def step(self, x, mode, theta, memory):
        u = np.where(memory[:, 0] % 5, memory[:, 1], np.einsum("kb,bk->k", self.K[mode, 0], x))
        always = np.ones(len(mode), bool)
        return self.within_bounds(u[None], always, ~always, np.column_stack([memory[:, 0] + 1, u]))


class Lqr(fmjs.QuadraticCertificate):
    label = "LQR"

    @classmethod
    def find(cls, request, problem):
        return cls.for_gains(fmjs.coupled_riccati(request.model, theta=request.model.at_origin()).K, request, problem)


class OnEvents(Lqr):
    def law(self):
        return Holding(self)


class WithNothingNew(OnEvents):
    def checks(self):
        return super().checks()


class Larger(Lqr):
    def region(self, mode):
        return replace(self, sigma=4 * self.sigma).terminal_set(mode)


@pytest.mark.parametrize("kind", [OnEvents, WithNothingNew, Larger])
@pytest.mark.parametrize("as_matrices", [False, True])
def test_a_law_or_a_region_that_nothing_checks_has_no_guarantee(kind, as_matrices, tmp_path):
    plant = fmjs.load_plant(CASES / "spring.toml").replace(x0=None)
    design = fmjs.synthesize(plant.centred() if as_matrices else plant, kind, "every-path")
    report = design.verify()
    assert [each.name for each in report.failures] == ["the checks are of the law that runs"] and not report.guaranteed
    assert design.certificate.title == "LQR (no guarantee)" and design.cost_bound([0, 0], 0) == np.inf
    design.save(tmp_path / "design.npz")
    assert not fmjs.load_design(tmp_path / "design.npz", method=kind).verify().ok


def test_the_simulator_and_the_controller_ask_the_region_and_not_the_law():
    design = fmjs.synthesize(fmjs.load_plant(CASES / "spring.toml"), OnEvents, "every-path")
    runs = fmjs.simulate(design, 0.9 * design.boundary(0, 30), 0)
    levels = [[design.level(x, mode) for x, mode in zip(*run)][:-1] for run in zip(runs.x, runs.mode)]
    assert runs.left_region.any() and (runs.inside == (np.array(levels) <= 1)).all()
    with pytest.raises(fmjs.OutsideRegionError):
        design.controller()(2 * design.boundary(0, 1)[0], 0)


def test_a_law_with_checks_of_its_own_rests_on_those_and_the_report_says_so():
    class Checked(OnEvents):
        def checks(self):
            return [*super().checks(), Check("my theorem", [""], np.ones(1))]

    report = fmjs.synthesize(fmjs.Plant(0.5, 1, u_max=1, x_max=1), Checked, "every-path").verify()
    assert report.ok and "That the checks of LQR prove this of its own law." in report.not_guaranteed


def altered(path, folder, key, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays.pop("header")))
    holder = arrays if key in arrays else header
    holder[key] = change(holder.get(key))
    np.savez(folder / "altered.npz", header=json.dumps(header), **arrays)
    return fmjs.load_design(folder / "altered.npz")


FORMAT4 = TESTS / "saved/format4"


@pytest.mark.parametrize(
    ("path", "key", "change"),
    [
        (FORMAT4 / "slopes_disturbed.npz", "part1.final_scale", lambda _: 1e-9),
        (FORMAT4 / "slopes_disturbed.npz", "part1.final_scale", lambda scale: 0.99 * scale),
        (FORMAT4 / "observer.npz", "early.part1.final_scale", lambda _: 1e-9),
        (FORMAT4 / "slopes.npz", "part1.final_scale", lambda _: 0.5),
        (SAVED / "polytope.npz", "final_scale", lambda _: 0.5),
        (SAVED / "polytope_disturbed.npz", "final_scale", lambda _: 1e-9),
        (SAVED / "dpo_errors.npz", "final_scale", lambda _: 1e-9),
        (FORMAT4 / "slanted.npz", "part1.facets", lambda rows: 2 * rows),  # its area would be four times too large
        (FORMAT4 / "plan.npz", "part1.multipliers", lambda M: -M),
        (FORMAT4 / "plan.npz", "part1.curvature", lambda M: -M),
        (FORMAT4 / "plan.npz", "part1.W", lambda M: 1e-9 * M),
    ],
)
def test_an_altered_number_loads_and_fails(tmp_path, path, key, change):
    assert fmjs.load_design(path).verify().ok
    assert not altered(path, tmp_path, key, change).verify().ok


def test_no_proof_reads_the_name_of_a_check(monkeypatch):
    observed, sampled = fmjs.load_design(FORMAT4 / "observer.npz"), Check("any name", [""], np.ones(1), sampled=True)
    assert isinstance(observed.certificate, ObserverCertificate) and observed.verify().ok
    checks = SlopeCertificate.checks
    monkeypatch.setattr(SlopeCertificate, "checks", lambda self: [*checks(self), sampled])
    assert not observed.verify().ok
    made = Check.__init__
    monkeypatch.setattr(Check, "__init__", lambda self, name, *more, **fields: made(self, "x", *more, **fields))
    assert fmjs.load_design(SAVED / "dpo_filter.npz").verify().ok
