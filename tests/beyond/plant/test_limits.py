"""Input past a limit gets a clear error, before any of the work that it would take."""

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.beyond.formulas import syntax
from fmjs_core.beyond.methods.slopes.method import Slopes
from fmjs_core.beyond.plant import fields

HUGE = 10**400


@pytest.mark.parametrize(
    "call",
    [
        lambda _: fmjs.Plant(1, 1, dt=HUGE),
        lambda _: fmjs.Plant(1, 1, u_max=HUGE),
        lambda _: fmjs.from_dynamics(["x' = u"], ["u"], dt=HUGE),
        lambda _: fmjs.from_dynamics(["x+ = m*u"], ["u"], parameters={"m": HUGE}),
        lambda design: fmjs.synthesize(design.plant, "dpo", sigma=HUGE),
        lambda design: design.boundary(0, 10**10),
        lambda design: design.contains([HUGE, 0], 0),
        lambda design: fmjs.simulate(design, runs=HUGE),
        lambda design: fmjs.simulate(design, steps=HUGE),
        lambda design: fmjs.simulate(design, steps=10**10, keep="summary"),
        lambda design: fmjs.risk(design, runs=10**10),
        lambda design: fmjs.worst_case(design, steps=HUGE),
    ],
)
def test_an_absurd_number(call, dpo):
    with pytest.raises(fmjs.PlantError):
        call(dpo)


def test_too_much_text_is_not_parsed(monkeypatch):
    monkeypatch.setattr(syntax, "equation", lambda *_: pytest.fail("It was parsed."))
    chained = [f"a{k + 1} = a{k}" + " + x" * 299 for k in range(499)]
    with pytest.raises(fmjs.PlantError, match="limit of 50000"):
        fmjs.from_dynamics([*chained, "x+ = a499 + u"], ["u"])


@pytest.mark.parametrize("field", ["P", "P_min", "rates"])
def test_too_many_modes_are_not_read(monkeypatch, field):
    monkeypatch.setattr(fields, "real_array", lambda *_: pytest.fail("It was read."))
    for rows in (np.broadcast_to(2e-4, (5000, 5000)), [[2e-4] * 5000] * 5000):
        with pytest.raises(fmjs.PlantError, match="5000 modes"):
            fmjs.Plant(1, 1, dt=1, **{field: rows})


@pytest.mark.parametrize("method", ["slopes", None])
def test_too_many_states_for_the_slopes(monkeypatch, method):
    monkeypatch.setattr(Slopes, "design", lambda *_: pytest.fail("It was tried."))
    equations = [f"x{k}' = 0.3*sin(x{(k + 1) % 40}) - x{k} + u" for k in range(40)]
    plant = fmjs.from_dynamics(equations, ["u"], bounds=[f"abs(x{k}) <= 1" for k in range(40)], dt=0.1)
    with pytest.raises(fmjs.PlantError, match="40 states, and the limit is 24"):
        fmjs.synthesize(plant, method)
