"""A region that misses the plant's start says so, whichever way it was found."""

import pytest

import fmjs_core as fmjs

from conftest import slow

#: With the input's range of the example in mpctools.
VAN_DER_POL = {
    "equations": ["a' = (1 - b*b)*a - b + u", "b' = a"],
    "inputs": ["u"],
    "bounds": ["-0.75 <= u <= 1", "abs(a) <= 10", "abs(b) <= 10"],
    "x0": [0, 1],
    "dt": 0.5,
}
#: The cart and pole of safe-control-gym, with its goal and its start.
CART = {
    "equations": [
        "tmp = (F + 0.05*w^2*sin(th))/1.1",
        "acc = (9.8*sin(th) - cos(th)*tmp)/(0.5*(4/3 - 0.1*cos(th)^2/1.1))",
        *("p' = v", "v' = tmp - 0.05*acc*cos(th)/1.1", "th' = w", "w' = acc"),
    ],
    "inputs": ["F"],
    "bounds": ["abs(F) <= 10", "abs(p) <= 2", "abs(v) <= 2", "abs(th) <= 0.18", "abs(w) <= 2"],
    "target": {"p": 0.7},
    "x0": [0.1, -1.5, -0.175, 0.5],
    "dt": 0.0666667,
}
#: No input can bring it back from its start.
LOST = {
    "equations": ["x' = x + x^3 + u"],
    "inputs": ["u"],
    "bounds": ["abs(x) <= 2", "abs(u) <= 1"],
    "x0": [1.9],
    "dt": 0.1,
}
APART = LOST | {"parameters": {"rest": [0, 0.1]}, "target": {"x": "rest"}, "P": [[0.5, 0.5]] * 2}


def says_so(notes):
    return sum("hold x0" in note or "holds x0" in note for note in notes)


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        *((LOST | {"sampling": each}, method) for each in ("exact", "euler") for method in ("dpo", "online", "cells")),
        slow(APART, "auto"),
        slow(VAN_DER_POL, "auto"),
        slow(CART, "auto"),
    ],
)
def test_the_notes_and_the_report_say_it_once(keys, method):
    design = fmjs.synthesize(fmjs.from_dynamics(**keys), method, progress=False)
    assert says_so(design.notes) == says_so(design.verify().notes) == (not design.holds_start())
    assert len(keys["x0"]) > 1 or not design.holds_start()


def test_the_report_says_it_even_if_the_region_was_not_shaped_for_the_start():
    design = fmjs.synthesize(fmjs.from_dynamics(**LOST), "dpo", hold_x0=False)
    assert not says_so(design.notes) and "Anything from x0 = [1.9]" in design.verify().not_guaranteed
