import csv
import re
import shlex
import threading
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

import fmjs_core as fmjs
from fmjs_core.beyond.support.progress import report_stage
from fmjs_core.tools.cli.main import main
from fmjs_core.tools.view import explorer as explorer_module, sliders as sliders_module
from fmjs_core.tools.view.figures import regions_figure, render
from fmjs_core.tools.view.regions import slice_through
from fmjs_core.tools.view.sliders import Sliders

from conftest import arm_design, slow
from many_states import RATES
from random_plants import random_plant


@pytest.fixture(scope="module")
def shared_explorer():
    return fmjs.Explorer(fmjs.robot_arm(), runs=20, steps=20)


@pytest.fixture
def explorer(shared_explorer):
    shared_explorer.reset()
    assert shared_explorer.wait(60)
    return shared_explorer


def picture(explorer):
    return explorer._canvas.svg


def curve(explorer, name):
    """The path of a set in the plane, or None. Parsing shows too that the picture is well-formed."""
    paths = ElementTree.fromstring(explorer._canvas.parts[0]).iterfind(f".//*[@class='fmjs-{name}']")
    return next((path.get("d") for path in paths), None)


def move(explorer, control, value):
    control.value = value
    assert explorer.wait(60)


def test_a_probability_slider_redesigns_and_reset_restores(explorer, arm, dpo):
    first = picture(explorer)
    for value in (1, 0, 0.7):
        move(explorer, explorer.sliders.P[0][3], value)
        row = [slider.value for slider in explorer.sliders.P[0]]
        assert row[3] == explorer.design.plant.P[0, 3] == value
        np.testing.assert_allclose(explorer.design.plant.P[0], row, atol=0.01)
        assert sum(row) == pytest.approx(1)
        assert "conditions hold" in explorer.numbers.value and picture(explorer) != first
    explorer.reset()
    assert explorer.wait(60) and picture(explorer) == first
    np.testing.assert_array_equal(explorer.design.K, dpo.K)


def test_a_start_outside_the_region_gives_a_message_and_no_runs(explorer):
    move(explorer, explorer.sliders.x0[0], 3.5)
    assert explorer.runs is None and "outside the region" in explorer.numbers.value
    assert "Mean cost" not in explorer.numbers.value


def test_only_the_newest_setting_waits(explorer, monkeypatch):
    seen, started, release = [], threading.Event(), threading.Event()

    def held_up(plant, real=explorer_module.designed, **options):
        seen.append(plant.P[0, 0])
        started.set()
        assert release.wait(60)
        return real(plant, **options)

    monkeypatch.setattr(explorer_module, "designed", held_up)
    explorer.sliders.P[0][0].value = 0.3
    assert started.wait(60)
    for value in (0.4, 0.5, 0.6):
        explorer.sliders.P[0][0].value = value
    release.set()
    assert explorer.wait(60) and seen == pytest.approx([0.3, 0.6])


def reproduced(explorer):
    words = shlex.split(explorer.command())
    study = fmjs.Study(**dict(zip(words[5::3], words[6::3])))
    assert "'" not in explorer.command()  # which Windows's cmd does not take for a quote
    np.testing.assert_array_equal(study.chosen().boundary(0), explorer.design.boundary(0))
    np.testing.assert_array_equal(study.simulate(study.chosen()).cost, explorer.runs.cost)
    return study.chosen()


@pytest.mark.slow
def test_the_command_reproduces_the_setting(explorer):
    sliders = explorer.sliders
    sliders.P[1][2].value, sliders.u_max[0].value, sliders.R.index, sliders.mode0.value = 0.55, np.inf, 3, 2
    move(explorer, sliders.cost_limit, sliders.cost_limit.options[22][1])
    reproduced(explorer)
    move(explorer, sliders.method, "polytope")
    assert reproduced(explorer).method == explorer.parameters()["method"] == "polytope"


def test_the_command_holds_the_start_only_if_the_display_does(explorer, dpo):
    explorer.sliders.move_start([3, 0.5])
    assert explorer.wait(60) and explorer.runs is None
    assert fmjs.Study(**explorer.parameters()).chosen().area(0) == explorer.design.area(0) == dpo.area(0)
    move(explorer, explorer.sliders.hold_x0, True)
    assert reproduced(explorer).area(0) < dpo.area(0) - 1


WITH_EQUATIONS = ["angle_only", "boost", "cruise", "four_tanks", "path_tracking", "reactor", "swing_up"]


