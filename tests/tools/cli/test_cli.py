import json
from dataclasses import replace

import pytest

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, dpo):
    monkeypatch.chdir(tmp_path)
    dpo.save("arm.npz")
    replace(dpo, K=2 * dpo.K).save("broken.npz")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_design_verify_simulate_export(run, tmp_path):
    code, out, _ = run("design robot_arm --method dpo -p u_max 30 --out d.npz --json --plot regions.pdf")
    design = fmjs.load_design("d.npz")
    assert code == 0 and design.plant.u_max == 30 and json.loads(out)["K"] == design.K.tolist()
    code, out, _ = run("verify d.npz --search")
    assert code == 0 and "conditions hold" in out and "a failure" in out
    code, out, _ = run("simulate d.npz --x0 1 -1e-1 --mode0 2 --runs 7 --json --plot runs.png")
    assert code == 0 and json.loads(out)["mean_cost"] == fmjs.simulate(design, [1, -0.1], 2, runs=7).mean_cost
    assert run("export-c d.npz --out c")[0] == 0
    assert all((tmp_path / name).stat().st_size for name in ("regions.pdf", "runs.png", "c/fmjs.c"))


@pytest.mark.slow
def test_the_cells_through_every_command(run, tmp_path):
    assert run("design robot_arm --method cells --resolution [64,192] --out d.npz --plot regions.png")[0] == 0
    assert fmjs.load_design("d.npz").ranks.shape == (4, 64, 192)
    code, out, _ = run("verify d.npz --search")
    assert code == 0 and "the rank falls on every path" in out and "no failure" in out
    assert run("simulate d.npz --strict --plot runs.png")[0] == run("export-c d.npz")[0] == 0
    fmjs.load_design("d.npz").save("d.mat")
    code, out, _ = run("sweep robot_arm --method auto --resolution 8000 --vary u_max 30 --runs 5 --workers 1 --json")
    assert code == 0 and json.loads(out)[0]["holds_x0"] and json.loads(out)[0]["runs_left_region"] == 0


@pytest.mark.parametrize("method", ["dpo", "empc", "online", "polytope", "cells", "auto", "slopes", "planned"])
def test_each_method_can_be_named(run, tmp_path, method):
    tank = fmjs.from_dynamics(["h' = q - h"], ["q"], bounds=["abs(h) <= 1", "abs(q) <= 1"], dt=0.5)
    fmjs.save_plant(tank, tmp_path / "tank.json")
    assert run(f"design tank.json --method {method} --out tank.npz")[0] == 0
    assert fmjs.load_design(tmp_path / "tank.npz").verify().ok


def test_sweep(run, tmp_path):
    code, out, _ = run(
        "sweep robot_arm --method dpo --vary P[0,1] 0:1:2 --vary u_max 20,40 --runs 5 --workers 1 --json"
    )
    assert code == 0 and [row["P[0,1]"] for row in json.loads(out)] == [0, 0, 1, 1]
    assert all((tmp_path / "sweep" / name).exists() for name in ("sweep.csv", "area.png", "feasibility.pdf"))


def test_failed_checks_exit_with_1(run):
    code, out, _ = run("verify broken.npz --json")
    assert code == 1 and not json.loads(out)["ok"] and json.loads(out)["guaranteed"] is None
    assert run("simulate arm.npz --x0=-1.06,6.9 --mode0 3 --strict")[0] == 1


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("design missing.json", 2, "cannot be read"),
        ("design robotarm", 2, "Did you mean 'robot_arm'"),
        ("design robot_arm -p R -1", 2, "R must be positive"),
        ("design robot_arm --plot a.doc", 2, "--plot"),
        ("design arm.npz", 2, "saved design"),
        ("design stable_modes --method dpo", 3, "OP2"),
        ("verify .", 2, "cannot be read"),
        ("simulate arm.npz --x0 1", 2, "x0"),
        ("simulate arm.npz --x0 9 9", 5, "outside the region"),
        ("simulate broken.npz", 1, "FAILED"),
        ("sweep robot_arm --vary R 1:2", 2, "from:to:count"),
        ("reproduce -p rusn 5", 2, "Did you mean 'runs'"),
        ("reproduce -p runs many", 2, "runs must be a whole number"),
        ("reproduce -p sigma true", 2, "sigma"),
        ("reproduce -p P [[1,0],[0,1]]", 2, "P has 2"),
        ("reproduce -p x0 [1,", 2, "x0"),
        ("reproduce -p solver gurobi", 2, "solver"),
    ],
)
def test_errors_are_one_line_with_an_exit_code(run, tmp_path, line, code, message):
    found, out, err = run(line)
    assert (found, out) == (code, "") and message in err and len(err.splitlines()) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["arm.npz", "broken.npz"]


def test_an_uncertain_continuous_plant_from_file_to_c(run, tmp_path):
    (tmp_path / "p.toml").write_text(
        "A = [1, -1]\nB = 1\nu_max = 2\nx0 = 0.5\ndt = 0.1\nrates = [[-1, 1], [2, -2]]\nw_max = 0.5\ndetector = [1, 1]"
    )
    assert "w_max" in run("design p.toml --method dpo")[2]
    assert "final set" in run("design p.toml --out d.npz --plot d.png")[1]
    assert json.loads(run("verify d.npz --search --margin --json")[1])["margin"]["certificate"] == 1
    assert run("simulate d.npz --strict --w extremes --true-p [[1,0],[1,0]] --plot r.png")[0] == 0
    assert run("simulate d.npz --strict --w 3")[0] == 1 and run("export-c d.npz")[0] == 0
    code, _, error = run("design p.toml --method polytope -p w_max 3")
    assert code == 3 and "largest share" in error


def test_lab_never_overwrites_an_edit(run, tmp_path):
    assert "9 copied" in run("lab --dir work --copy-only")[1]
    (edited := tmp_path / "work" / "01_model.ipynb").write_text("mine")
    (tmp_path / "work" / "02_terminal_set.ipynb").unlink()
    assert "1 copied" in run("lab --dir work --copy-only")[1]
    assert edited.read_text() == "mine"
