"""A warning names the user's own line, however deep in the package it arises."""

import json
import threading
import warnings

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.lmi import solver

ROUNDED = np.full((3, 3), 0.33)


def three_modes(**fields):
    return fmjs.Plant([1, 2, 3], 1, **fields)


def stored(folder, **fields):
    (folder / "plant.json").write_text(json.dumps({"A": [1, 2, 3], "B": 1, "P": np.eye(3).tolist()} | fields))
    return fmjs.load_plant(folder / "plant.json")


CALLS = {
    "P": lambda _: three_modes(P=ROUNDED),
    "P_vertices": lambda _: three_modes(P_vertices=[ROUNDED, np.eye(3)]),
    "detector": lambda _: three_modes(P=np.eye(3), detector=ROUNDED),
    "replace": lambda _: three_modes(P=np.eye(3)).replace(P=ROUNDED),
    "rounded file": lambda folder: stored(folder, P=ROUNDED.tolist()),
    "quoted number": lambda folder: stored(folder, u_max="2"),
}


@pytest.mark.parametrize("call", CALLS)
def test_a_warning_names_the_callers_file(call, tmp_path):
    with pytest.warns(fmjs.FmjsWarning) as caught:
        CALLS[call](tmp_path)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_solve_in_another_thread_swallows_only_its_own_warnings(monkeypatch):
    solving, warned, solve = threading.Event(), threading.Event(), solver._solve

    def slowly(*arguments):
        warnings.warn("the solver's advice", UserWarning, stacklevel=1)
        solving.set()
        warned.wait(60)
        solve(*arguments)

    monkeypatch.setattr(solver, "_solve", slowly)
    thread = threading.Thread(
        target=fmjs.synthesize, args=[fmjs.Plant(2, 1, u_max=1), "dpo"], kwargs={"progress": False}
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        thread.start()
        solving.wait(60)
        three_modes(P=ROUNDED)
        warned.set()
        thread.join()
    assert [warning.category for warning in caught] == [fmjs.FmjsWarning]
