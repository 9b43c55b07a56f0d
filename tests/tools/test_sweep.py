import csv
import subprocess
import sys

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools import sweeps

# Mode 2 doubles the state and has no input, so a design exists exactly while 4 P[1, 1] < 1.
PLANT = fmjs.Plant([1.2, 2], [1, 0], [[0.5, 0.5], [0.9, 0.1]], u_max=1, x0=0.3)
GRID = {"P[1,1]": [0, 0.2, 0.3, 1.5], "u_max": [1, 2]}


@pytest.fixture(scope="module")
def expected():
    return fmjs.sweep(PLANT, GRID, method="dpo", runs=10, workers=1)


def test_each_point_is_a_row(expected):
    assert [row["status"] for row in expected.rows[::2]] == ["ok", "ok", "infeasible", "invalid"]
    design = fmjs.synthesize(PLANT.replace(P=[[0.5, 0.5], [0.8, 0.2]], u_max=2), "dpo")
    assert expected.rows[3]["area"] == pytest.approx(design.area(0))
    assert expected.rows[3]["mean_cost"] == pytest.approx(fmjs.simulate(design, runs=10).mean_cost)


def test_processes_give_the_same_table(expected):
    assert fmjs.sweep(PLANT, GRID, method="dpo", runs=10, workers=2).rows == expected.rows


def test_a_dask_cluster_gives_the_same_table(expected, tmp_path):
    fmjs.save_plant(PLANT, tmp_path / "plant.json")
    script = (
        "import distributed, fmjs_core as fmjs\n"
        "with distributed.LocalCluster(n_workers=2, processes=False, protocol='tcp://', host='127.0.0.1',\n"
        "                              dashboard_address='127.0.0.1:0') as cluster:\n"
        f"    fmjs.sweep(fmjs.load_plant('plant.json'), {GRID}, method='dpo', runs=10,\n"
        "               dask=cluster.scheduler_address, out='.')\n"
        "    assert cluster.scheduler.n_tasks == 8"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=200)
    assert (tmp_path / "sweep.csv").read_text() == expected.table.csv()


def test_an_interrupted_sweep_resumes(expected, tmp_path, monkeypatch):
    done, evaluate = [], sweeps._evaluate

    def interrupted_once(*arguments):
        done.append(arguments[-1])
        if len(done) == 4:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(sweeps, "_evaluate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        fmjs.sweep(PLANT, GRID, method="dpo", runs=10, workers=1, out=tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('[[0.2, 2.0], {"status": "o')
    assert fmjs.sweep(PLANT, GRID, method="dpo", runs=10, workers=1, out=tmp_path).rows == expected.rows
    assert len(done) == 9
    assert len(list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))) == 8
    with pytest.raises(fmjs.PlantError, match="another plant or other settings"):
        fmjs.sweep(PLANT, GRID, method="dpo", runs=11, workers=1, out=tmp_path)


def test_weights_and_options(arm):
    (row,) = fmjs.sweep(arm, {"S[0,1]": [0.5], "R": [0.1], "cost_limit": [300]}, method="dpo", runs=0, workers=1).rows
    design = fmjs.synthesize(arm.replace(S=[[1, 0.5], [0.5, 1]], R=0.1), "dpo", cost_limit=300)
    assert row["area"] == design.area(0) and row["mean_cost"] is None


@pytest.mark.parametrize("grid", [{"umax": [1]}, {"P": [1]}, {"P[0,2]": [1]}, {"R": []}, {"R": ["a"]}, {}])
def test_bad_grids(grid):
    with pytest.raises(fmjs.PlantError):
        fmjs.sweep(PLANT, grid, method="dpo")


def test_maps(expected):
    from matplotlib.figure import Figure

    area, feasibility = Figure().subplots(1, 2)
    image = fmjs.plot_sweep(expected, ax=area).images[0].get_array()
    assert image.shape == (2, 4) and image[1, 0] == expected.rows[1]["area"] and np.ma.is_masked(image[0, 2])
    assert "infeasible" in [
        t.get_text() for t in fmjs.plot_sweep(expected, "feasibility", ax=feasibility).get_legend().texts
    ]


def test_the_uncertainties_are_swept():
    plant = fmjs.Plant([2, 0.5], 1, [[0, 1], [0, 1]], u_max=1, x_max=10, x0=0.1, mode0=1, detector=[[1, 0], [0, 1]])
    grid = {"P_width": [0, 0.1], "w_max": [0.25, 0.6]}
    rows = fmjs.sweep(plant, grid, method="polytope", runs=3, workers=1).rows
    assert [row["status"] for row in rows] == ["ok", "ok", "ok", "infeasible"]
    assert rows[0]["area"] == pytest.approx(20) and rows[2]["area"] == pytest.approx(6, rel=0.01)
    assert "largest share" in rows[3]["message"]
