"""A bound may join states and inputs. Each run here is judged by the test's own arithmetic."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fmjs_core as fmjs

A, B = np.array([[1.05, 0.2], [0, 0.95]]), np.array([[0.02, 0.1], [0.2, 0]])
#: abs(x1) <= 2, -0.3 <= u1 + 0.5 x2 <= 0.5, abs(x2) <= 2, and u2 - 0.4 u1 <= 0.2
PHI, PHI_U = np.array([[1, 0], [0, 0.5], [0, 1], [0, 0]]), np.array([[0, 0], [1, 0], [0, 0], [-0.4, 1]])
LOW, HIGH = np.array([-2, -0.3, -2, -np.inf]), np.array([2, 0.5, 2, 0.2])
CHAIN = [[0.7, 0.3], [0.4, 0.6]]


def matrices(**more):
    bounds = {"Phi": PHI, "Phi_u": PHI_U, "x_min": LOW, "x_max": HIGH, "u_max": 1}
    return fmjs.Plant([A, 0.95 * A], [B, 0.8 * B], CHAIN, **bounds | more)


def pendulum(**more):
    """Its motor has less torque the faster it turns."""
    bounds = ["abs(x) <= 1", "abs(v) <= 2", "abs(u) <= 3", "abs(u + 0.8*v) <= 1.5"]
    return fmjs.from_dynamics(["x' = v", "v' = 2*sin(x) + u"], ["u"], bounds=bounds, dt=0.05, **more)


def rim(design, count=12):
    return 0.999 * design.boundary(0, count)


def hostile(*values):
    """Each run wants one of these for each input, and keeps to that for five steps."""
    chance, asked = np.random.default_rng(0), []

    def wanted(x, _modes):
        asked.append(chance.choice(values, (len(x), 2)) if len(asked) % 5 == 0 else asked[-1])
        return asked[-1]

    return wanted


def highest_load(runs):
    values = runs.x[:, :-1] @ PHI.T + runs.u @ PHI_U.T
    return np.maximum(values / HIGH, values / LOW)[..., [1, 3]].max()


METHODS = {
    "dpo": {"method": "dpo", "guarantee": "every-path"},
    "filter": {"method": "dpo", "guarantee": "every-path", "law": "filter"},
    "empc": {"method": "empc", "guarantee": "every-path"},
    "online": {"method": "online", "guarantee": "every-path"},
    "polytope": {"method": "polytope"},
}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_keeps_them_and_needs_to(name):
    design = fmjs.synthesize(matrices(), **METHODS[name])
    starts = rim(design, 4 if name == "online" else 12)
    runs = fmjs.simulate(design, starts, steps=8 if name == "online" else 30)
    assert design.verify().ok and highest_load(runs) <= 1 and not runs.violations.any()
    if name != "online":
        without = fmjs.synthesize(matrices(Phi=None, Phi_u=None, x_min=None, x_max=2), **METHODS[name])
        careless = fmjs.simulate(without, rim(without), steps=30, plant=matrices())
        assert highest_load(careless) > 1.2 and careless.violations.any()


@pytest.mark.parametrize("more", [{}, {"w_max": 0.004}, {"x_error": 0.002}], ids=["plain", "pushed", "noisy"])
@pytest.mark.parametrize("name", ["filter", "polytope"])
def test_no_wanted_input_breaks_them(name, more):
    design, wanted = fmjs.synthesize(matrices(**more), **METHODS[name]), hostile(-1e9, -0.4, 0.4, 1e9)
    runs = fmjs.simulate(design, 0.98 * rim(design), steps=40, wanted=wanted, converge=False)
    assert 0.98 < highest_load(runs) <= 1 and runs.inside.all()


@pytest.mark.parametrize("name", ["dpo", "polytope"])
def test_a_design_for_wider_ones_fails_its_check(name):
    design = fmjs.synthesize(matrices(), **METHODS[name])
    tighter = matrices(x_max=[2, 0.2, 2, 0.1])
    moved = design.certificate.changed(plant=tighter, made_on=design.model.replace(x_max=[2, 0.2, 2, 0.1]))
    assert any("joint bound" in check.name for check in fmjs.Design(moved).verify().failures)


@pytest.mark.parametrize("method", ["slopes", "polytope", None])
def test_on_a_flow_they_hold_between_the_samples_too(method):
    design = fmjs.synthesize(pendulum(), method)
    highest = 0
    for k, x in enumerate(rim(design, 6)):
        control = design.controller(converge=False)
        for step in range(25):
            (u,) = control(x, 0, wanted=[9 * (-1) ** (k + step // 8)])
            path = solve_ivp(lambda _, z, u=u: [z[1], 2 * np.sin(z[0]) + u], [0, 0.05], x, rtol=1e-10, atol=1e-12).y
            x, highest = path[:, -1], max(highest, np.abs(u + 0.8 * path[1]).max())
    assert 1.2 < highest <= 1.5


def test_behind_an_observer_they_hold_for_the_true_state():
    design = fmjs.synthesize(pendulum(outputs=["x"], y_error=[1e-4], x0_error=[1e-3, 0.01]), "slopes")
    runs = fmjs.simulate(design, 0.9 * rim(design, 8), steps=40, wanted=lambda x, _: 9 * np.sign(x[:, 1:]))
    assert 1 < np.abs(runs.u[..., 0] + 0.8 * runs.x[:, :-1, 1]).max() <= 1.5


def test_outside_the_region_a_bound_on_the_inputs_alone_still_holds():
    control = fmjs.synthesize(matrices(), "polytope").controller(strict=False)
    inputs = np.array([control(x, 0) for x in np.random.default_rng(0).normal(0, 30, (50, 2))])
    assert 0.19 < (inputs @ PHI_U[3]).max() <= 0.2


def test_they_survive_a_copy_a_change_and_a_file(tmp_path):
    plant = matrices()
    assert plant.Phi.tolist() == [[1, 0], [0, 1]] and plant.joint.high.tolist() == [0.5, 0.2]
    assert plant.replace(x_max=[3, 4]).x_max.tolist() == [3, 4]
    assert plant.replace(x_max=[3, 4]).joint.high.tolist() == [0.5, 0.2]
    assert plant.replace(x_max=[2, 0.6, 2, 0.1]).joint.high.tolist() == [0.6, 0.1]
    assert pendulum().replace(u_max=2).joint.high.tolist() == [1.5]
    for original in (plant, pendulum()):
        design = fmjs.synthesize(original, "polytope")
        design.save(tmp_path / "design.npz")
        opened = fmjs.load_design(tmp_path / "design.npz")
        assert opened.verify().ok and all(map(np.array_equal, opened.plant.joint, original.joint))


def test_what_cannot_keep_them_says_so():
    with pytest.raises(fmjs.PlantError, match="cannot keep a bound that joins"):
        fmjs.synthesize(pendulum(), "cells")
    with pytest.raises(fmjs.PlantError, match="Phi_u needs Phi"):
        fmjs.Plant(A, B, Phi_u=[1, 1], x_max=1)
    with pytest.raises(fmjs.PlantError, match=r"Phi_u must have shape \(4, 2\)"):
        matrices(Phi_u=[1, 1])
    with pytest.raises(fmjs.PlantError, match="on a disturbance cannot have any other"):
        fmjs.from_dynamics(["x+ = u + w"], ["u"], disturbances=["w"], bounds=["abs(w + u) <= 1"])
    with pytest.raises(fmjs.PlantError, match="within"):
        fmjs.from_dynamics(["x+ = x + u - 1"], ["u"], bounds=["abs(x) <= 1", "u - x <= 0.5"], target={"x": 0})
