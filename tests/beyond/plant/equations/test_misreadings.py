"""Text that looks like something else is an error, or is read as it is meant."""

import pytest

import fmjs_core as fmjs

from conftest import CASES


def plant(equations=("x' = -x + u/m",), **keys):
    return fmjs.from_dynamics(list(equations), ["u"], **{"parameters": {"m": 1}, "dt": 0.1} | keys)


def test_keys_below_a_table_are_sent_back_up():
    with pytest.raises(fmjs.PlantError, match=r"parameters has x_error, R, x0.*above the line \[parameters\]"):
        fmjs.load_plant(CASES / "late_key.toml")


@pytest.mark.parametrize("table", ["parameters", "target", "units"])
@pytest.mark.parametrize(
    "line", ["S = 2", "Q = 2", "u_max = 3", "dt = 0.1", 'sampling = "euler"', 'bounds = ["x <= 1"]']
)
def test_that_holds_for_every_table_and_key(tmp_path, table, line):
    (path := tmp_path / "plant.toml").write_text(f"""equations = ["x+ = x + u"]\ninputs = ["u"]\n[{table}]\n{line}""")
    with pytest.raises(fmjs.PlantError, match=f"{table} has {line.split()[0]},"):
        fmjs.load_plant(path)


def test_a_name_that_a_formula_uses_is_the_plants_own():
    circuit = plant(["x' = (u - R*x)/L"], parameters={"R": 2, "L": "S/2", "S": 1}, units={"dt": "ms"})
    assert circuit.step([1], [2], 0) == pytest.approx([1]) and circuit.R.item() == 1


@pytest.mark.parametrize("text", ["0.2 +- 0.02", "0.2+-0.02", "0.2 +/- 0.02", "0.2 ± 3%", "(0.2 -+ 0.02)"])
def test_a_tolerance_is_no_difference(text):
    for keys in ({"parameters": {"m": text}}, {"parameters": {"m": [text]}}, {"target": {"x": text}}):
        with pytest.raises(fmjs.PlantError, match="without a tolerance"):
            plant(**keys)


def test_nor_is_it_in_a_bound():
    with pytest.raises(fmjs.PlantError, match="both sides"):
        plant(bounds=["u <= +-3"])
    assert plant(parameters={"m": "3 + -1"}).derivation.system.parameters["m"] == [2]


@pytest.mark.parametrize(
    ("equations", "states"),
    [
        (["e_dot = v", "v' = -e - 2*e_dot + u"], ("e", "v")),
        (["pi_dot = -pi + y", "y' = u"], ("pi", "y")),
        (["m_dot = 0.5*h", "h_dot = u - m_dot", "y' = h - y"], ("h", "y")),
        (["m_dot = 0.5*h", "h_dot = u - m_dot"], ("h",)),
        (["x_dot = v", "v_dot = -v + u"], ("x", "v")),
        (["x_ddot = -x_dot + u"], ("x", "x'")),
    ],
)
def test_each_dotted_name_is_judged_by_itself(equations, states):
    assert plant(equations).labels[:-1] == states


def test_a_state_named_e_is_no_base_of_the_exponential():
    with pytest.raises(fmjs.PlantError, match=r"write exp"):
        plant(["e_dot = v", "v' = e^(-v) - 1 + u"])


@pytest.mark.parametrize("power", ["x1.^2.^3", "x1^2^3", "x1**2^3", "x1^2**3", "2^-x1^2"])
def test_a_power_of_a_power_needs_brackets(power):
    with pytest.raises(fmjs.PlantError, match="Add the brackets"):
        plant([f"x1+ = {power} + u"])
    with pytest.raises(fmjs.PlantError, match="Add the brackets"):
        fmjs.Plant([1, 2], 1, memberships=[power, f"1 - {power}"])


@pytest.mark.parametrize(("power", "value"), [("x**2**3", 256), ("(x.^2).^3", 64), ("x^(2^3)", 256), ("x^2*x^3", 32)])
def test_with_brackets_or_in_python_it_is_read(power, value):
    assert plant([f"x+ = {power} + u"], bounds=["abs(x) <= 2"]).step([2], [0], 0) == pytest.approx([value])
