"""The explorer in real JupyterLab."""

import time

import pytest

from conftest import program
from lab import PICTURE, explorer_page, frame, slider, until_redrawn

#: The widgets and pictures that reach past the right edge of their output.
CLIPPED = """() => {
    const edge = document.querySelector(".jp-OutputArea-output").getBoundingClientRect().right;
    const all = document.querySelectorAll(".jp-OutputArea-output :is(.jupyter-widgets, .fmjs-picture > svg, table)");
    const beyond = each => each.getBoundingClientRect().right > edge + 1;
    return [...all].filter(beyond).map(each => each.outerHTML.slice(0, 80));
}"""


@pytest.fixture
def page(tmp_path):
    chromium = program("chromium", "chromium-browser", "google-chrome")
    with explorer_page(tmp_path, chromium, by_make=True) as page:
        yield page


def until(page, holds):
    """The browser and the kernel each take their time."""
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        page.wait_for_timeout(100)


def readout(page, description):
    return float(slider(page, description).locator(".widget-readout").inner_text().replace("−", "-"))


def test_the_explorer_in_jupyterlab(page, tmp_path):
    """One test, since JupyterLab is slow to start. It is started as the README says, by `make lab`."""
    drag_a_probability(page)
    drag_the_start(page)
    cancel_a_slow_method(page)
    page.set_viewport_size({"width": 800, "height": 1300})
    until(page, lambda: page.evaluate("document.body.clientWidth") == 800 and page.evaluate(CLIPPED) == [])
    page.screenshot(path=tmp_path / "narrow.png")
    reopen_without_the_kernel(page, tmp_path / "explorer.ipynb")
    page.screenshot(path=tmp_path / "reopened.png")
    open_on_a_slow_plant(page)
    page.screenshot(path=tmp_path / "boost.png")


def drag_a_probability(page):
    table, plane = page.locator(".widget-html table"), page.locator(".fmjs-plane")
    numbers, region, axes = (
        table.inner_text(),
        page.get_attribute("path.fmjs-region", "d"),
        plane.get_attribute("data-ranges"),
    )
    control = slider(page, "1 → 4")
    track = control.locator(".noUi-base").bounding_box()
    control.locator(".noUi-handle").hover()
    page.mouse.down()
    for share in (0.4, 0.6, 0.8):  # the picture follows before the button is released
        before = frame(page)
        page.mouse.move(track["x"] + share * track["width"], track["y"], steps=3)
        page.wait_for_function(f"document.querySelector('{PICTURE}').dataset.frame > {before}")
    page.mouse.up()
    page.wait_for_function("before => document.querySelector('.widget-html table').innerText !== before", arg=numbers)
    until(
        page, lambda: (row := [readout(page, f"1 → {j}") for j in (1, 2, 3, 4)])[3] > 0.7 and abs(sum(row) - 1) < 1e-9
    )
    assert page.get_attribute("path.fmjs-region", "d") != region and page.locator("path.fmjs-before").count() == 1
    assert plane.get_attribute("data-ranges") == axes and not page.locator(".fmjs-still").is_visible()

    page.get_by_role("button", name="Reproduce this").click()
    page.wait_for_function("document.querySelector('.widget-textarea textarea').value.includes('# fmjs reproduce')")
    compile(page.locator(".widget-textarea textarea").input_value(), "pasted", "exec")
    until_redrawn(page, page.get_by_role("button", name="Reset").click)
    page.wait_for_function("before => document.querySelector('.widget-html table').innerText === before", arg=numbers)
    until(page, lambda: page.locator("path.fmjs-before").count() == 0)


def drag_the_start(page):
    star, plane = (page.locator(name).bounding_box() for name in (".fmjs-start", ".fmjs-plane"))
    page.mouse.move(star["x"] + star["width"] / 2, star["y"] + star["height"] / 2)
    page.mouse.down()
    page.mouse.move(plane["x"] + 0.02 * plane["width"], plane["y"] + 0.75 * plane["height"], steps=8)
    page.mouse.up()
    page.locator(".widget-html").get_by_text("is outside the region").wait_for()
    until(page, lambda: abs(readout(page, "start x1") + 3.6) < 0.05 and abs(readout(page, "start x2") + 5.9) < 0.2)


def cancel_a_slow_method(page):
    menu = page.locator(".widget-dropdown", has=page.get_by_text("method", exact=True)).locator("select")
    menu.select_option("cells")
    page.get_by_text("The next move cancels this").wait_for()
    menu.select_option("empc")
    page.locator(".widget-html").get_by_text("EMPC (mean-square").wait_for()


def reopen_without_the_kernel(page, notebook):
    page.locator(".fmjs-still", has_text="EMPC").wait_for(state="attached")
    page.keyboard.press("Control+s")
    until(page, lambda: "EMPC" in notebook.read_text())
    page.evaluate(
        """async () => {
            const token = JSON.parse(document.getElementById("jupyter-config-data").textContent).token;
            const headers = {Authorization: `token ${token}`};
            for (const {id} of await (await fetch("/api/sessions", {headers})).json())
                await fetch(`/api/sessions/${id}`, {method: "DELETE", headers});
        }"""
    )
    page.reload()
    page.get_by_text("Python 3 | Idle").wait_for()
    page.locator(".fmjs-still img").first.wait_for()
    page.get_by_text("model not found").wait_for(state="attached")
    assert not page.get_by_text("model not found").is_visible() and "EMPC" in page.locator(".fmjs-still").inner_text()
    assert page.evaluate("document.querySelector('.fmjs-still img').naturalWidth") == 400


def open_on_a_slow_plant(page):
    page.set_viewport_size({"width": 1200, "height": 1300})
    page.click(".jp-CodeCell .cm-content")
    page.keyboard.press("Control+a")
    opening = "explorer = fmjs.Explorer(fmjs.load_plant('boost'), runs=5, resolution=30_000)"
    page.keyboard.insert_text(f"import fmjs_core as fmjs; {opening}; explorer")
    page.keyboard.press("Control+Enter")
    page.locator(".fmjs-progress", has_text="Opening the explorer").wait_for()
    page.locator(".widget-html").get_by_text("boost converter").wait_for()
    until(page, lambda: page.locator(".fmjs-target").count() == 1)
    assert page.locator(".fmjs-progress, [data-mime-type='application/vnd.jupyter.stderr']").count() == 0
    cut_short = "[...document.querySelectorAll('.widget-label')].filter(each => each.scrollWidth > each.clientWidth)"
    assert slider(page, "upper bound on duty").is_visible() and page.evaluate(f"{cut_short}.length") == 0
    premises = page.locator(".widget-dropdown", has=page.get_by_text("premises", exact=True)).locator("select")
    assert f"(every-path, {premises.input_value()})" in page.locator(".widget-html:has(table)").inner_text()
