"""What the notebooks hold. test_reproduce.py runs them whole, through papermill."""

import ast
import pkgutil
import re

import nbformat
import papermill
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.study import notebooks
from fmjs_core.tools.study.settings import PARAMETERS, Settings

from conftest import arm_design, run_cells

each_notebook = pytest.mark.parametrize("path", notebooks.notebooks(), ids=lambda path: path.stem)


def tagged(path, tag):
    return [cell for cell in nbformat.read(path, 4).cells if tag in cell.metadata.get("tags", [])]


@each_notebook
def test_it_is_clean_and_takes_all_parameters_in_a_folded_cell(path):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in nbformat.read(path, 4).cells)
    (parameters,), defaults = tagged(path, "parameters"), {}
    exec(parameters.source, None, defaults)
    assert defaults == vars(Settings()) and list(papermill.inspect_notebook(path)) == PARAMETERS
    assert parameters.metadata["jupyter"]["source_hidden"]


@each_notebook
def test_it_uses_public_names_and_no_file_of_the_checkout(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell not in tagged(path, "parameters")]
    text, code = ("\n".join(c.source for c in cells if kind in ("", c.cell_type)) for kind in ("", "code"))
    whole, *builders = re.findall(".*fmjs_core.*", code)
    assert whole == "import fmjs_core as fmjs" and bool(builders) == (path.name[:2] in ("02", "03", "04"))
    assert all(re.match(r"from fmjs_core\.(lmi|algorithms)\b", line) for line in builders)  # the paper's own part
    assert set(re.findall(r"\bfmjs\.(\w+)", text)) <= set(fmjs.__all__)
    assert not re.search(r"\w\.(md|py|toml|csv)\b|docs/|eq:", text)
    assigned = {
        node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    assert not assigned & set(PARAMETERS)  # running the first cell again would take such a variable for a parameter


@pytest.mark.parametrize("path", notebooks.notebooks()[1:4], ids=lambda path: path.stem)
def test_it_points_to_functions_that_exist(path):
    names = re.findall(r"`(fmjs_core[\w.]+)`", path.read_text(encoding="utf-8"))
    assert len(names) >= 3 and all(callable(pkgutil.resolve_name(name)) for name in names)


@each_notebook
def test_it_opens_with_what_it_teaches_and_ends_with_exercises_whose_answers_are_folded(path):
    assert nbformat.read(path, 4).cells[0].source.split("\n\n")[1].startswith("You will learn")
    answers = tagged(path, "answer")
    assert len(answers) in (2, 3) and answers[-1] == nbformat.read(path, 4).cells[-1]
    assert all(cell.metadata["jupyter"]["source_hidden"] and cell.source.endswith(".folded()") for cell in answers)


@pytest.mark.parametrize(("number", "limits"), [(2, {"worst": 1e-4}), (3, {"growth": 1}), (4, {})])
def test_the_problem_typed_by_hand_gives_the_librarys_answer(number, limits):
    variables = run_cells(notebooks.notebooks()[number - 1], runs=2, steps=3, guarantee="every-path", x0="(1.5, -1.5)")
    assert max(variables["differences"]) < 1e-3
    for name, limit in limits.items():
        assert variables[name] < limit


def test_a_start_outside_the_region_is_said_to_be_outside(dpo):
    missing = arm_design("dpo", "every-path", hold_x0=False, cost_limit=50)
    assert fmjs.evidence.where_is_the_start([dpo, missing]).rows == [
        [dpo.certificate.title, False, True],
        [missing.certificate.title, False, False],
    ]
    runs = fmjs.simulate(missing, runs=3, steps=2)
    assert "3 of 3 runs began outside" in str(runs) and "began outside" not in str(fmjs.simulate(dpo, runs=3))
    assert "3 of 3 runs began outside" in " ".join(fmjs.table1([(missing, runs)]).notes)


@pytest.mark.slow
def test_each_uncertainty_breaks_a_nominal_design_and_not_the_robust_one(monkeypatch):
    def quick(plant, *method, real=fmjs.synthesize, **options):
        """The cells have their own tests, and would take most of the time."""
        if options.get("method") == "auto" and not plant.has_equations:
            return arm_design()
        return real(plant, *method, **options | ({"resolution": 60_000} if plant.noisy else {}))

    monkeypatch.setattr(fmjs, "synthesize", quick)
    found = run_cells(notebooks.notebooks()[7])
    for designs, plant in (("under_pushes", "pushed"), ("under_errors", "confused")):
        nominal, robust = fmjs.evidence.put_to_the_test(found[designs], found[plant], **found["batch"]).rows
        assert nominal[1] > robust[1] and nominal[2] > 0 == robust[2] and robust[3] == "no failure" != nominal[3]
    table = fmjs.evidence.under_the_dearest_chain(found["under_chains"], found["unsure"], **found["batch"])
    assert [row[-1] for row in table.rows[-2:]] == ["broken", "not broken"]
    reckless = fmjs.figures.reckless_figure(found["for_the_reactor"], found["reactor"], [320], 1, 30, 60, 0).data
    assert {name for name, *_, leaves_the_region in reckless.rows if leaves_the_region} == {"Euler's model"}
    assert max(highest for *_, highest, _ in reckless.rows) < 371  # the bound is 370, and the filter steers back
    (_, _, left, _), (_, _, *with_x_error) = found["rows_with_errors"]
    assert left > 0 and with_x_error == [0, 0]
