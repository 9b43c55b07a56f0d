"""The notebooks' study on a user's own plant, with the methods of their choice."""

import re

import nbformat
import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.study import notebooks, study as study_module
from fmjs_core.tools.study.entrants import affordable_runs
from fmjs_core.tools.study.execution import read_notebook

from conftest import CASES, arm_design, run_cells, slow

DIODE = str(CASES / "diode.toml")


def results_of(number, folder, **parameters):
    """The variables of a notebook that is run as `fmjs reproduce` runs it on another plant."""
    nbformat.write(read_notebook(notebooks.notebooks()[number - 1], with_the_arm=False), path := folder / "a.ipynb")
    return run_cells(path, out=folder, **{"runs": 2, "steps": 3, "grid": 41} | parameters)


@pytest.mark.parametrize("number", range(1, 7))
def test_without_its_tagged_cells_a_notebook_says_nothing_of_the_arm(number):
    cells = read_notebook(notebooks.notebooks()[number - 1], with_the_arm=False).cells
    text = "\n".join(cell.source for cell in cells if "parameters" not in cell.metadata.get("tags", []))
    assert not re.search(r"\barm\b|robot_arm|torque|4\.1\b", text) and "study." in text


@pytest.mark.parametrize("number", [1, slow(2), 3, slow(4), slow(5), slow(6)])
def test_each_notebook_runs_on_a_plant_that_rests_away_from_zero(number, tmp_path):
    found = results_of(number, tmp_path, plant=DIODE, x0=[0.5, 0.05], plane="i,v")
    plant, written = found["study"].plant, "".join(path.read_text() for path in tmp_path.glob("*.tex"))
    assert plant.exact and plant.x0.tolist() == [0.5, 0.05] and not re.search(r"\barm\b|Paper:", written)
    if number == 3:
        assert found["explorer"].design.area(0) == found["designs"]["DPO-MPC"].area(0)
        assert found["designs"]["DPO-MPC"].area(0) == fmjs.synthesize(plant, "dpo").area(0)
        assert (tmp_path / "data/fig1.csv").read_text().startswith("set,mode,x2,x1")
    if number == 4:
        assert found["design"].level(found["far"], 0) == pytest.approx(0.95**2)
    if number == 5:
        kept = fmjs.load_design(tmp_path / "design.npz")
        assert kept.controller()(plant.target[0], 0) == pytest.approx(plant.holding_input[0])
        assert found["lqr"](plant.target[1], 1) == pytest.approx(plant.holding_input[1])
    if number == 6:  # the starts are spread around the target, and not around 0
        assert not list(tmp_path.glob("lemma*")) and "cells,0,0," in (tmp_path / "from_the_boundary.csv").read_text()


def test_a_plant_without_a_start_has_one_region_in_a_study_in_the_explorer_and_alone():
    plant = fmjs.load_plant("reactor")
    study, alone = fmjs.Study(plant="reactor", runs=2, steps=2), fmjs.synthesize(plant, "dpo")
    assert study.design().area(0) == study.explorer().design.area(0) == alone.area(0) > 1.5
    assert study.design().holds_start() and abs(study.plant.x0[1] - 350) < 10
    assert fmjs.figures.regions_figure([study.design()]).figure.axes[0].get_xlabel() == "Ca (mol/L)"


@pytest.mark.parametrize("read", [fmjs.Study.from_parameters, fmjs.Study.plant_of])
def test_a_notebook_without_todays_parameters_gets_one_line(read):
    """Its cells would compute in the distances from the target."""
    earlier = {name: value for name, value in vars(fmjs.Study().settings).items() if name != "methods"}
    with pytest.raises(fmjs.PlantError, match=r"^[^\n]*earlier fmjs[^\n]*fmjs lab[^\n]*$"):
        read(earlier | {"plant": DIODE})


def test_saved_designs_and_functions_enter_the_comparison_under_their_own_names(tmp_path, arm):
    arm_design("dpo", "every-path").save(path := tmp_path / "safe & sound.npz")
    assert list(fmjs.Study(methods=f"['empc', '{path}']").designs()) == ["EMPC", "safe & sound"]
    mine = fmjs.from_controller(arm, lambda x, mode: [-10 * x.sum()], label="$H_2$")
    study = fmjs.Study(methods=[mine, "dpo", path, path], runs=3, steps=4, x0=[0.1, 0.2])
    results = study.compare(designs := study.designs())
    assert list(designs) == ["$H_2$", "DPO-MPC", "safe & sound", "safe & sound (4)"]
    assert all(runs.x[0, 0].tolist() == [0.1, 0.2] for runs in results.values())
    figure, sizes = fmjs.figures.regions_figure(designs), fmjs.evidence.sizes_by_mode(designs)
    assert "different guarantees" in figure.figure.get_suptitle() and "$H_2$ has no region" in sizes.latex()
    assert len(fmjs.evidence.where_is_the_start(list(designs.values())).rows) == 3
    for picture in (figure, fmjs.figures.paths_figure("Fig. 4", results, "x")):
        picture.figure.draw_without_rendering()


