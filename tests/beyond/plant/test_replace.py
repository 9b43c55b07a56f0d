"""`replace` gives what a new plant with those fields would give."""

from itertools import combinations

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.plant.equations import plant as with_equations
from fmjs_core.beyond.plant.plant import ARGUMENTS, FIELDS
from fmjs_core.tools.cli.main import main


def chain(rng):
    return rng.dirichlet([5, 5], 2)


def rates(rng):
    return rng.uniform(1, 2, (2, 1)) * [[-1, 1], [1, -1]]


#: A random value for each field, for two modes and two states.
SHARED = {
    "P": chain,
    "rates": rates,
    "dt": lambda rng: rng.uniform(0.05, 0.2),
    "P_min": lambda rng: rng.uniform(0, 0.1, (2, 2)),
    "P_max": lambda rng: rng.uniform(0.9, 1, (2, 2)),
    "P_vertices": lambda rng: [chain(rng), chain(rng)],
    "detector": chain,
    "S": lambda rng: rng.uniform(1, 2, 2),
    "R": lambda rng: rng.uniform(1, 2),
    "x0": lambda rng: rng.uniform(-0.1, 0.1, 2),
    "mode0": lambda rng: int(rng.integers(2)),
    "name": lambda rng: f"plant {rng.integers(99)}",
    "labels": lambda rng: [f"z{k}" for k in rng.permutation(3)],
    "x_error": lambda rng: rng.uniform(0, 0.01, 2),
    "outputs": lambda rng: rng.uniform(1, 2, (rng.integers(1, 3), 2)),
    "y_error": lambda rng: rng.uniform(0, 0.1, 2),
    "x0_error": lambda rng: rng.uniform(0, 0.1, 2),
}
OF_MATRICES = SHARED | {
    "A": lambda rng: rng.normal(size=(2, 1, 2, 2)),
    "B": lambda rng: rng.normal(size=(2, 1, 2, 1)),
    "E": lambda rng: rng.normal(size=(2, 1, 2, 2)),
    "w_max": lambda rng: rng.uniform(0, 0.1, 2),
    "u_max": lambda rng: rng.uniform(1, 2),
    "u_min": lambda rng: -rng.uniform(1, 2),
    "Phi": lambda rng: rng.normal(size=(2, 2)),
    "Phi_u": lambda rng: rng.normal(size=(2, 1)) * [[0], [1]],
    "x_max": lambda rng: [rng.uniform(1, 2), rng.choice([np.inf, 3])] if rng.integers(3) else rng.uniform(1, 2),
    "x_min": lambda rng: [-rng.uniform(1, 2), rng.choice([-np.inf, -4])],
    "memberships": lambda rng: [str(rng.choice(["1", "1 + 0*x1"]))],
    "discretisation": lambda rng: f"some rule {rng.integers(99)}",
}
OF_EQUATIONS = SHARED | {
    "equations": lambda rng: ["x' = v", f"v' = {rng.uniform(1, 2):.2f}*k*sin(x) + u + w"],
    "inputs": lambda rng: ["u"],
    "disturbances": lambda rng: ["w"],
    "parameters": lambda rng: {"k": rng.uniform(1, 2)},
    "bounds": lambda rng: ["abs(x) <= 1", f"abs(u) <= {rng.uniform(5, 9)}", "abs(w) <= 0.1"],
    "target": lambda rng: {"x": rng.uniform(-0.2, 0.2)},
    "sampling": lambda rng: str(rng.choice(["exact", "euler"])),
    "units": lambda rng: {"x": str(rng.choice(["m", "rad"]))},
}
KINDS = {
    "matrices": (fmjs.Plant, OF_MATRICES, ["A", "B"]),
    "equations": (
        fmjs.from_dynamics,
        OF_EQUATIONS,
        ["equations", "inputs", "disturbances", "parameters", "bounds", "dt"],
    ),
}


def described(make, *arguments, **keywords):
    try:
        plant = make(*arguments, **keywords)
    except fmjs.PlantError:
        return None
    names = [name for name in FIELDS if name not in ("memberships", "Phi_u")] + ["joint", "dt", "target", "axis_labels"]
    return {name: getattr(plant, name) for name in names} | {"memberships": repr(plant.memberships)}


def test_every_field_is_tried():
    assert set(OF_MATRICES) == set(ARGUMENTS) and set(OF_EQUATIONS) == set(with_equations.ARGUMENTS)


