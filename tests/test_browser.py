import pytest

from conftest import program
from lab import PICTURE, explorer_page, slider, until_redrawn


def test_dragging_a_probability_in_jupyterlab_changes_the_numbers_and_the_picture(tmp_path):
    with explorer_page(tmp_path, program("chromium", "chromium-browser", "google-chrome")) as page:
        table, picture = page.locator(".widget-html table"), page.locator(PICTURE)
        numbers, pixels = table.inner_text(), picture.screenshot()

        def drag():
            control = slider(page, "1 → 4")
            track = control.locator(".noUi-base").bounding_box()
            control.locator(".noUi-handle").hover()
            page.mouse.down()
            page.mouse.move(track["x"] + 0.8 * track["width"], track["y"], steps=8)
            page.mouse.up()

        until_redrawn(page, drag)
        row = [float(slider(page, f"1 → {j}").locator(".widget-readout").inner_text()) for j in (1, 2, 3, 4)]
        assert row[3] > 0.7 and sum(row) == pytest.approx(1, abs=0.021)
        assert table.inner_text() != numbers and picture.screenshot() != pixels
        assert page.locator(".jp-OutputArea-output").count() == 1
        page.screenshot(path=tmp_path / "explorer.png")

        page.get_by_role("button", name="Reproduce this").click()
        page.wait_for_function("document.querySelector('.widget-textarea textarea').value.startsWith('fmjs reproduce')")
        until_redrawn(page, page.get_by_role("button", name="Reset").click)
        assert table.inner_text() == numbers