@pytest.mark.parametrize("name", [name if name in ("boost", "cruise") else slow(name) for name in WITH_EQUATIONS])
def test_it_opens_with_runs_on_the_gallerys_equations(name):
    beyond_the_paper = name not in ("cruise", "path_tracking", "reactor")
    coarse = {"resolution": 30_000} if name in ("boost", "swing_up") else {}
    explorer = fmjs.Explorer(fmjs.load_plant(name), runs=5, steps=20, **coarse)
    assert explorer.runs is not None and explorer.sliders.method.value == ("auto" if beyond_the_paper else "dpo")


@pytest.mark.parametrize("name", ["quadrotor", slow("cart_pole"), slow("two_link")])
def test_it_shows_the_ellipsoid_and_the_plan_of_a_plant_with_many_states(name):
    explorer = fmjs.Explorer(fmjs.load_plant(name), runs=3, steps=20, method="planned", hold_x0=False)
    assert explorer.runs is not None and not explorer.runs.left_region.any()
    assert all(f"fmjs-{each}" in picture(explorer) for each in ("region", "tube", "plan"))


@pytest.mark.parametrize(
    "name",
    [
        "truck_trailer",
        *map(slow, sorted({*fmjs.gallery()} - {"truck_trailer", "stable_modes", *WITH_EQUATIONS, *RATES})),
    ],
)
def test_it_opens_with_runs_on_the_gallerys_matrices(name):
    plant = fmjs.load_plant(name)
    explorer = fmjs.Explorer(plant, runs=5, steps=20)
    assert explorer.runs is not None and ("fmjs-chain" in picture(explorer)) == (plant.modes > 1)
    assert [slider.value for slider in explorer.sliders.x0] == plant.x0.tolist()
    assert bool(curve(explorer, "slice")) == (plant.states > 2)
    explorer.sliders.move_start(list(plant.x0[:2] / 2))  # where the start sets the scales, the design follows it
    assert explorer.wait(60)
    reproduced(explorer)


def test_the_slice_holds_the_start_exactly_if_the_region_does():
    design = fmjs.synthesize(random_plant(1, (3, 3), (1, 1), (1, 1), (1, 1)), "dpo")
    for x in design.boundary(0, 12):
        for depth in (0.9, 1.1):
            inside = any(
                Path(each).contains_point(depth * x[[2, 0]]) for each in slice_through(design, 0, (2, 0), depth * x)
            )
            assert inside == (depth < 1)


def test_the_region_before_a_move_stays_as_a_ghost_for_all_of_that_move(explorer, monkeypatch):
    monkeypatch.setattr(sliders_module, "PAUSE", 1e9)
    first = curve(explorer, "region")
    for value in (0.5, 0.7):
        move(explorer, explorer.sliders.P[0][3], value)
        assert curve(explorer, "before") == first != curve(explorer, "region")
    second = curve(explorer, "region")
    move(explorer, explorer.sliders.x0[0], 1)
    assert curve(explorer, "before") == first
    move(explorer, explorer.sliders.P[1][3], 0.5)
    assert curve(explorer, "before") == second


def test_a_late_echo_from_the_browser_is_no_move(explorer):
    sliders = explorer.sliders
    for start in ([1, 2], [-1, 3]):
        sliders.move_start(start)
    sliders.P[0][3].value = 0.5
    followed, sliders.P[0][3].value = sliders.P[0][2].value, 0.6
    sliders.x0[1].value, sliders.P[0][2].value = 2 + 1e-15, followed + 1e-15  # what the first of each move had set
    assert explorer.wait(60) and explorer.design.plant.x0.tolist() == [-1, 3] and explorer.design.plant.P[0, 3] == 0.6


def test_the_next_move_cancels_a_slow_design(explorer, monkeypatch):
    started, real = threading.Event(), explorer_module.designed

    def endless(plant, **options):
        while options["method"] == "cells":
            started.set()
            report_stage("for ever")
        return real(plant, **options)

    monkeypatch.setattr(explorer_module, "designed", endless)
    explorer.sliders.method.value = "cells"
    assert started.wait(60)
    move(explorer, explorer.sliders.method, "dpo")
    assert explorer.design.certificate.title == "DPO-MPC (mean-square, unmatched)"


def test_the_png_of_version_0_1_still_follows_the_sliders():
    explorer = fmjs.Explorer(
        fmjs.Plant(np.linspace(0.5, 1.2, 12), 1, np.full((12, 12), 1 / 12), u_max=1), runs=3, steps=3
    )
    first = bytes(explorer.picture.value)
    move(explorer, explorer.sliders.P[11][0], 0.5)
    assert first.startswith(b"\x89PNG") and bytes(explorer.picture.value) != first and ">50</text>" in picture(explorer)


