"""Higher derivatives, mass matrices, and the notations of MATLAB, NumPy and Modelica."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fmjs_core as fmjs


def plant(*equations, inputs=("u",), **keys):
    return fmjs.from_dynamics(equations, inputs, **{"dt": 1, "sampling": "euler", "bounds": ["abs(u) <= 9"]} | keys)


def rates(found, x, u, mode=0):
    return (found.step(x, u, mode) - x) / found.dt


@pytest.mark.parametrize(
    ("equations", "names"),
    [
        (["x_dot = v", "v_dot = -x + u - 2*v"], "x v"),
        (["der(x) = v;", "der(v) = -x + u - 2*der(x);"], "x v"),
        (["x'' = -x + u - 2*x'"], "x x'"),
        (["x″(t) + 2*x′(t) + x(t) = u(t)"], "x x'"),
        (["x_ddot = -x + u - 2*x_dot"], "x x'"),
        (["d^2x/dt^2 = -x + u - 2*x'"], "x x'"),
        (["der(der(x)) = -x + u - 2*der(x)"], "x x'"),
        (["x' = v", "m*v' = m*(u - x - 2*v)"], "x v"),
        (["u - x = J*3*x''/m + 2*x'"], "x x'"),
        (["force = m*x''", "force/m + x + 2*x' = u"], "x x'"),
        (["x1' = x(2)", "x(2)' = -x(1) + u - 2*x( 2 )"], "x1 x2"),
        (["x[0]' = x[1]", "x[1]' = -x[0] + u - 2*x[1]"], "x0 x1"),
        (["x' = v.^1", "v' = -x./1 + u.*np.cos(0) + 2.*v*math.cos(math.pi)"], "x v"),
        (["x+ = x + dt*v", "v+ = v + dt*(-x + u - 2*v)"], "x v"),
    ],
)
def test_the_ways_of_writing_a_damped_spring(equations, names):
    found = plant(*equations, parameters={"J": "m/3", "m": [3, 6]}, P=np.full((2, 2), 0.5), dt=0.5)
    assert found.labels == (*names.split(), "u")
    for mode in (0, 1):
        assert rates(found, np.array([0.3, -0.7]), [2], mode) == pytest.approx([-0.7, -0.3 + 2 + 1.4])


ARM = [
    "M11 = 0.25*(1 + 2*m + 2*m*cos(b))",
    "M12 = 0.25*m*(1 + cos(b))",
    "h = 0.25*m*sin(b)",
    "M11*a'' + M12*b'' - h*(2*a'*b' + b'^2) + 4.905*((1 + m)*sin(a) + m*sin(a + b)) = t1",
    "M12*a'' + 0.25*m*b'' + h*a'^2 + 4.905*m*sin(a + b) = t2",
]


def test_a_two_link_arm_as_its_textbook_has_it():
    bounds = ["abs(a) <= 1.5", "abs(b) <= 1.5", "abs(a') <= 3", "|b'| <= 3"]
    arm = plant(*ARM, inputs=["t1", "t2"], parameters={"m": 1.5}, bounds=bounds, target={"a": 0.2, "b": 0, "a'": 0})
    assert arm.labels == ("a", "a'", "b", "b'", "t1", "t2") and arm.x_max.tolist() == [1.5, 1.5, 3, 3]
    for a, da, b, db, *torques in np.random.default_rng(0).uniform(-1.5, 1.5, (20, 6)):
        M = 0.25 * np.array([[4 + 3 * np.cos(b), 1.5 * (1 + np.cos(b))], [1.5 * (1 + np.cos(b)), 1.5]])
        coriolis = 0.375 * np.sin(b) * np.array([-2 * da * db - db**2, da**2])
        gravity = 4.905 * np.array([2.5 * np.sin(a) + 1.5 * np.sin(a + b), 1.5 * np.sin(a + b)])
        dda, ddb = np.linalg.solve(M, torques - coriolis - gravity)
        assert rates(arm, np.array([a, da, b, db]), torques) == pytest.approx([da, dda, db, ddb])


@pytest.mark.parametrize("seed", range(25))
def test_random_linear_equations_are_solved_as_numpy_solves_them(seed):
    chance = np.random.default_rng(seed)
    n = int(chance.integers(1, 7))
    M = chance.permutation(np.round(chance.normal(size=(n, n)) * (chance.random((n, n)) < 0.5) + 4 * np.eye(n), 2))
    rows = [" + ".join(f"{entry}*y{j}'" for j, entry in enumerate(row) if entry) for row in M]
    found = plant(*(f"{row} = u - y{k}" for k, row in enumerate(rows)))
    order = [int(name[1]) for name in found.labels[:n]]
    assert order == list(dict.fromkeys(np.nonzero(M)[1].tolist()))
    y = chance.normal(size=n)
    assert rates(found, y[order], [0.5]) == pytest.approx(np.linalg.solve(M, 0.5 - y)[order])


def test_a_second_order_plant_is_designed_for_saved_plotted_and_exported(tmp_path):
    bounds = ["abs(x) <= 1", "abs(x') <= 2", "abs(u) <= 9"]
    pendulum = plant("(2 + cos(x))*x'' = sin(x) + u", bounds=bounds, dt=0.05, units={"x'": "rad/s"}).replace(u_max=5)
    fmjs.synthesize(pendulum, guarantee="every-path").save(tmp_path / "design.npz")
    design = fmjs.load_design(tmp_path / "design.npz")
    assert design.verify().ok and fmjs.plot_regions(design, ax=Figure().subplots()).get_ylabel() == "x' (rad/s)"
    assert "x, x_dot" in fmjs.export_c(design, tmp_path)[0].read_text()


def test_a_dotted_name_stays_an_intermediate_where_the_plant_makes_sense_with_that():
    assert plant("q_dot = 2*u", "y' = q_dot").labels == ("y", "u")
    assert plant("x' = x_dot", "x_dot = u").labels == ("x", "u")
    assert plant("x' = x_dot", "x_dot' = u").labels == ("x", "x_dot", "u")
    assert plant("e_dot = v", "v_dot = u - e - v").labels == ("e", "v", "u")
    assert plant("q_dot = y", "y' = u", bounds=["abs(q) <= 1"]).labels == ("q", "y", "u")
    with pytest.warns(fmjs.FmjsWarning, match="q_dot is read as an intermediate"):
        assert plant("q_dot = y", "y' = u").labels == ("y", "u")


def test_a_name_of_the_plant_keeps_its_meaning():
    assert plant("x+ = dt*u + np.e*e*x", parameters={"dt": 3, "e": 2}).step([1], [1], 0) == [3 + 2 * np.e]
    assert plant("x+ = pi*u", parameters={"pi": "pi"}).step([0], [1], 0) == [np.pi]
    with pytest.raises(fmjs.PlantError, match="e may be the constant or your parameter"):
        plant("x+ = a*u", parameters={"e": 5, "a": "2*e"})


def test_a_parameter_follows_those_that_it_is_made_of():
    found = plant("x+ = J*u", parameters={"J": "m*l^2/3", "m": 3, "l": "2*dt"})
    assert [each.step([0], [1], 0)[0] for each in (found, found.replace(parameters={"m": 6}))] == [4, 8]


@pytest.mark.parametrize(
    ("text", "true", "box"),
    [
        ("sign(x)", lambda x, y: np.sign(x), (1, 3, -1, 1)),
        ("sign(y - x)*x", lambda x, y: np.sign(y - x) * x, (1.5, 3, -1, 1)),
        ("atan2(y, x)", lambda x, y: np.arctan2(y, x), (1, 3, -1, 1)),
        ("np.arctan2(x, y)", np.arctan2, (1, 3, -1, 1)),
        ("atan2(-x, y)", lambda x, y: np.arctan2(-x, y), (1, 3, -1, 1)),
    ],
)
def test_sign_and_atan2_where_they_do_not_jump(text, true, box):
    bounds = ["{} <= x <= {}".format(*box), "{2} <= y <= {3}".format(*box), "abs(u) <= 9"]
    found = plant(f"x' = u - {text}", "y' = -y", bounds=bounds, target={"x": 2}, dt=0.1)
    for x, y in np.random.default_rng(0).uniform(box[::2], box[1::2], (10, 2)):
        assert rates(found, np.array([x, y]), [0])[0] == pytest.approx(-true(x, y))
    assert fmjs.synthesize(found, "dpo").verify().ok
    with pytest.raises(fmjs.PlantError, match="jumps"):
        found.replace(x_min=[-1, -1])


@pytest.mark.parametrize(
    ("equations", "keys", "message"),
    [
        (["x*x' = u"], {"bounds": ["abs(x) <= 1"]}, "singular within the bounds, near x = 0"),
        (["0.1*x' + 0.3*y' = u", "0.7*x' + 2.1*y' = x"], {}, "singular"),
        (["m*x' = u"], {"parameters": {"m": [1, 0]}, "P": np.eye(2)}, "singular in mode 1"),
        (["x'^2 = u"], {}, "not linear in the highest"),
        (["sin(x'') = u"], {}, "not linear in the highest"),
        (["x' + y' = u"], {}, r"1 equation\(s\) for x', y'"),
        (["2*x' = u", "3*x' = x"], {}, r"2 equation\(s\) for x'"),
        (["x' = u", "x'' = x"], {}, "no highest derivative"),
        (["x' = u'"], {}, r"1 equation\(s\) for x', u'"),
        (["x+ = u + y'"], {}, "No equation gives y'"),
        (["x+ = u", "y' = x'"], {}, r"1 equation\(s\)"),
        (["a = x' + b", "b = a", "2*a = u + x'"], {}, "defined by itself"),
        (["x' = (x + u)'"], {}, "A prime can follow only"),
        (["der(2*x) = u"], {}, "der takes the name"),
        (["x' = u + a(2)"], {"parameters": {"a": 1, "a2": 5}}, r"A product needs a \*"),
        (["x' = u; y' = x"], {}, "found ';'"),
        (["x+ = dt*u"], {"dt": None}, "the plant has none"),
        (["x'' = u"], {"dt": None}, "needs dt"),
        (["x' = a*u"], {"parameters": {"a": "b", "b": "2*a"}}, "defined by itself"),
        (["x' = a*u"], {"parameters": {"a": "x"}}, "must be a constant"),
        (["x' = u"], {"inputs": ["u'"]}, "must be a name"),
        (["x' = u"], {"bounds": ["x' <= 1"]}, "is no state"),
        ([" + ".join(f"{1 + (i == j)}*y{j}'" for j in range(7)) + " = u" for i in range(7)], {}, "limit of 6"),
    ],
)
def test_what_cannot_be_read_names_its_cause(equations, keys, message):
    with pytest.raises(fmjs.PlantError, match=message):
        plant(*equations, **keys)


def test_memberships_take_the_same_notations_but_no_index_that_could_count_from_zero():
    weight = "np.exp(-x(1).^2*ln(π)) * cos(arctan(x1²))"
    found = fmjs.Plant([0.5, 0.4], 1, memberships=[weight, f"1 - {weight}"], x_max=1)
    assert found.memberships(np.array([0.5]))[0] == pytest.approx(np.pi**-0.25 * np.cos(np.arctan(0.25)))
    with pytest.raises(fmjs.PlantError, match="could mean two"):
        found.replace(memberships=["cos(x[1])^2", "sin(x[1])^2"])
