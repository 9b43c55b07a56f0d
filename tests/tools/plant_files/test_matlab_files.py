"""MATLAB files as people write them: nothing is misread or dropped in silence."""

import struct
import subprocess

import h5py
import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

import fmjs_core as fmjs

from test_plant_files import P, cells, stacks

A, B = stacks(2, 3)


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(content, **options):
        savemat(tmp_path / "p.mat", content)
        return fmjs.load_plant(tmp_path / "p.mat", **options)

    return saved_and_loaded


def test_settings_in_a_second_struct(load, caplog):
    design = {"u_max": 1, "x0": [[1], [0], [0]], "Wx": 5 * np.eye(3), "Wu": 0.01}
    plant = load({"model": {"A": cells(A), "B": cells(B)}, "design": design, "sol": {"gamma": 3}}, P=1)
    assert (plant.rules, plant.u_max, plant.x0[0], plant.S[0, 0, 0], plant.R.item()) == (2, 1, 1, 5, 0.01)
    for said in ("S from design.Wx", "Defaults: x_max (no bound).", "Ignored: sol.gamma."):
        assert said in caplog.text and said in plant.notes[-1]


@pytest.mark.parametrize("extra", [{"u_lim": 2}, {"u_min": -1}, {"Q1": 1, "Q2": 2}, {"sol": {"Q": np.eye(3)}}], ids=str)
def test_a_bound_or_weight_that_is_not_read_gives_a_warning(load, extra):
    with pytest.warns(fmjs.FmjsWarning, match="bounds or weights"):
        plant = load({"A": cells(A), "B": cells(B), "P": P} | extra)
    assert np.isinf(plant.u_max) and (np.eye(3) == plant.S).all()


def test_two_structs_that_disagree_are_settled_by_name(load):
    content = {"A": A[0], "B": B[0], "soft": {"u_max": 1}, "hard": {"u_max": 2}}
    with pytest.raises(fmjs.PlantError, match="soft.u_max, hard.u_max"):
        load(content)
    with pytest.warns(fmjs.FmjsWarning, match="soft.u_max"):
        assert load(content, variables={"u_max": "hard.u_max"}).u_max == 2


def test_numbered_variables(load):
    plant = load({"A1": A[0], "A2": A[1], "B1": B[0], "B2": B[1], "R1": 2, "R2": 3, "P": P})
    np.testing.assert_array_equal(plant.A[:, 0], A)
    assert plant.R.ravel().tolist() == [2, 3]
    with pytest.raises(fmjs.PlantError, match="without gaps"):
        load({"A1": A[0], "A3": A[1], "B": B[0], "P": P})


@pytest.mark.parametrize("pattern", ["{}{}{}", "{}{}_{}", "{}_{}_{}"])
def test_variables_with_two_numbers(load, pattern):
    grids = dict(zip("AB", stacks(2, 3, 2)))
    content = {pattern.format(name, i + 1, h + 1): M[i, h] for name, M in grids.items() for i, h in np.ndindex(2, 3)}
    np.testing.assert_array_equal(load(content | {"P": P}).B, grids["B"])


def test_weights_as_rows(load):
    plant = load({"A": cells(A), "B": cells(B), "P": P, "R": [0.2, 0.3], "Q": [1, 2, 3]})
    assert plant.R.ravel().tolist() == [0.2, 0.3] and np.diag(plant.S[1]).tolist() == [1, 2, 3]
    with pytest.raises(fmjs.PlantError, match="diagonal or one number per mode"):
        load({"A": cells(A[:, :2, :2]), "B": cells(B[:, :2]), "P": P, "Q": [1, 2]})


def test_rates_are_named_and_are_read_given_a_period(load):
    content = {"A": cells(A), "B": cells(B), "Pi": [[-2.4, 2.4], [0.1, -0.1]], "Ts": 0.1}
    with pytest.raises(fmjs.PlantError, match="rates.*dt"):
        load(content)
    leaves = 2.4 / 2.5 * (1 - np.exp(-0.25))  # a chain of two modes, solved by hand
    for plant in (load(content, dt=0.1), load(content, variables={"dt": "Ts"})):
        assert plant.P[0, 1] == pytest.approx(leaves) and "zero-order hold" in plant.discretisation


def test_several_transition_matrices_are_vertices(load):
    vertices = np.array([P, [[0.7, 0.3], [0.2, 0.8]], np.eye(2)])
    for chain in ({"P": cells(vertices)}, {"P_vertices": cells(vertices)}, {"P_vertices": np.moveaxis(vertices, 0, 2)}):
        plant = load({"A": cells(A), "B": cells(B)} | chain)
        np.testing.assert_allclose(plant.P_vertices, vertices)
        assert "P_vertices" in plant.notes[-1]
        np.testing.assert_allclose(plant.P, vertices.mean(axis=0))


