"""How `fmjs reproduce` runs, stops and goes on. Short notebooks stand in for the real ones."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.support import disk
from fmjs_core.tools.cli.main import main
from fmjs_core.tools.study import execution, notebooks, report, reproduction

from conftest import comes_true, is_running


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Gives a notebook these cells after its parameters."""
    parameters = nbformat.read(notebooks.notebooks()[0], 4).cells[1]
    monkeypatch.setattr(notebooks, "FOLDER", tmp_path / "notebooks")
    monkeypatch.setattr(reproduction, "_look_ahead", lambda study: None)
    notebooks.FOLDER.mkdir()

    def write(number, *sources):
        cells = [parameters, *map(nbformat.v4.new_code_cell, sources)]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), notebooks.notebooks()[number - 1])

    for number in range(1, 7):
        write(number, f'# study.keep("table{number}")')
    return write


@pytest.fixture
def ran(monkeypatch):
    """In place of a kernel. Each notebook writes its seed, and its name is listed."""
    names = []

    def execute(name, notebook, parameters, *_):
        names.append(name[:2])
        if "stop" in notebook.cells[-1].source:
            raise KeyboardInterrupt
        Path(parameters["out"], f"table{name[1]}.csv").write_text(str(parameters["seed"]))
        Path(parameters["out"], f"table{name[1]}.tex").write_text(f"% {disk.SIGNATURE}")
        return notebook

    monkeypatch.setattr(reproduction, "execute", execute)
    monkeypatch.setattr(report, "html_report", lambda executed, _: f"{len(executed)} notebooks")
    return names


def test_after_a_stop_only_what_is_unfinished_or_changed_runs_again(write, ran, tmp_path):
    def stopped(**parameters):
        ran.clear()
        with pytest.raises(KeyboardInterrupt):
            fmjs.reproduce(out, **parameters)
        return "".join(name[1] for name in ran)

    (out := tmp_path / "out").mkdir()
    (out / "table1.csv").write_text("old")
    (out / "table1.tex").write_text(f"% {disk.SIGNATURE}")
    write(3, "study.designs()")
    write(5, "stop")
    assert [stopped(), stopped(), stopped(methods="dpo,empc"), stopped(seed=1)] == ["12345", "5", "35", "12345"]
    assert (out / "table1.csv").read_text() == "old" and not (out / "table2.csv").exists()
    for file in out.glob(".unfinished/02*/files/*"):
        file.unlink()
    write(4, "edited")
    write(5, "mended")
    ran.clear()
    fmjs.reproduce(out)
    assert ran == ["02", "04", "05", "06"] and (out / "report.html").read_text() == "6 notebooks"
    assert [(out / f"table{k}.csv").read_text() for k in range(1, 7)] == ["0"] * 6 and not list(out.glob(".*"))


def test_some_notebooks_alone_keep_the_others_results_unless_those_are_for_another_plant(write, ran, tmp_path):
    out = fmjs.reproduce(tmp_path / "out")
    (out / "mine.csv").write_text("mine")
    assert main(["reproduce", "--out", str(out), "--only", "5,3", "-p", "seed", "7"]) == 0 and ran[6:] == ["03", "05"]
    assert [(out / f"table{k}.csv").read_text() for k in range(1, 7)] == list("007070")
    assert json.loads((out / "record.json").read_text())["notebooks"]["01_model"]["parameters"]["seed"] == 0
    fmjs.reproduce(out, only=[3], plant="samuelson")
    assert sorted(path.stem for path in out.glob("*.csv")) == ["mine", "table3"]
    assert (out / "earlier/table5.csv").read_text() == "7" and "robot arm" in (out / "earlier/record.json").read_text()
    assert (out / "earlier/table3.csv").read_text() == "7" and (out / "earlier/report.html").exists()
    (out / "record.json").write_text("{damaged")
    fmjs.reproduce(out, only=[1], plant="samuelson")
    assert sorted(path.stem for path in out.glob("*.csv")) == ["mine", "table1"]


@pytest.mark.parametrize("only", ["7", "0", "three", "", [], [2.5], "3-5"])
def test_notebooks_that_there_are_not(only, tmp_path):
    with pytest.raises(fmjs.PlantError, match="from 1 to 6"):
        fmjs.reproduce(tmp_path, only=only)


def test_a_plant_beyond_the_papers_method_is_refused_before_any_work_or_gets_other_methods(write, ran, tmp_path):
    with pytest.raises(fmjs.PlantError, match="one target for all modes.*-p methods auto"):
        fmjs.reproduce(tmp_path / "out", plant="boost")
    assert not ran and not (tmp_path / "out").exists()
    with pytest.warns(fmjs.FmjsWarning, match="2, 4 and 6"):
        fmjs.reproduce(tmp_path / "out", plant="boost", methods="auto", x0=[2, 23])
    assert ran == ["01", "03", "05"]


