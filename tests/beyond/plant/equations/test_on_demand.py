"""Loading a plant proves nothing that takes long. Its rules are derived when a method asks for them."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.plant.equations import derivation, rules


def nested(text, depth):
    return "x" if depth == 0 else text.replace("@", nested(text, depth - 1))


def plant(term, **keys):
    bounds = ["abs(x) <= 1", "abs(y) <= 1", "abs(u) <= 2"]
    return fmjs.from_dynamics([f"x' = u + {term}", "y' = -y"], ["u"], bounds=bounds, dt=0.1, **keys)


@pytest.mark.parametrize(
    "term",
    [
        nested("(@^6)", 7),
        nested("(@^2)", 18),
        nested("tanh(@ + y)", 18),
        nested("max(@, y)", 37),
        nested("(x/(3 + @))", 18),
        nested("(exp(x)/(1 + exp(@)) - 0.3)", 12),
        "*".join(f"sin({k}*x)" for k in range(1, 40)),
    ],
    ids=lambda term: term[-20:],
)
def test_a_short_text_with_a_long_derivation_loads_runs_and_saves_without_it(monkeypatch, tmp_path, term):
    monkeypatch.setattr(rules, "derive", lambda *_: pytest.fail("Rules were derived."))
    fmjs.save_plant(plant(term).replace(R=2), tmp_path / "plant.json")
    runs = fmjs.simulate(fmjs.load_plant(tmp_path / "plant.json"), [0.1, 0.5], steps=2, runs=1)
    assert runs.x_final[0, 1] == pytest.approx(0.5 * np.exp(-0.2))


def test_a_power_of_powers_is_not_multiplied_out():
    found = plant(nested("(@^6)", 3), sampling="euler")
    theta = found.rule_weights([0.999, 0], [0], 0)
    assert (found.blend(theta)[0][0] @ [0.999, 0])[0] == pytest.approx(0.999 + 0.1 * 0.999**216)


def test_only_a_method_that_needs_rules_objects_to_their_number():
    names = [f"x{k}" for k in range(9)]
    equations, bounds = [f"{x}' = u - sin({x}) + w" for x in names], [f"|{x}| <= 1" for x in [*names, "w"]]
    many = fmjs.from_dynamics(equations, ["u"], disturbances=["w"], bounds=bounds, dt=0.1, x0=[0.1] * 9)
    assert fmjs.simulate(many, steps=3).w.any() and "limit of 8" in str(many) and "limit of 8" in many._repr_html_()
    with pytest.raises(fmjs.PlantError, match="limit of 8"):
        fmjs.synthesize(many, "dpo", "every-path")


@pytest.mark.parametrize("sampling", ["exact", "euler"])
def test_a_check_that_is_put_off_is_made_before_any_design(monkeypatch, sampling):
    monkeypatch.setattr(derivation, "PATIENCE", -1)
    undefined = plant("0*sqrt(0.5 + x)", sampling=sampling)
    with pytest.raises(fmjs.PlantError, match="square root of a negative"):
        fmjs.synthesize(undefined, "polytope")


def test_a_search_for_the_target_that_breaks_down_is_no_raw_error():
    with pytest.raises(fmjs.PlantError, match="No equilibrium"):
        plant("1/(1e-9 + (x - y)^2)")
