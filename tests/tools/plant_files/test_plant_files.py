import json

import numpy as np
import pytest
from scipy.io import savemat

import fmjs_core as fmjs
from fmjs_core.beyond.support import disk
from fmjs_core.tools.plant_files import matlab
from fmjs_core.tools.plant_files.plant_file import fingerprint

TEXTS = {
    "json": '{"name": "café", "A": [[1, 0.1],\n[0, 1]], "B": [0, 1e-1],\n"R": 1e-6, "u_max": 10}\n',
    "toml": 'name = "café"\nA = [[1, 0.1], [0, 1]]\nB = [0, 1e-1]\nR = 1e-6\nu_max = 10\n',
    "yaml": "name: café\nA:\n  - [1, 0.1]\n  - [0, 1]\nB: [0, 1e-1]\nR: 1e-6\nu_max: 010\n",
}
P = np.array([[0.9, 0.1], [0.4, 0.6]])


def cells(stack):
    out = np.empty(stack.shape[:-2], object)
    for index in np.ndindex(out.shape):
        out[index] = stack[index]
    return out


def stacks(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=(*shape, shape[-1])), rng.normal(size=(*shape, 1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(tmp_path, kind, encoding):
    (path := tmp_path / f"plant.{kind.upper()}").write_bytes(TEXTS[kind].replace("\n", "\r\n").encode(encoding))
    expected = fmjs.Plant([[1, 0.1], [0, 1]], [0, 0.1], R=1e-6, u_max=10, name="café")
    assert fingerprint(fmjs.load_plant(path)) == fingerprint(expected)


@pytest.mark.parametrize("name", ["é", "θ_1 ω", "摆", "маятник", "± 3 µm²", "≤ − ×"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
def test_a_few_letters_in_a_short_file_are_not_misread(tmp_path, name, encoding):
    (path := tmp_path / "plant.toml").write_bytes(f'A = 2\nB = 1\nname = "{name}"'.encode(encoding))
    assert fmjs.load_plant(path).name == name


@pytest.mark.parametrize(
    ("saved", "warning"),
    [
        (lambda text: text.encode("cp1252"), "Windows-1252"),
        (lambda text: text.replace(" ", "\u00a0").encode(), "No-break"),
        (lambda text: text.replace("1e-6", '"1e-6"').replace("0.1", '" 0.1"').encode(), "quotes.* A, R"),
    ],
    ids=["code page", "spaces", "quotes"],
)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_that_needs_a_repair_loads_with_a_warning(tmp_path, kind, saved, warning):
    (path := tmp_path / f"plant.{kind}").write_bytes(saved(TEXTS[kind]))
    with pytest.warns(fmjs.FmjsWarning, match=warning):
        plant = fmjs.load_plant(path)
    assert fingerprint(plant) == fingerprint(fmjs.Plant([[1, 0.1], [0, 1]], [0, 0.1], R=1e-6, u_max=10, name="café"))


@pytest.mark.parametrize("name", fmjs.gallery())
def test_a_saved_plant_loads_unchanged(tmp_path, name):
    fmjs.save_plant(plant := fmjs.load_plant(name), tmp_path / "plant.json")
    assert fingerprint(fmjs.load_plant(tmp_path / "plant.json")) == fingerprint(plant)


BOMB = "a: &a [1, 1]\n" + "".join(
    f"{b}: &{b} [{', '.join([f'*{a}'] * 9)}]\n" for a, b in zip("abcdefghij", "bcdefghijk")
)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.json", '{"A": 1, "B": 1, "umax": 2}', "Did you mean 'u_max'"),
        ("p.toml", "A = 1\nB = 1\nQ = 1", "Did you mean 'S'"),
        ("p.yaml", "A: 1\nB: 1\nmembership: ['1']", "Did you mean 'memberships'"),
        ("p.json", '{"A": 1}', "B is missing"),
        ("p.json", '{"A": 1, "B": 1, "A": 2}', "twice"),
        ("p.yaml", "A: 1\nB: 1\nA: 2", "twice"),
        ("p.json", '{"A": NaN, "B": 1}', "A is nan"),
        ("p.json", '{"A": [[true, 1], [0, 1]], "B": [0, 1]}', "A must hold real numbers"),
        ("p.json", '{"A": [[1, ', "truncated"),
        ("p.json", "[1]", "must map keys"),
        ("p.json", " ", "empty"),
        ("p.json", "[" * 100_000, "nested"),
        ("p.json", '{"A":' * 100_000, "nested"),
        ("p.yaml", "A: &a [*a]", "nested"),
        ("p.yaml", BOMB, "limit"),
        ("p.yaml", "#" * 2_000_001, "limit"),
        ("p.yaml", "A: !!python/object/apply:os.getcwd []", "Not valid YAML"),
        ("p.toml", "A = 1\nB = 1\ncafé = 1".encode("cp1252"), "Not valid TOML"),
        ("p.json", '{"A": "1,5", "B": 1}', "A must hold real numbers"),
        ("p.csv", "1", "must end in"),
        ("p.npz", "text", "damaged"),
        ("p.mat", "text", "damaged"),
        ("p.mat", "MATLAB 7.3 MAT-file", "damaged"),
    ],
    ids=lambda value: str(value)[:15],
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(fmjs.PlantError, match=message):
        fmjs.load_plant(tmp_path / name)


def test_a_column_stochastic_matrix_is_named_and_can_be_transposed(tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps({"A": [1, 2], "B": 1, "P": P.T.tolist()}))
    with pytest.raises(fmjs.PlantError, match="column-stochastic.*transpose_p"):
        fmjs.load_plant(path)
    np.testing.assert_array_equal(fmjs.load_plant(path, transpose_p=True).P, P)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3)])
