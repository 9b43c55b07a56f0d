"""The interface between the methods and the rest: the example of docs/developing.md, and the ladder of retries."""

import re

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.certificates import METHODS
from fmjs_core.beyond.certificates.ellipsoids.method import Dpo

from conftest import TESTS

MANUAL = TESTS.parent / "docs/developing.md"


@pytest.mark.parametrize("page", [MANUAL, *sorted(TESTS.glob("release?/*.md"))], ids=lambda page: page.parent.name)
def test_a_new_method_needs_only_a_line_in_the_table(monkeypatch, tmp_path, arm, page):
    namespace = {"__name__": __name__}
    exec(re.search("```python\n(.*?)```", page.read_text(), re.DOTALL)[1], namespace)
    monkeypatch.setitem(METHODS, "gain", namespace["Gain"]())

    fmjs.synthesize(arm, "gain", "every-path").save(tmp_path / "gain.npz")
    design = fmjs.load_design(tmp_path / "gain.npz")
    x = 0.9 * design.boundary(1)[5]
    assert design.verify().ok and "Terminal gain" in str(design)
    np.testing.assert_allclose(design.controller()(x, 1), design.K[1, 0] @ x)
    assert not fmjs.simulate(design, x, 1).left_region.any() and not fmjs.worst_case(design).found
    with pytest.raises(fmjs.OutsideRegionError):
        design.controller()(2 * x, 1)
    with pytest.raises(fmjs.PlantError, match="exported to C"):
        fmjs.export_c(design, tmp_path)


def test_the_ladder_tries_care_before_a_smaller_margin(monkeypatch, arm):
    seen = []

    class Fussy(Dpo):
        def largest(self, request, problem):
            seen.append((problem.margin, problem.careful))
            if len(seen) < 4:
                raise fmjs.SolverError("Not yet.")
            return super().largest(request, problem)

    monkeypatch.setitem(METHODS, "dpo", Fussy())
    assert fmjs.synthesize(arm).verify().ok
    assert seen == [(1e-3, False), (1e-3, True), (1e-3 / 30, False), (1e-3 / 30, True)]