def test_the_sliders_for_uncertainty(explorer, dpo, tmp_path, monkeypatch):
    move(explorer, explorer.sliders.width, 0.1)
    assert explorer.design.plant.P_max[0, 0] == pytest.approx(0.3)
    assert explorer.design.start_cost_bound() > dpo.start_cost_bound()
    move(explorer, explorer.sliders.disturbance, 0.05)
    assert explorer.design.guarantee == "every-path" and explorer.design.plant.w_max == 2
    monkeypatch.chdir(tmp_path)
    assert main([*shlex.split(explorer.command())[1:], "--out", "d.npz"]) == 0
    np.testing.assert_array_equal(fmjs.load_design("d.npz").P_region, explorer.design.P_region)


def test_the_command_leaves_out_a_comparison_that_cannot_be_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # No gain serves both rules, so the paper's unmatched design, which notebook 6 needs, does not exist.
    plant = fmjs.Plant([[[[2.0]], [[-2.0]]]], [[[[1.0]], [[1.0]]]], [[1]], u_max=1, x0=[0.1])
    explorer = fmjs.Explorer(plant, runs=2, steps=5, premises="matched", method="polytope")
    words = shlex.split(explorer.command())
    assert words[1] == "design" and main(words[1:]) == 0
    np.testing.assert_array_equal(fmjs.load_design("explored.npz").boundary(0), explorer.design.boundary(0))


def test_an_infeasible_setting_leaves_no_stale_picture():
    explorer = fmjs.Explorer(fmjs.Plant([1.2, 2], [1, 0], [[0.5, 0.5], [0.9, 0.1]], u_max=1), runs=5, steps=5)
    assert explorer.design is not None
    move(explorer, explorer.sliders.P[1][1], 0.5)
    assert explorer.design is None and "infeasible" in explorer.message and "gain K" not in explorer.numbers.value
    assert curve(explorer, "region") is None and curve(explorer, "before") and "mean cost" not in picture(explorer)
    move(explorer, explorer.sliders.P[1][1], 0.2)
    assert explorer.message == "" and explorer.runs is not None


def test_the_user_picks_the_pair_and_takes_their_own_plant_along(tmp_path, monkeypatch):
    explorer = fmjs.Explorer(random_plant(1, (3, 3), (2, 2), (2, 2), (1, 1)), runs=5, steps=5)
    move(explorer, explorer.sliders.pair[1], 2)
    assert "(x1, x3)" in explorer.numbers.value
    move(explorer, explorer.sliders.pair[0], 2)
    assert "(x3, x1)" in explorer.numbers.value
    monkeypatch.chdir(tmp_path)
    np.testing.assert_array_equal(fmjs.load_plant(shlex.split(explorer.command())[6]).A, explorer.design.plant.A)