def test_cell_arrays_in_either_order(tmp_path, order):
    A, B = stacks(2, 3, 2)
    savemat(tmp_path / "p.mat", {"A": cells(A.transpose(order)), "B": cells(B.transpose(order)), "Pi": P, "T": 0.1})
    plant = fmjs.load_plant(tmp_path / "p.mat")
    np.testing.assert_array_equal(plant.A, A)
    np.testing.assert_array_equal(plant.B, B)


def test_square_cell_arrays_are_ambiguous(tmp_path):
    A, B = stacks(2, 2, 3)
    savemat(tmp_path / "p.mat", {"A": cells(A), "B": cells(B), "Pr": P})
    with pytest.raises(fmjs.PlantError, match="ambiguous.*mode_axis"):
        fmjs.load_plant(tmp_path / "p.mat")
    np.testing.assert_array_equal(fmjs.load_plant(tmp_path / "p.mat", mode_axis="first").A, A)
    np.testing.assert_array_equal(fmjs.load_plant(tmp_path / "p.mat", mode_axis="last").A, A.swapaxes(0, 1))


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("states", [2, 3])
def test_the_shapes_tell_where_the_mode_is(tmp_path, suffix, axis, states):
    A, B = stacks(2, states)
    variables = {"A": np.moveaxis(A, 0, axis), "B": np.moveaxis(B, 0, axis), "T": P, "R": 2}
    path = tmp_path / f"p.{suffix}"
    savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    np.testing.assert_array_equal(fmjs.load_plant(path).A[:, 0], A)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(fmjs.PlantError, match="truncated"):
        fmjs.load_plant(path)


def test_arrays_in_which_every_dimension_is_two(tmp_path):
    A = stacks(2, 2)[0]
    weights = np.dstack([np.eye(2), 5 * np.eye(2)]).astype(np.uint8)
    last = np.moveaxis(A, 0, -1)
    savemat(tmp_path / "p.mat", {"A": last, "B": last, "prob": P})
    with pytest.raises(fmjs.PlantError, match="ambiguous.*mode_axis"):
        fmjs.load_plant(tmp_path / "p.mat")
    np.testing.assert_array_equal(fmjs.load_plant(tmp_path / "p.mat", mode_axis="last").A[:, 0], A)
    # Weights settle it: with the mode first they would not be symmetric.
    savemat(tmp_path / "p.mat", {"A": last, "B": last, "Q": weights, "R": weights, "prob": P, "other": weights})
    plant = fmjs.load_plant(tmp_path / "p.mat")
    np.testing.assert_array_equal(plant.A[:, 0], A)
    np.testing.assert_array_equal(plant.S[1], 5 * np.eye(2))


def test_structs(tmp_path):
    A, B = stacks(2, 3)
    model = {"As": cells(A), "Bs": cells(B), "P": np.diag([3.0, 4]), "Pi": P, "umax": 2, "x0": [], "name": "m"}
    savemat(path := tmp_path / "p.mat", {"MJLS": model})
    plant = fmjs.load_plant(path)
    assert (plant.name, plant.u_max, plant.x0) == ("m", 2, None)
    np.testing.assert_array_equal(plant.P, P)
    savemat(path, {"one": model, "two": {**model, "T": np.eye(2)}})
    with pytest.raises(fmjs.PlantError, match="struct="):
        fmjs.load_plant(path)
    with pytest.raises(fmjs.PlantError, match="Pi, T.*variables="):
        fmjs.load_plant(path, struct="two")
    np.testing.assert_array_equal(fmjs.load_plant(path, struct="two", variables={"P": "T"}).P, np.eye(2))


def test_modes_are_not_taken_for_rules_when_the_transition_matrix_has_another_name(tmp_path):
    A, B = stacks(2, 3)
    savemat(path := tmp_path / "p.mat", {"A": cells(A), "B": cells(B), "Lambda": P, "T": 1})
    with pytest.raises(fmjs.PlantError, match="P is missing"):
        fmjs.load_plant(path)
    assert fmjs.load_plant(path, variables={"P": "Lambda"}).modes == 2
    assert fmjs.load_plant(path, P=1).rules == 2


def test_pickles_and_huge_archives_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "p.npz", A=np.array([{}], object), B=1)
    with pytest.raises(fmjs.PlantError, match="A holds Python objects"):
        fmjs.load_plant(tmp_path / "p.npz")
    np.savez_compressed(tmp_path / "p.npz", A=np.zeros(1000))
    savemat(tmp_path / "p.mat", {"A": np.zeros(1000)}, do_compression=True)
    for module, name in ((disk, "p.npz"), (matlab, "p.mat")):
        monkeypatch.setattr(module, "MAX_UNPACKED", 1000)
        with pytest.raises(fmjs.PlantError, match="unpacks"):
            fmjs.load_plant(tmp_path / name)