def test_a_start_that_the_papers_region_misses_is_told_before_the_notebooks(ran, tmp_path):
    with pytest.warns(fmjs.FmjsWarning, match="does not hold the start.*auto"):
        fmjs.reproduce(tmp_path, only=[3], plant="swing_up")
    with pytest.raises(fmjs.InfeasibleError, match="no design for this plant.*--method auto"):
        fmjs.reproduce(tmp_path, plant=fmjs.Plant(A=2, B=0, u_max=1, x0=1))
    assert ran == ["03"]


def test_a_failed_report_keeps_the_figures(write, ran, monkeypatch, tmp_path):
    fmjs.reproduce(tmp_path)
    monkeypatch.setattr(report, "html_report", lambda *_: 1 / 0)
    (tmp_path / "report.html").write_text("of an earlier run")
    with pytest.raises(fmjs.FmjsError, match="figures and tables are in .* report failed"):
        fmjs.reproduce(tmp_path)
    assert (tmp_path / "table1.csv").exists() and "earlier" not in (tmp_path / "report.html").read_text()


def test_it_never_calls_itself_and_names_the_cell_that_fails(write, tmp_path, capsys):
    nested = "said = !fmjs reproduce --out nested\nassert 'skipped' in said.s and 'Wrote' not in said.s, said"
    write(3, nested, "# my own cell\nclass InfeasibleError(Exception): ...\nraise InfeasibleError('OP2 fails.')")
    (notebooks.FOLDER / "03_region_expansion-Copy1.ipynb").write_text("a copy, which is not run")
    with pytest.raises(fmjs.InfeasibleError, match="03_region_expansion failed in cell 3, .*'# my own cell'.*OP2"):
        fmjs.reproduce(tmp_path / "out", only=[3])
    assert f"Running notebook 3 from {notebooks.FOLDER}" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notebooks"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "cannot be read"), ("[]", "cannot be read"), (nbformat.writes(nbformat.v4.new_notebook()), "parameters")],
)
def test_a_damaged_notebook_is_named_before_any_runs(write, ran, tmp_path, text, cause):
    notebooks.notebooks()[5].write_text(text)
    with pytest.raises(fmjs.PlantError, match=f"06_guarantees.*{cause}"):
        fmjs.reproduce(tmp_path)
    assert not ran


def test_a_bar_reaches_the_terminal_with_its_estimate_and_a_warning_once(monkeypatch, capsys):
    monkeypatch.setattr(execution, "BETWEEN_LINES", -1)
    relay = execution.Relay("05", 20, shown=True)
    relay.cell_starts(nbformat.v4.new_code_cell("x", metadata={"number": 3}))
    with pytest.warns(fmjs.FmjsWarning) as warned:
        relay.write(
            "\rOnline MPC:  8%|#  | 8/100 [00:07<01:08,  1.35run/s]\r   \r" + "a.py:1: FmjsWarning: Mind.\n" * 2
        )
    assert "05, cell 3 of 20: Online MPC:  8% 8/100 [00:07<01:08" in capsys.readouterr().err and len(warned) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("name", "word"), [("SIGTERM", "terminated"), ("SIGINT", "interrupted")])
def test_a_signal_ends_the_kernel_and_its_workers(write, tmp_path, name, word):
    (pids := tmp_path / "pids").mkdir()
    work = f"def work(_):\n    open(f'{pids}/{{os.getpid()}}', 'w').close()\n    time.sleep(200)\n"
    imports = "import os, time\nfrom fmjs_core.beyond.support.workers import in_parallel\n"
    write(1, imports + work + f"open(f'{pids}/{{os.getpid()}}', 'w').close()\nlist(in_parallel(work, [0, 1], 2, True))")
    script = (
        "import pathlib, signal, sys\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from fmjs_core.tools.study import notebooks\nfrom fmjs_core.tools.cli.main import main\n"
        "notebooks.FOLDER = pathlib.Path('notebooks')\nsys.exit(main(['reproduce', '--only', '1']))"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as command:
        assert comes_true(lambda: len(list(pids.iterdir())) == 3, 120)
        command.send_signal(number := getattr(signal, name))
        said = command.communicate(timeout=60)[1]
    assert command.returncode == 128 + number and said.strip().endswith(f"fmjs: {word}") and "Traceback" not in said
    assert comes_true(lambda: not any(is_running(path.name) for path in pids.iterdir()), 10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notebooks", "pids"]


def test_the_record_and_the_key_for_resuming_name_every_solver(write, ran, tmp_path):
    versions = json.loads((fmjs.reproduce(tmp_path / "out") / "record.json").read_text())["versions"]
    assert versions["casadi"] and versions["daqp"]
