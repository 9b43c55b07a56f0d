"""The notebooks as their readers edit them, each in a kernel."""

import base64
import io

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from PIL import Image

from fmjs_core.tools.study import notebooks

from conftest import TESTS


def code_of(number):
    return [
        cell.source for cell in nbformat.read(notebooks.notebooks()[number - 1], 4).cells if cell.cell_type == "code"
    ]


def with_text(cells, text):
    (found,) = [cell for cell in cells if text in cell]
    return found


def outputs_of(cells, folder):
    """[cell][output]: each as its forms by their MIME types. An exception in a cell fails the test."""
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    with notebooks.own_kernel():
        NotebookClient(notebook, kernel_name="python3", resources={"metadata": {"path": folder}}).execute()
    return [[each.get("data", {"text/plain": each.get("text")}) for each in cell.outputs] for cell in notebook.cells]


def said(outputs):
    return " ".join(each.get("text/plain", "") for each in outputs)


def first_frame(outputs):
    (gif,) = [each["text/html"].split("base64,")[1].split('"')[0] for each in outputs if "image/gif" in str(each)]
    return np.array(Image.open(io.BytesIO(base64.b64decode(gif))).convert("RGB"), int)


def is_blue(picture):
    return np.abs(picture - [0x00, 0x72, 0xB2]).max(axis=2) < 20


def test_notebook_9_gives_the_runs_from_any_start_or_the_reason(tmp_path):
    cells = code_of(9)
    cart, film = with_text(cells, "cart_swing"), with_text(cells, "def draw_cart")
    flight = with_text(cells, '"quadrotor"').replace('"quadrotor"', '"quadrotor", x0=[0.1, 0, 0, 0, 0, 0]')
    starts = ["[2.3, 4, 3.14159, 0]", "[3, 0, 3.14159, 0]", "[0, 0, 0.2, 0]", "[1.8, 0, 3.14159, 0]"]
    edited = [*cells[:2], *(f"x0, count = {start}, 3\n{cart}\n{film}" for start in starts)]
    *_, too_fast, off_the_track, near, far, hovering = outputs_of(
        [*edited, f"{flight}\n{with_text(cells, 'def draw_quadrotor')}"], tmp_path
    )
    assert "nothing was run" in said(too_fast) and "No plan holds x0" in said(too_fast)
    assert "nothing was run" in said(off_the_track) and "No design can hold x0" in said(off_the_track)
    for outputs in (near, far, hovering):
        assert any("image/png" in each for each in outputs) and "nothing was run" not in said(outputs)
    sketches = [is_blue(picture[:, : picture.shape[1] // 2]) for picture in map(first_frame, (near, far, hovering))]
    assert all(sketch.sum() > 50 for sketch in sketches)
    assert sketches[1].nonzero()[1].mean() > sketches[0].nonzero()[1].mean() + 40
    assert any("fmjs.Explorer(" in cell for cell in cells)


@pytest.mark.slow
def test_notebook_7_follows_its_numbers_and_takes_the_explorers_code(tmp_path):
    cells = code_of(7)
    plant = with_text(cells, "from_dynamics")
    balls = """
from matplotlib.figure import Figure
from fmjs_core.tools.view.animation import _draw_arm
for mode in range(4):
    _draw_arm(ax := Figure().subplots(), design, fmjs.simulate(design, runs=1, steps=1, modes=[mode] * 2), 0)
    print(ax.lines[-1].get_markersize() ** 2)"""
    pasted = """
explorer = fmjs.Explorer(model, 5, method="dpo")
explorer.sliders.move_start([3, 0])
explorer.wait()
print(f"{explorer.runs.mean_cost:.4g} {explorer.design.area(0):.4g}")"""
    *_, areas, lightest, on_display, by_the_code, after_an_edit = outputs_of(
        [
            f"{cells[0]}\nresolution = 20_000",
            plant.replace("[1, 5, 10, 15]", "[20, 5, 10, 15]"),
            with_text(cells, "display(design)"),
            balls,
            f"{cells[-1]}\nprint(lightest)",
            pasted,
            "exec(explorer.code())",
            plant.replace("<= 40", "<= 30") + "\nprint(model.u_max)",
        ],
        tmp_path,
    )
    areas = np.array(said(areas).split(), float)
    assert areas / areas[0] == pytest.approx([1, 0.25, 0.5, 0.75], rel=0.03) and said(lightest).strip() == "1"
    assert all(number in said(by_the_code) for number in said(on_display).split())
    assert said(after_an_edit).strip() == "[30.]"


def test_notebook_8_says_why_there_is_no_final_set(tmp_path):
    cells = code_of(8)
    too_hard = with_text(cells, "pushed = ").replace("0.1 * np", "3 * np")
    *_, final_set = outputs_of([f"{cells[0]}\nruns = 4", cells[1], too_hard, cells[3]], tmp_path)
    assert "no final set" in said(final_set) and "disturbance" in said(final_set)


@pytest.mark.slow
def test_the_explorers_runs_settle_and_its_notes_follow_the_start(tmp_path):
    swinging = """
import fmjs_core as fmjs
explorer = fmjs.Explorer(fmjs.load_plant("cart_swing"), runs=2)
print(explorer.runs.mean_cost / fmjs.simulate(explorer.design, runs=2, steps=1000).mean_cost)"""
    dragged = """
explorer = fmjs.Explorer(fmjs.load_plant("swing_up"), runs=2, resolution=20_000)
explorer.sliders.move_start([4.4, 9])
explorer.wait()
print(explorer.numbers.value)"""
    share, table, notes = outputs_of([swinging, "print(explorer.numbers.value)", dragged], tmp_path)
    assert float(said(share).split()[-1]) == pytest.approx(1, abs=0.005)
    assert "area in (x2, x3)" not in said(table) and "angle)" in said(table)
    assert said(notes).count("The start") == 1 and "is outside the region" in said(notes)


def test_the_figures_of_a_small_terminal_set_many_methods_and_a_few_diverging_runs(tmp_path):
    drawing = f"""
import numpy as np
import fmjs_core as fmjs
spring = fmjs.load_plant({str(TESTS / "cases/spring.toml")!r})
design = fmjs.synthesize(spring, "dpo")
print([line.get_label() for line in fmjs.figures.regions_figure([design]).figure.axes[0].lines])"""
    sizes = """
figure = fmjs.figures.limits_figure({str(k): design for k in range(7)}, None).figure
figure.draw_without_rendering()
print(0, *(x for ax in figure.axes for x in ax.get_legend().get_window_extent().intervalx), figure.bbox.x1)"""
    means = """
runs = fmjs.simulate(spring, steps=300)
lines = fmjs.figures.paths_figure("Fig. 5", {"open loop": runs}, "x").figure.axes[0].lines
(mean,) = [line.get_ydata() for line in lines if line.get_label().startswith("mean")]
print(runs.diverged.sum(), np.abs(np.diff(mean)).max())"""
    sets, edges, jumps = map(said, outputs_of([drawing, sizes, means], tmp_path))
    assert "terminal set" in sets and "target" not in sets
    assert (np.diff(np.array(edges.split(), float)) > 0).all()
    diverged, largest_jump = map(float, jumps.split())
    assert diverged > 0 and largest_jump < 0.2
