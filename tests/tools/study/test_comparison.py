"""A comparison on another plant, or with a user's own controller, is fair and holds nothing of the paper's arm."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.study import study as study_module

from conftest import CASES, shared


def by_row(table):
    return {name: values for name, *values in table.rows}


@shared
def on_the_truck():
    study = fmjs.Study(plant=str(CASES / "truck.json"))
    dpo, empc = study.designs(online=False).values()
    assert "With gains of its own it would hold it" in study.remarks({})[0]
    return dpo, empc, fmjs.synthesize(study.plant, "empc")


@pytest.mark.slow
def test_a_method_whose_runs_never_reach_its_region_is_timed_all_the_same():
    designs = on_the_truck()[:2]
    results = [(design, fmjs.simulate(design, runs=2, steps=5)) for design in designs]
    table, by_horizon = fmjs.table1(results), fmjs.solver_time_by_horizon(list(designs), results[0][1])
    assert min(by_row(table)["Best path: ratio"]) > 0 and "EMPC solved nothing within" in " ".join(table.notes)
    assert by_horizon.rows[1][2] > 0 and "near the edge" in by_horizon.notes[0]


def test_empc_gets_the_gains_of_dpo_and_then_has_the_smaller_region():
    dpo, empc, alone = on_the_truck()
    assert np.array_equal(dpo.K, empc.K) and dpo.sigma == empc.sigma and empc.verify().ok
    assert alone.area(0) > dpo.area(0) > 10 * empc.area(0)  # by itself, its shadow would win
    assert np.array_equal(dpo.P_terminal, empc.P_terminal)
    sizes = fmjs.evidence.sizes_by_mode({"DPO-MPC": dpo, "EMPC": empc})
    assert sizes.title == "Volumes" and not sizes.notes and sizes.rows[0][3] > sizes.rows[0][2]


def test_a_figure_says_that_it_is_a_projection_and_that_the_gains_differ():
    dpo, empc, alone = on_the_truck()
    fair, unfair = (fmjs.figures.regions_figure([dpo, other], plane=(0, 2)) for other in (empc, alone))
    assert "projections from 3 states" in fair.figure.get_suptitle() and "gains" not in fair.figure.get_suptitle()
    assert "EMPC has other terminal gains than DPO-MPC" in unfair.figure.get_suptitle()
    assert fair.data.columns[2:] == ["x1", "x3"] and fair.figure.axes[0].get_ylabel() == dpo.plant.labels[2]


def test_the_table_of_another_plant_has_volumes_and_none_of_the_papers_times():
    dpo, _, alone = on_the_truck()
    table = fmjs.table1([(design, fmjs.simulate(design, runs=2, steps=5)) for design in (dpo, alone)])
    assert by_row(table)["Region volume in mode 1"] == [dpo.volume(0), alone.volume(0)]
    assert "arm" not in table.latex() and "Paper" not in table.csv() and "other terminal gains" in table.text()


def test_the_design_that_a_study_keeps_is_in_the_users_coordinates():
    design = fmjs.Study(plant=str(CASES / "diode.toml")).chosen()
    plant = design.plant
    assert plant.exact and plant.holding_input.any() and design.verify().ok
    assert design.controller()(plant.target[0], 0) == pytest.approx(plant.holding_input[0])
    runs = fmjs.simulate(design, design.boundary(0, 4) * 0.9 + 0.1 * plant.target[0], 0, steps=5)
    assert by_row(fmjs.table1([(design, runs)]))["General solver: time per solve (ms)"][0] > 0


def test_a_plain_function_costs_what_riccati_says_and_is_never_shown_as_guaranteed(tmp_path):
    plant = fmjs.Plant(A=[[1.1, 0.2], [0, 0.9]], B=[0, 1], u_max=50, x0=[1, 0])
    riccati, design = fmjs.coupled_riccati(plant), fmjs.synthesize(plant, "dpo")
    mine = fmjs.from_controller(plant, lambda x, mode: riccati.K[mode] @ x, label="LQR")
    results = [(each, fmjs.simulate(each, runs=1, steps=200)) for each in (design, mine)]
    table = fmjs.table1(results, labels=["Theirs", "=Mine & co"])
    rows = by_row(table)
    assert rows["Mean cost"][1] == pytest.approx(riccati.X[0, 0, 0]) and rows["Guarantee"] == ["mean-square", "none"]
    assert rows["Region area in mode 1"][1] is None and rows["Runs that left the region"] == [0, None]
    assert "'=Mine & co" in table.csv() and r"Mine \& co" in table.latex()
    assert not mine.verify().ok and not mine.contains([0, 0], 0) and "no guarantee" in str(mine)
    assert "LQR has no region" in fmjs.plot_regions([mine, design]).get_legend_handles_labels()[1]
    assert {row[0] for row in fmjs.figures.regions_figure([mine, design]).data.rows} == {"DPO-MPC", "terminal set"}
    refused = {
        "cannot be saved": lambda: mine.save(tmp_path / "mine.npz"),
        "not exported": lambda: fmjs.export_c(mine, tmp_path),
        "has no region": lambda: fmjs.worst_case(mine),
        "no matrices": mine.latex,
        "every-path": lambda: mine.controller(converge=False),
        "2 texts": lambda: fmjs.table1(results, labels=["One"]),
    }
    for message, call in refused.items():
        with pytest.raises(fmjs.PlantError, match=message):
            call()
    assert not list(tmp_path.iterdir())


def test_a_function_that_asks_too_much_is_clipped_and_one_that_diverges_is_kept():
    plant = fmjs.Plant(A=1e3, B=1, u_max=1, x0=1)
    greedy = fmjs.from_controller(plant, lambda x, mode: -1e3 * x)
    runs = fmjs.simulate(greedy, runs=2, steps=200, workers=2)
    assert runs.diverged.all() and runs.input_violations.all() and runs.mean_cost == np.inf
    assert greedy.controller()([1], 0) == [-1]


@pytest.mark.parametrize("answer", [None, [1, 2], "up", 1j])
def test_a_function_that_gives_no_input_is_named(answer):
    mine = fmjs.from_controller(fmjs.Plant(A=2, B=1, x0=1), lambda x, mode: answer, label="Mine")
    with pytest.raises(fmjs.PlantError, match="The input of Mine must be 1 real"):
        fmjs.simulate(mine)


def test_a_function_runs_on_equations_that_have_too_many_terms_for_any_rules():
    names = [f"x{k}" for k in range(9)]
    plant = fmjs.from_dynamics(
        [f"{x}' = u - sin({x})" for x in names], ["u"], bounds=[f"|{x}| <= 1" for x in names], dt=0.1
    )
    mine = fmjs.from_controller(plant, lambda x, mode: -x.mean())
    assert (
        np.abs(fmjs.simulate(mine, [0.5] * 9, runs=1).x_final).max() < 1e-3 and mine.controller()([0.5] * 9, 0) == -0.5
    )


def test_the_table_says_when_the_methods_met_other_modes(dpo):
    table = fmjs.table1([(dpo, fmjs.simulate(dpo, runs=2, steps=20, seed=seed)) for seed in (0, 1)])
    assert "different mode sequences" in table.notes[0] and "Paper: ratio" in by_row(table)


def test_where_empc_has_the_larger_region_the_table_names_the_weight_that_causes_it():
    usual, light = (
        fmjs.Study(plant=str(CASES / "diode.toml"), op3_weight=w).designs(online=False) for w in (None, 0.001)
    )
    assert usual["DPO-MPC"].size() < usual["EMPC"].size() < light["DPO-MPC"].size()
    assert "op3_weight" in fmjs.evidence.sizes_by_mode(usual).notes[0] and not fmjs.evidence.sizes_by_mode(light).notes


@pytest.mark.parametrize(("steps", "warned"), [(2, True), (60, False)])
def test_the_table_says_when_the_runs_end_before_they_settle(dpo, steps, warned):
    assert ("have not settled" in " ".join(fmjs.table1([(dpo, fmjs.simulate(dpo, steps=steps))]).notes)) == warned


def test_a_long_wait_for_online_mpc_is_announced(monkeypatch):
    monkeypatch.setattr(study_module, "LONG_WAIT", 0)
    study = fmjs.Study(methods="online", runs=1, steps=2)
    with pytest.warns(fmjs.FmjsWarning, match="minutes for 1 runs.*-p methods dpo,empc"):
        assert len(study.compare(study.designs())["Online MPC"]) == 1
