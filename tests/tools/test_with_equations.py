"""Files, exports, plots, the explorer, sweeps and the command, on plants with equations."""

import ctypes
import json
import shlex
import subprocess

import control
import numpy as np
import pytest
import yaml
from matplotlib.figure import Figure
from scipy.io import loadmat

import fmjs_core as fmjs
from fmjs_core.tools.cli.main import main

from conftest import program
from equation_plants import DESIGNS, HEATER, MAGNET, design, plant, rim, sizes
from exported import STRICT, octave

each_design = pytest.mark.parametrize("case", DESIGNS)


@pytest.mark.parametrize("keys", [HEATER, MAGNET], ids=["heater", "magnet"])
def test_the_same_keys_load_from_each_kind_of_file(tmp_path, keys):
    expected = fmjs.from_dynamics(**keys, name="mine")
    (tmp_path / "mine.json").write_text(json.dumps(keys))
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(keys, allow_unicode=True), encoding="utf-16")
    fmjs.save_plant(expected, tmp_path / "saved.json")
    for name in ("mine.json", "mine.yaml", "saved.json"):
        loaded = fmjs.load_plant(tmp_path / name)
        assert loaded.fields() == expected.fields() and np.array_equal(loaded.A, expected.A)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"u_max": 3}, "as an inequality in bounds"),
        ({"equations": None}, "equations is missing"),
        ({"paramters": {}}, "Did you mean 'parameters'"),
        ({"equations": ["θ' = powr"]}, r"bad.json: equations\[0\].*Did you mean 'power'"),
    ],
)
def test_a_bad_file_names_the_cause(tmp_path, keys, message):
    (tmp_path / "bad.json").write_text(json.dumps(HEATER | keys))
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.load_plant(tmp_path / "bad.json")


@each_design
def test_a_saved_design_verifies_and_runs_the_same(tmp_path, case):
    found = design(case)
    found.save(tmp_path / "d.npz")
    loaded = fmjs.load_design(tmp_path / "d.npz")
    assert loaded.verify().ok and loaded.notes == found.notes and loaded.plant.fields() == found.plant.fields()
    np.testing.assert_array_equal(*(fmjs.simulate(each, rim(found), steps=20).u for each in (found, loaded)))
    found.save(tmp_path / "d.mat")
    np.testing.assert_array_equal(loadmat(tmp_path / "d.mat")["target"], found.plant.target)


def test_edited_equations_in_a_saved_design_fail_verification(tmp_path):
    design("tank, polytope").save(tmp_path / "d.npz")
    arrays = dict(np.load(tmp_path / "d.npz"))
    arrays["header"] = str(arrays["header"]).replace("2 * (valve", "0.2 * (valve")
    np.savez(tmp_path / "d.npz", **arrays)
    assert not fmjs.load_design(tmp_path / "d.npz").verify().ok


def python_runs(found):
    """States, modes, wanted inputs and inputs, each as [run, step]. Every other run wants nothing, which is NaN."""
    own, rng, rows = found.plant, np.random.default_rng(0), []
    for run, x in enumerate(rim(found, count=4)):
        control = found.controller()
        for step in range(30):
            mode, asks = step // 7 % own.readings, run % 2 and found.certificate.law().filters
            wanted = own.holding_input[0] + sizes(own)[1] * rng.normal(size=own.inputs) if asks else None
            u = control(x, mode, wanted=wanted)
            rows.append((x, mode, np.nan * u if wanted is None else wanted, u))
            x = own.step(x, u, mode)
    return [np.reshape(column, (4, 30, -1)) for column in zip(*rows)]


@each_design
def test_c_agrees_with_python(tmp_path, case):
    found, cc = design(case), program("cc", "gcc", "clang")
    header, source, example = fmjs.export_c(found, tmp_path, "arm")
    subprocess.run([cc, *STRICT, source, example, "-lm", "-o", tmp_path / "example"], check=True)
    subprocess.run([tmp_path / "example"], check=True)
    subprocess.run([cc, *STRICT, "-shared", "-fPIC", source, "-lm", "-o", tmp_path / "arm.so"], check=True)
    assert f"The inputs are {found.plant.labels[-1]}." in header.read_text(encoding="ascii")
    library, run, u = ctypes.CDLL(str(tmp_path / "arm.so")), np.zeros(100), np.zeros(1)
    for steps in zip(*python_runs(found)):
        filters = found.certificate.law().filters and library.arm_start(run.ctypes) is not None
        for x, (mode,), wanted, expected in zip(*steps):
            if filters:
                assert library.arm_step(run.ctypes, x.ctypes, int(mode), wanted.ctypes, u.ctypes) == 0
            else:
                assert library.arm_control(x.ctypes, int(mode), u.ctypes) == 0
            assert u == pytest.approx(expected, abs=1e-6 * sizes(found.plant)[1][0])


