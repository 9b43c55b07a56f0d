"""A file is replaced only if fmjs wrote it, and it is of the same kind."""

import numpy as np
import pytest
from scipy.io import savemat

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main
from fmjs_core.tools.study.results import check_that_nothing_is_lost

from conftest import TESTS, arm_design

PLANT = fmjs.Plant(2, 1, u_max=1)


def command(*words):
    if main(list(words)):
        raise fmjs.PlantError("The command says that it is no such file that fmjs wrote.")


def keep(name, result):
    fmjs.Study(out=".").keep(name, result)


def a_sweep():
    command("sweep", "samuelson", "--vary", "R", "1", "--method", "dpo", "--runs", "0", "--workers", "1", "--out", ".")


def an_animation():
    return fmjs.figures.animate_run(arm_design(), fmjs.simulate(arm_design(), runs=1, steps=1))


def a_picture():
    return fmjs.figures.Picture(fmjs.figures.panels(1, 1, 1)[0])


WRITERS = {
    **dict.fromkeys(["arm.h", "arm.c", "arm_example.c"], lambda: fmjs.export_c(arm_design(), ".", "arm")),
    "arm_control.m": lambda: fmjs.export_matlab(arm_design(), ".", "arm"),
    "design.npz": lambda: arm_design().save("design.npz"),
    "design.mat": lambda: arm_design().save("design.mat"),
    "plant.json": lambda: fmjs.save_plant(PLANT, "plant.json"),
    **{
        name: lambda name=name: command("verify", str(TESTS / "saved/format1/dpo.npz"), "--plot", name)
        for name in ("plot.png", "plot.pdf", "plot.svg")
    },
    **dict.fromkeys(["sweep.csv", "area.pdf"], a_sweep),
    **dict.fromkeys(["table.csv", "table.tex"], lambda: keep("table", fmjs.Table("A table", ["a"], [[1]]))),
    **dict.fromkeys(["fig.png", "data/fig.csv"], lambda: keep("fig", a_picture())),
    "run.gif": lambda: keep("run", an_animation()),
    "table1.tex": lambda: fmjs.reproduce(".", only=[5]),
    "record.json": lambda: fmjs.reproduce(".", only=[5]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_stays_and_our_own_is_replaced(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text('{"A": 2, "B": 1}')
    with pytest.raises(fmjs.PlantError, match="that fmjs wrote"):
        WRITERS[name]()
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path] and path.read_text() == '{"A": 2, "B": 1}'
    if name not in ("table1.tex", "record.json"):  # the notebooks take long, and have their own tests
        path.unlink()
        WRITERS[name]()
        WRITERS[name]()


def test_a_design_replaces_no_plant_and_a_plant_no_design(tmp_path, dpo):
    savemat(tmp_path / "model.mat", {"A": 2, "B": 1, "K": 3, "notes": "mine"})
    np.savez(tmp_path / "model.npz", A=2, B=1)
    fmjs.save_plant(PLANT, tmp_path / "model.json")
    for name in ("model.mat", "model.npz", "model.json"):
        with pytest.raises(fmjs.PlantError, match="that fmjs wrote"):
            dpo.save(tmp_path / name)
        assert fmjs.load_plant(tmp_path / name).A.item() == 2
    dpo.save(tmp_path / "design.json")
    with pytest.raises(fmjs.PlantError, match="is no plant"):
        fmjs.save_plant(PLANT, tmp_path / "design.json")


@pytest.mark.parametrize("name", ["format1/plant.json", "format3/plant.json", "format4/plant_with_equations.json"])
def test_what_an_earlier_release_wrote_is_known(tmp_path, name, dpo):
    (tmp_path / "plant.json").write_bytes((TESTS / "saved" / name).read_bytes())
    (tmp_path / "design.npz").write_bytes((TESTS / "saved/format1/dpo.npz").read_bytes())
    fmjs.save_plant(PLANT, tmp_path / "plant.json")
    dpo.save(tmp_path / "design.npz")
    assert fmjs.load_plant(tmp_path / "plant.json").A.item() == 2


def test_a_record_vouches_only_for_the_files_that_it_lists(tmp_path):
    (tmp_path / "record.json").write_text('{"plant": {"A": 1}, "parameters": {}, "notebooks": {"1": ["fig2.png"]}}')
    for name in ("fig2.png", "fig3.png"):
        (tmp_path / name).write_text("unsigned")
    check_that_nothing_is_lost(tmp_path, ["fig2.png"])
    with pytest.raises(fmjs.PlantError, match="fig3.png exists"):
        check_that_nothing_is_lost(tmp_path, ["fig2.png", "fig3.png"])