def test_unrelated_variables_keep_meaning_nothing(load):
    content = {"A": cells(A), "B": cells(B), "P": P}
    plant = load(content | {"E": np.eye(3), "dt": 0.1, "rates": [1, 2, 3]})
    assert plant.E is None and plant.discretisation is None and "Ignored: E, dt, rates." in plant.notes[-1]
    np.testing.assert_array_equal(plant.A[:, 0], A)
    with pytest.warns(fmjs.FmjsWarning, match="P_max, detector"):
        assert not load(content | {"P_max": 750, "detector": "camera"}).uncertainties()


def test_uncertainties_are_read(load):
    uncertain = {"E": np.moveaxis(B, 0, 2), "w_max": 0.5, "P_min": 0.5 * np.array(P), "detector": [[1], [1]]}
    plant = load({"A": np.moveaxis(A, 0, 2), "B": np.moveaxis(B, 0, 2), "P": P} | uncertain)
    assert plant.uncertainties() == ["w_max", "P_min and P_max", "detector"]
    np.testing.assert_array_equal(plant.E, plant.B)


def test_octaves_text_format_is_named(tmp_path):
    (tmp_path / "p.mat").write_text("# Created by Octave 7.3.0\n# name: A\n# type: scalar\n2\n")
    with pytest.raises(fmjs.PlantError, match="Octave.*-v7"):
        fmjs.load_plant(tmp_path / "p.mat")


@pytest.mark.parametrize("layout", ["cells", "mode last", "struct", "struct array"])
def test_format_7_3(tmp_path, layout):
    content = {
        "cells": {"A": cells(A[None]), "B": cells(B[None])},
        "mode last": {"A": np.moveaxis(A, 0, -1), "B": np.moveaxis(B, 0, -1)},
        "struct": {"model": {"A": cells(A[None]), "B": cells(B[None])}},
        "struct array": {"sys": np.array([list(zip(A, B))], [("A", object), ("B", object)])},
    }[layout] | {"P": P, "name": "café", "u_max": 2.0, "x0": np.empty((0, 0))}
    hdf5storage.savemat(str(path := tmp_path / "p.mat"), content, store_python_metadata=False)
    plant = fmjs.load_plant(path)
    assert (plant.name, plant.u_max, plant.x0) == ("café", 2, None)
    for found, expected in ((plant.A[:, 0], A), (plant.B[:, 0], B), (plant.P, P)):
        np.testing.assert_array_equal(found, expected)


def with_an_object(path, kind):
    """A model called sys, laid out as MATLAB's two formats and Octave store one."""

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    if kind == "7.3":
        hdf5storage.savemat(str(path), {"sys": np.ones((6, 1), np.uint32)}, store_python_metadata=False)
        with h5py.File(path, "r+") as file:
            file["sys"].attrs.update({"MATLAB_class": np.bytes_("ss"), "MATLAB_object_decode": 3})
    elif kind == "Octave":
        savemat(path, {"sys": MatlabObject(np.array([[(np.eye(2), np.ones(2))]], [("a", "O"), ("b", "O")]), "ss")})
    else:
        savemat(path, {"x": np.ones((6, 1), np.uint32)})
        header, handle = path.read_bytes()[:128], path.read_bytes()[128:]
        parts = [
            element(6, struct.pack("<II", 17, 0)),
            *(element(1, text) for text in (b"sys", b"MCOS", b"ss")),
            handle,
        ]
        path.write_bytes(header + element(14, b"".join(parts)))


@pytest.mark.parametrize("kind", ["7", "7.3", "Octave"])
def test_a_state_space_object_is_named_with_the_way_to_save_its_matrices(tmp_path, kind):
    with_an_object(tmp_path / "p.mat", kind)
    with pytest.raises(fmjs.PlantError, match=r"has: sys\. sys is a MATLAB object of class ss.*ssdata\(sys\)"):
        fmjs.load_plant(tmp_path / "p.mat")


def test_a_file_that_crashes_scipys_reader_is_a_clean_error(tmp_path):
    savemat(path := tmp_path / "p.mat", {"A": np.eye(2), "B": np.ones((2, 1))})
    data = bytearray(path.read_bytes())
    for kind in (0, 8, 14, 200):  # the type of A's data, which SciPy looks up without a check
        data[176] = kind
        path.write_bytes(data)
        with pytest.raises(fmjs.PlantError, match="damaged"):
            fmjs.load_plant(path)


def test_a_reader_that_dies_is_a_clean_error(load, monkeypatch):
    def killed(command, **_):
        raise subprocess.CalledProcessError(-11, command)

    monkeypatch.setattr(subprocess, "run", killed)
    with pytest.raises(fmjs.PlantError, match="crashed"):
        load({"A": 1, "B": 1})