def test_plots_draw_on_the_given_axes(arm, dpo):
    runs = fmjs.simulate(dpo, runs=5)
    plots = [(fmjs.plot_regions, dpo), (fmjs.plot_chain, arm), (fmjs.plot_memberships, arm)]
    plots += [(plot, runs) for plot in (fmjs.plot_states, fmjs.plot_inputs, fmjs.plot_modes, fmjs.plot_costs)]
    for plot, subject in plots:
        ax = Figure().subplots()
        assert plot(subject, ax=ax) is ax and (ax.lines or ax.patches)
    mean = fmjs.plot_states(runs, 1, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(mean, runs.x[:, :, 1].mean(axis=0))


def test_users_text_stays_text():
    text = r"=<script>$\bad{$ 50% & _x"
    design = fmjs.synthesize(fmjs.Plant(2, 1, u_max=1, name=text, labels=[text, text]), "dpo")
    for shown in (design.plant, design, design.verify(), fmjs.simulate(design, 0.1)):
        assert "&lt;script&gt;" in shown._repr_html_() and "<script" not in shown._repr_html_()
    explorer = fmjs.Explorer(design.plant, runs=2, steps=2)
    assert curve(explorer, "region") and "&lt;script&gt;" in picture(explorer) and "<script" not in picture(explorer)
    table = fmjs.Table("t", ["a", "b"], [[text, -1.5]])
    assert list(csv.reader(table.csv().splitlines()))[1] == [f"'{text}", "-1.5"]
    assert r"\$\textbackslash{}bad\{\$ 50\% \& \_x" in table.latex()
    assert render(regions_figure([design]).figure, "png", 30).startswith(b"\x89PNG")


def test_a_legend_that_serves_several_methods_takes_no_methods_colour(dpo):
    runs = fmjs.simulate(dpo, runs=3, steps=3)
    legend = fmjs.figures.paths_figure("t", {"DPO-MPC": runs, "EMPC": runs}, "u").figure.legends[0]
    bands = [handle.get_facecolor() for handle in legend.legend_handles if hasattr(handle, "get_facecolor")]
    assert len(bands) == 2 and all(red == green == blue for red, green, blue, _ in bands) and bands[0] != bands[1]


def test_a_wide_table_wraps_within_the_page():
    narrow, wide = (
        fmjs.Table("t", ["name", *["a long heading"] * count], [["row", *[1.5] * count]]).latex() for count in (2, 7)
    )
    shares = [float(share) for share in re.findall(r"p\{([\d.]+)\\linewidth", wide)]
    assert "lrr" in narrow and len(shares) == 8 and 345 * sum(shares) + 7 * 8 <= 345


def test_a_method_has_one_colour_in_all_figures(dpo):
    both = {"paper": dpo, "ours": arm_design("polytope")}
    pictures = [fmjs.figures.regions_figure([dpo]), *(fmjs.figures.limits_figure(both, None, n) for n in (1, None))]
    assert len({picture.figure.axes[0].lines[0].get_color() for picture in pictures}) == 1
    assert [text.get_text() for text in pictures[2].figure.axes[3].get_legend().get_texts()] == ["60.6", "29.8"]


def test_the_premises_menu_shows_what_a_method_chooses_for_itself():
    plant = fmjs.Plant([1.1, 0.5], 1, u_max=1, x_max=1, memberships=["cos(x1)^2", "sin(x1)^2"])
    sliders = Sliders(plant, fmjs.Explorer(plant).sliders.state().options, np.ones(1), np.ones(2), lambda: None)
    for method, disabled in (("auto", True), ("cells", True), ("polytope", False)):
        sliders.method.value = method
        assert sliders.premises.disabled == disabled
        assert sliders.premises.value == ("matched" if disabled else "unmatched")


def test_the_truck_opens_on_a_plane_that_shows_its_start_and_its_run():
    explorer = fmjs.Explorer(fmjs.load_plant("truck_trailer"))
    assert explorer.sliders.state().pair == (1, 2)
    travelled = np.abs(explorer.runs.x).max(axis=(0, 1))
    assert all(3 * travelled[k] > explorer.sliders.x0[k].max for k in (1, 2))


@pytest.mark.parametrize(
    ("text", "is_maths"),
    [
        ("$x_1$ (rad)", True),
        (r"$\dot\theta$, $v$", True),
        ("from $5 to $10", False),
        (r"$\bad{$", False),
        ("$x", False),
    ],
)
def test_a_label_is_maths_only_if_it_can_be_set(text, is_maths):
    runs = fmjs.simulate(fmjs.Plant(0.5, 1, x0=1, labels=[text, "u"]), runs=1, steps=3)
    ax = fmjs.plot_states(runs, ax=Figure().subplots())
    assert (ax.get_ylabel(), ax.yaxis.label.get_parse_math()) == (text, is_maths)
    ax.figure.draw_without_rendering()


def test_a_plot_in_time_has_the_period_the_target_and_a_bound_that_is_near():
    keys = {"bounds": ["1 <= level <= 90", "0 <= inflow <= 2"], "target": {"level": 4}, "dt": 0.25}
    tank = fmjs.from_dynamics(["level' = inflow - 0.5 * sqrt(level)"], ["inflow"], **keys)
    runs = fmjs.simulate(tank, [1.5], runs=1, steps=20)
    for plot in (fmjs.plot_inputs, fmjs.plot_modes, fmjs.plot_states):
        ax = plot(runs, ax=Figure().subplots())
        assert ax.get_xlabel() == "time (s)" and 4.7 < ax.get_xlim()[1] <= 5
    heights = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
    assert (heights["bound"], heights["target"]) == (1, 4) and ax.get_ylim()[1] < 10


@pytest.mark.parametrize("starts", [[[1, 0]], [[1, 0], [0, 1]]])
def test_a_run_that_diverges_does_not_set_the_scale(starts):
    runs = fmjs.simulate(fmjs.Plant(np.diag([10, 0.5]), [0, 1], x_max=2), starts)
    ax = fmjs.plot_states(runs, ax=Figure().subplots())
    assert runs.x.max() > 1e50 and 2 < ax.get_ylim()[1] < 12 and "diverge" in str(ax.get_legend_handles_labels()[1])