@pytest.mark.parametrize(("kind", "field"), [(kind, field) for kind in KINDS for field in KINDS[kind][1]])
def test_it_gives_a_new_plant(kind, field):
    make, values, needed = KINDS[kind]
    rng, compared = np.random.default_rng(0), 0
    others = [("P",), ("dt", "rates"), ("P_min",), ("P_vertices",), ("P", "outputs"), ("P", "outputs", "y_error")]
    others += [("P", "dt", "w_max"), ("P", "x_max"), ("P", "u_min", "x_min"), ("P", "units")]
    others += [("P", "Phi", "x_max", "Phi_u")]
    others += [("P", *pair) for pair in combinations(("u_max", "Phi", "x_max"), 2)]
    for names in (names for names in others if set(names) <= set(values)):
        given = {name: values[name](rng) for name in [*needed, *names, *[field] * int(rng.integers(2))]}
        if described(make, **given) is None:
            continue
        changes = {field: values[field](rng)}
        if field in ("A", "B", "E") and "dt" in given:
            changes["dt"] = given["dt"]
        in_its_place = {"P": "rates", "rates": "P"}.get(field)
        new = described(make, **{name: value for name, value in given.items() if name != in_its_place} | changes)
        if new is not None and not (field == "dt" and "dt" not in given):
            np.testing.assert_equal(described(make(**given).replace, **changes), new, str(names))
            compared += 1
    assert compared


def test_new_matrices_for_a_sampled_plant_must_say_what_they_are():
    plant = fmjs.Plant(A=-1, B=1, dt=0.1)
    with pytest.raises(fmjs.PlantError, match="give dt beside it"):
        plant.replace(A=-2)
    assert plant.replace(A=-2, dt=0.1).A.item() == pytest.approx(np.exp(-0.2))
    assert plant.centred().replace(A=0.5).A.item() == 0.5
    with pytest.raises(fmjs.PlantError, match="discrete"):
        plant.centred().replace(dt=0.2)


def test_an_even_range_stays_even_and_another_keeps_its_side(tmp_path, capsys):
    bounds = ["abs(angle) <= 1", "-3 <= speed <= 4", "abs(torque) <= 10"]
    pendulum = fmjs.from_dynamics(
        ["angle' = speed", "speed' = sin(angle) + torque"], ["torque"], bounds=bounds, dt=0.05
    )
    fmjs.save_plant(pendulum, path := tmp_path / "pendulum.json")
    for plant in (pendulum.replace(u_max=3, x_max=[0.5, 2]), fmjs.load_plant(path, u_max=3, x_max=[0.5, 2])):
        assert (plant.u_min.tolist(), plant.x_min.tolist()) == ([-3], [-0.5, -3])
    assert pendulum.replace(u_min=-2).replace(u_max=3).u_min.tolist() == [-2]
    assert main(["design", str(path), "-p", "u_max", "3", "--method", "slopes", "--out", str(tmp_path / "d.npz")]) == 0
    assert fmjs.load_design(tmp_path / "d.npz").plant.u_min.tolist() == [-3]


@pytest.mark.parametrize("rest", ["u_max:", "x_max:\n  - 1\n  -", "w_max:"])
def test_a_forgotten_value_in_yaml_is_an_error(tmp_path, rest):
    (path := tmp_path / "plant.yaml").write_text(f"A: [[1, 0], [0, 1]]\nB: [1, 1]\n{rest}\n")
    with pytest.raises(fmjs.PlantError, match=f"{rest[:5]} has no value"):
        fmjs.load_plant(path)
    path.write_text("A: 1\nB: 1\nu_max: null\nname:\n")
    assert np.isinf(fmjs.load_plant(path).u_max)


@pytest.mark.parametrize(("value", "cause"), [("[0,5 1,5]", "decimal comma"), ("", "no value")])
def test_a_value_on_the_command_line_names_its_fault(capsys, value, cause):
    assert main(["design", "robot_arm", "-p", "x_max", value]) == 2 and cause in capsys.readouterr().err


@pytest.mark.parametrize("text", ['{"A": 1, "B": 1,}', '{"A": [1,\n], "B": 1}'])
def test_a_trailing_comma_in_json_is_named(tmp_path, text):
    (path := tmp_path / "plant.json").write_text(text)
    with pytest.raises(fmjs.PlantError, match="no comma before a closing bracket"):
        fmjs.load_plant(path)
