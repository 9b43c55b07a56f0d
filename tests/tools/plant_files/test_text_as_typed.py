"""Names and formulas in YAML and TOML stay what they were typed as, or the error says how to type them."""

import pytest

import fmjs_core as fmjs
from fmjs_core.tools.values import parse_value


def loaded(folder, ending, text):
    (path := folder / f"plant.{ending}").write_text(text, encoding="utf-8")
    return fmjs.load_plant(path)


@pytest.mark.parametrize("word", ["on", "off", "NO", "yes", "True", "inf", "nan", "null", "Null"])
def test_yaml_keeps_a_name_as_text(tmp_path, word):
    as_input = loaded(tmp_path, "yaml", f"equations: [x+ = x/2 + 3*{word}]\ninputs: [{word}]\nlabels: [x, {word}]")
    assert as_input.step([2], [1], 0) == [4] and as_input.labels == ("x", word)
    text = f"equations:\n- x+ = x/2 + u\ninputs: u\nparameters:\n  {word}: 3\ntarget: {{x: {word}}}"
    assert loaded(tmp_path, "yaml", text).target == [[3]]
    assert loaded(tmp_path, "yaml", f"equations: [{word}+ = u]\ninputs: u\ntarget: {{{word}: 2}}").target == [[2]]
    assert parse_value("inputs", f"[{word}, u]") == [word, "u"] and parse_value("parameters", f"{{{word}: 1}}") == {
        word: 1
    }


def test_yaml_still_has_its_numbers_its_flags_and_its_nothing(tmp_path):
    plant = loaded(tmp_path, "yaml", "A: 1\nB: 1\nu_max: inf\nlabels: null\nname: 1.50\nmemberships: [1]")
    assert (plant.u_max[0], plant.labels, plant.name) == (float("inf"), ("x1", "u1"), "1.50")
    assert parse_value("hold_x0", "no") is False


@pytest.mark.parametrize(
    ("ending", "text", "cause"),
    [
        ("yaml", "inputs: u\nequations: [x+ = min(x, 0.5) + u]", r"Line 2: YAML splits .* comma after 'x\+ = min\(x'"),
        ("yaml", "A: [1, 2]\nB: 1\nmemberships: [max(0, min(x1, 1)), 0]", "comma.*double quotes"),
        ("yaml", "target: {x: max(1, 2)}", "comma.*double quotes"),
        ("yaml", "equations: [x[k+1] = x[k] + u]", "formula in double quotes"),
        ("yaml", "bounds:\n- |x| <= 1", "formula in double quotes"),
        ("toml", "equations = ['x' = v', 'v' = u']", "prime of a derivative.*double quotes"),
        ("toml", "equations = [\n  'a = 2*x',\n  'x' = a + u',\n]", "prime of a derivative"),
        ("toml", "dt = 1\nparameters = {m = 1, ω = 2}", 'write ω in double quotes: "ω"'),
        ("toml", "[target]\nθ1 = 2", "write θ1 in double quotes"),
        ("toml", "target.θ = 2", "write θ in double quotes"),
        ("toml", "inputs = [“u”]", "curly"),
        ("toml", "inputs = [u]", "needs double quotes"),
        ("toml", "```toml\ndt = 1\n```", "backticks"),
        ("json", '// mine\n{"dt": 1}', "no comments"),
        ("json", "{'inputs': ['u']}", "double quotes around each text"),
    ],
)
def test_the_error_names_the_cause(tmp_path, ending, text, cause):
    with pytest.raises(fmjs.PlantError, match=cause):
        loaded(tmp_path, ending, text)
