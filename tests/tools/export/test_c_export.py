import ctypes
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import fmjs_core as fmjs
from fmjs_core.tools.export.c_writer import CWriter

from conftest import arm_design, program
from exported import DESIGNS, FILTER_CASES, STRICT, made


@pytest.mark.parametrize("case", DESIGNS)
def test_c_agrees_with_python_across_the_region(tmp_path, case):
    design, cc = made(case), program("cc", "gcc", "clang")
    _, source, example = fmjs.export_c(design, tmp_path, "arm")
    subprocess.run([cc, *STRICT, source, example, "-lm", "-o", tmp_path / "example"], check=True)
    subprocess.run([cc, *STRICT, "-shared", "-fPIC", source, "-lm", "-o", tmp_path / "arm.so"], check=True)
    assert "alloc" not in source.read_text()
    library, plant = ctypes.CDLL(str(tmp_path / "arm.so")), design.plant

    def call(x, mode):
        u = (ctypes.c_double * plant.inputs)()
        return library.arm_control((ctypes.c_double * plant.states)(*x), mode, u), np.array(u)

    for mode in range(plant.modes):
        edge = np.vstack(
            [design.boundary(mode, 40), np.eye(plant.states)[-1] / design.level(np.eye(plant.states)[-1], mode) ** 0.5]
        )
        scale = np.abs([design.controller()(x, mode) for x in edge]).max()
        for depth in (0, 0.1, 0.5, 0.8, 0.95, 0.9999, 1):
            for x in depth * edge:
                status, u = call(x, mode)
                assert status == 0
                np.testing.assert_allclose(
                    u, design.controller()(x, mode), atol=(1e-6 if depth == 1 else 1e-10) * scale
                )
        for x in edge[-1] / 2 + np.outer(np.geomspace(1e-18, 1e-2, 17), np.eye(plant.states)[0]):  # near x1 = 0
            np.testing.assert_allclose(call(x, mode)[1], design.controller()(x, mode), atol=1e-10 * scale)
        status, u = call(1.5 * edge[3], mode)
        assert status == 1
        np.testing.assert_allclose(u, fmjs.simulate(design, 1.5 * edge[3], mode, 1, 1).u[0, 0])
    assert [call(edge[0], mode)[0] for mode in (-1, plant.modes)] == [2, 2]
    assert call(np.nan * edge[0], 0)[0] == 3 and not call(np.nan * edge[0], 0)[1].any()

    printed = subprocess.check_output([tmp_path / "example"], text=True).split("=")[1].split()
    np.testing.assert_allclose(list(map(float, printed)), design.controller()(plant.x0, 0))


@pytest.mark.parametrize("case", FILTER_CASES)
def test_a_filter_in_c_agrees_with_python_along_runs(tmp_path, case):
    design, cc, rng = made(case, True), program("cc", "gcc", "clang"), np.random.default_rng(0)
    _, source, example = fmjs.export_c(design, tmp_path, "arm")
    subprocess.run([cc, *STRICT, "-shared", "-fPIC", source, example, "-lm", "-o", tmp_path / "arm.so"], check=True)
    assert "alloc" not in source.read_text()
    library, plant = ctypes.CDLL(str(tmp_path / "arm.so")), design.plant
    scale = np.max([np.abs(design.controller()(x, 0)) for x in design.boundary(0, 12)], axis=0)
    run, u = np.zeros(100), np.zeros(plant.inputs)
    for k, x in enumerate(design.boundary(0, 12)):
        control, mode, told = design.controller(), 0, 0
        library.arm_start(run.ctypes)
        for _ in range(70):
            wanted, x = 2 * scale * rng.normal(size=plant.inputs) if k % 2 else None, x.copy()
            assert (
                library.arm_step(run.ctypes, x.ctypes, told, None if wanted is None else wanted.ctypes, u.ctypes) == 0
            )
            expected = control(x, told, wanted=wanted)
            np.testing.assert_allclose(u / scale, expected / scale, atol=1e-6)
            theta = rng.dirichlet(np.ones(plant.rules)) if plant.memberships is None else None
            w = plant.w_max * rng.choice([-1, 1], len(plant.w_max)) if plant.disturbed else None
            x, mode = plant.step(x, u, mode, theta, w), int(rng.choice(plant.modes, p=plant.P[mode]))
            told = mode if plant.detector is None else int(rng.choice(plant.readings, p=plant.detector[mode]))
    inside, outside = 0.1 * design.boundary(0, 1)[0], 50 * design.boundary(0, 1)[0]
    assert [library.arm_control(x.ctypes, mode, u.ctypes) for x, mode in ((outside, 0), (inside, -1), (inside, 0))] == [
        1,
        2,
        0,
    ]
    np.testing.assert_allclose(u / scale, design.controller()(inside, 0) / scale, atol=1e-9)


def test_what_cannot_be_exported(tmp_path, dpo):
    with pytest.raises(fmjs.PlantError, match="Online MPC .* cannot be exported to C"):
        fmjs.export_c(arm_design("online"), tmp_path)
    with pytest.raises(fmjs.PlantError, match="identifier"):
        fmjs.export_c(dpo, tmp_path, "a; b")
    with pytest.raises(fmjs.PlantError, match="FAILED"):
        fmjs.export_c(replace(dpo, K=2 * dpo.K), tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_pendulum_of_the_readme_fits_a_microcontroller_and_its_size_is_told(tmp_path, capsys):
    equations = ["angle' = speed", "speed' = 9.81 * sin(angle) - 0.1 * speed + strength * torque"]
    bounds = ["abs(angle) <= 1", "abs(speed) <= 4", "abs(torque) <= 10"]
    chain = {"parameters": {"strength": [1, 0.6]}, "P": [[0.98, 0.02], [0.1, 0.9]]}
    design = fmjs.synthesize(fmjs.from_dynamics(equations, ["torque"], bounds=bounds, dt=0.05, **chain), "auto")
    written = fmjs.export_c(design, tmp_path, "pendulum")
    assert design.area(0) > 0.97 * 8.02 and f"{-(-written.table_bytes // 1000)} kB" in capsys.readouterr().err
    subprocess.run([program("cc", "gcc", "clang"), "-Os", "-c", written[1], "-o", tmp_path / "code.o"], check=True)
    assert written.table_bytes < (tmp_path / "code.o").stat().st_size < min(written.table_bytes + 25_000, 256_000)


@pytest.mark.parametrize("highest", [3, 254, 255, 65535])
def test_a_packed_table_gives_every_entry_back(tmp_path, highest):
    chance = np.random.default_rng(highest)
    values = np.r_[highest, 65535, 0, chance.integers(highest + 1, size=60)]
    table = np.repeat(values, chance.choice([1, 2, 255, 256, 700], len(values))).astype(np.uint16)
    (tmp_path / "t.c").write_text(
        CWriter().tables({"rank": table}, packed=("rank",)) + "int at(int index) { return rank_at(index); }\n"
    )
    command = [program("cc", "gcc", "clang"), *STRICT, "-shared", "-fPIC", tmp_path / "t.c", "-o", tmp_path / "t.so"]
    subprocess.run(command, check=True)
    assert list(map(ctypes.CDLL(str(tmp_path / "t.so")).at, range(len(table)))) == table.tolist()