@each_design
def test_matlab_agrees_with_python(tmp_path, case):
    found = design(case)
    fmjs.export_matlab(found, tmp_path, "arm")
    x, modes, wanted, expected = python_runs(found)
    call = "[u(run, k), status(run, k), memory] = arm_control(state, modes(run, k), asked, memory)"
    call = (
        call if found.certificate.law().filters else "[u(run, k), status(run, k)] = arm_control(state, modes(run, k))"
    )
    script = f"""
        for run = 1:size(x, 1)
            memory = [];
            for k = 1:size(x, 2)
                asked = wanted(run, k); asked = asked(~isnan(asked)); state = squeeze(x(run, k, :));
                {call};
            end
        end"""
    done = octave(tmp_path, script, x=x, modes=modes[..., 0] + 1, wanted=wanted[..., 0])
    assert not done["status"].any()
    np.testing.assert_allclose(done["u"], expected[..., 0], atol=1e-6 * sizes(found.plant)[1][0])


@pytest.mark.parametrize("case", ["tank, polytope", "heater, modes apart"])
def test_python_control_gets_the_plants_own_signals(case):
    found = design(case)
    runs = fmjs.simulate(found, rim(found)[0], modes=np.arange(21) // 5 % found.plant.modes, runs=1)
    system = fmjs.to_iosystem(found)
    assert [*system.input_labels[:-1], *system.output_labels] == list(found.plant.labels)
    response = control.input_output_response(system, np.arange(20), np.vstack([runs.x[0].T, runs.mode[0]])[:, :-1])
    np.testing.assert_allclose(response.outputs.ravel(), runs.u.ravel(), atol=1e-9)


def test_plots_have_the_users_names_and_coordinates():
    found = design("reactor, cells")
    runs = fmjs.simulate(found, rim(found), steps=30)
    plane, path, inputs = Figure().subplots(3)
    fmjs.plot_regions(found, runs=runs, ax=plane), fmjs.plot_states(runs, 1, ax=path), fmjs.plot_inputs(runs, ax=inputs)
    shown = [plane.get_xlabel(), plane.get_ylabel(), path.get_ylabel(), inputs.get_ylabel()]
    assert shown == ["Ca (mol/L)", "T (K)", "T (K)", "Tc (K)"]
    assert all(260 < ax.get_ylim()[0] < ax.get_ylim()[1] < 390 for ax in (plane, path, inputs))


def test_the_explorer_redesigns_and_its_command_gives_the_same_design(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    explorer = fmjs.Explorer(plant("tank"), runs=3, steps=20)
    assert explorer.wait(60) and "level" in explorer._canvas.svg
    before, slider = explorer.design.area(0, terminal=True), explorer.sliders.u_max[0]
    slider.index = 2
    assert explorer.wait(60) and explorer.design.area(0, terminal=True) < before
    assert explorer.design.plant.u_max == [slider.value]
    words = shlex.split(explorer.command())
    assert main(words[1:]) == 0
    assert fmjs.load_design(words[words.index("--out") + 1]).area(0) == pytest.approx(explorer.design.area(0), rel=1e-3)


def test_a_sweep_varies_a_parameter_of_the_equations():
    rows = fmjs.sweep(plant("tank"), {"outlet": [0.5, 1.45, 2]}, method="dpo", runs=2, workers=1, progress=False).rows
    assert rows[0]["area"] > rows[1]["area"] and "rests at" in rows[2]["message"] and rows[2]["status"] == "invalid"


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in (
        "design path_tracking --guarantee every-path -p u_max 0.5 --out d.npz --plot regions.png",
        "verify d.npz --search --margin",
        "export-c d.npz",
        "export-matlab d.npz",
        "simulate d.npz --x0 0.1 0 --strict --plot runs.png",
    ):
        assert main(line.split()) == 0
    assert "steer" in capsys.readouterr().out and fmjs.load_design("d.npz").plant.u_max == [0.5]
    assert main(["simulate", "d.npz", "--x0", "4", "0"]) == 5 and "|offset| <= 3" in capsys.readouterr().err


def test_units_reach_the_axes_and_no_name_and_are_stored(tmp_path):
    reactor = fmjs.load_plant("reactor")
    fmjs.save_plant(reactor, tmp_path / "plant.json")
    fmjs.synthesize(reactor, "dpo").save(tmp_path / "design.npz")
    for loaded in (fmjs.load_plant(tmp_path / "plant.json"), fmjs.load_design(tmp_path / "design.npz").plant):
        ax = fmjs.plot_states(fmjs.simulate(loaded, loaded.target[0], runs=1, steps=10), 1, ax=Figure().subplots())
        assert (ax.get_xlabel(), ax.get_ylabel(), loaded.labels) == ("time (min)", "T (K)", ("Ca", "T", "Tc"))
    assert reactor.replace(labels=["a (M)", "b", "c"]).axis_labels == ("a (M)", "b", "c")
    for units, cause in (({"TT": "K"}, "TT"), ({"T": 3}, "must be text"), ("K", "must map")):
        with pytest.raises(fmjs.PlantError, match=cause):
            reactor.replace(units=units)


def test_matrices_keep_the_period_that_they_were_sampled_at(tmp_path):
    sampled = fmjs.Plant(A=-1, B=1, dt=2e-5, x0=1)
    fmjs.save_plant(sampled.replace(u_max=2), tmp_path / "plant.json")
    assert sampled.dt == fmjs.load_plant(tmp_path / "plant.json").dt == 2e-5 and fmjs.Plant(A=2, B=1).dt is None
    for each, expected in ((sampled, "time (s)"), (fmjs.robot_arm(), "step")):
        assert fmjs.plot_modes(fmjs.simulate(each, runs=1), ax=Figure().subplots()).get_xlabel() == expected