def test_a_saved_design_is_refused_if_it_is_for_another_plant_or_fails_its_checks(tmp_path, dpo):
    dpo.save(path := tmp_path / "mine.npz")
    with pytest.raises(fmjs.PlantError, match="another plant, which differs in u_max"):
        fmjs.Study(methods=path, u_max=30)
    with pytest.raises(fmjs.PlantError, match="is not compared"):
        fmjs.Study(methods=[fmjs.Design(dpo.certificate, K=-dpo.K)])


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"methods": "dpo,emcp"}, "empc"),
        ({"methods": []}, "empty"),
        ({"methods": "missing.npz"}, "cannot be read"),
        ({"methods": [3]}, "entry of methods"),
        ({"plane": "0,0"}, "two different states"),
        ({"plane": [0, 2]}, "two different states"),
        ({"plane": 1}, "two different states"),
        ({"op3_weight": 2}, "op3_weight"),
        ({"plant": "boost", "methods": "auto,empc"}, "one target for all modes"),
    ],
)
def test_bad_parameters_are_refused_before_any_work(parameters, cause):
    with pytest.raises(fmjs.PlantError, match=cause):
        fmjs.Study(**parameters)


def test_the_weight_in_op3_reaches_dpo_alone():
    designs = fmjs.Study(op3_weight="0.01").designs(online=False)
    assert designs["DPO-MPC"].area(0) > 100 and designs["EMPC"].area(0) == arm_design("empc").area(0)


def test_fewer_runs_are_taken_only_by_default_and_the_table_is_told():
    by_default, chosen = (fmjs.Study(plant=DIODE, methods="online", **runs) for runs in ({}, {"runs": 100}))
    designs = by_default.designs()
    assert affordable_runs(arm_design("online")) == 100 > (runs := affordable_runs(designs["Online MPC"])) >= 10
    assert f"only {runs} runs" in by_default.remarks(designs)[0] and not chosen.remarks(designs)


def test_a_baseline_without_a_design_is_left_out_aloud_unless_it_was_asked_for(monkeypatch):
    def without_online(plant, real=study_module.synthesize, **options):
        if options["method"] == "online":
            raise fmjs.SolverError("It stalled.")
        return real(plant, **options)

    monkeypatch.setattr(study_module, "synthesize", without_online)
    study = fmjs.Study(plant=fmjs.Plant(2, 1, u_max=1, x0=0.1))
    assert list(designs := study.designs()) == ["DPO-MPC", "EMPC"] and "It stalled" in study.remarks(designs)[0]
    with pytest.raises(fmjs.SolverError, match="online has no design"):
        fmjs.Study(plant=study.plant, methods="dpo,online").designs()


def test_eulers_model_stands_in_only_under_its_own_name(monkeypatch):
    def only_by_euler(plant, real=study_module.synthesize, **options):
        if plant.exact:
            raise fmjs.SolverError("No proof was found.")
        return real(plant, **options)

    monkeypatch.setattr(study_module, "synthesize", only_by_euler)
    with pytest.warns(fmjs.FmjsWarning, match="for Euler's model"):
        design = fmjs.Study(plant=DIODE).chosen()
    assert design.plant.name == "Euler's model of Tunnel diode" and design.verify().ok


def test_the_figure_of_runs_that_all_diverge_ends_with_them():
    runs = fmjs.simulate(fmjs.load_plant(CASES / "truck.json"), runs=5, steps=300)
    figure = fmjs.figures.paths_figure("Fig. 5", {"open loop": runs}, "x", sharey=False).figure
    assert figure.axes[0].get_xlim()[1] < 30 and all(np.abs(ax.get_ylim()).max() < 40 for ax in figure.axes)


def test_notebook_7_prints_the_bound_that_its_plant_has():
    cells = [cell.source for cell in nbformat.read(notebooks.notebooks()[6], 4).cells if cell.cell_type == "code"]
    found = {}
    for source in (cells[0], cells[1].replace("<= 40", "<= 30"), cells[-2]):
        exec(source, found)
    assert f"{4.905 * 15:.1f} sin(angle)" in found["lesson"] and found["lesson"].endswith("bound of 30.")
