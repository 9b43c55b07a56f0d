"""Our plants under do-mpc: nonlinear MPC with IPOPT, as a user of that tool would set it up."""

import warnings
from itertools import product

import numpy as np

import fmjs_core as fmjs
from fmjs_core.arrays import Array

with warnings.catch_warnings(action="ignore"):  # about optional features
    import casadi
    import do_mpc

casadi.GlobalOptions.setNumpyMode(-1)  # the behaviour that do-mpc was written for
HORIZON = 10
LONGER = 25  # for the plants with more states, whose periods are short


class _Controller:
    def __init__(self, plant: fmjs.Plant, model: do_mpc.model.Model, period: float, horizon: int = HORIZON) -> None:
        self._plant, self._mode, self.failures = plant, 0, 0
        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = horizon, period
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.supress_ipopt_output()

    def start(self, x: Array) -> None:
        self.mpc.reset_history()
        self.mpc.x0 = x
        self.mpc.set_initial_guess()

    def __call__(self, x: Array, mode: int) -> Array:
        self._mode = mode
        u = self.mpc.make_step(x[:, None])
        self.failures += not self.mpc.solver_stats["success"]
        return np.clip(u.ravel(), self._plant.u_min, self._plant.u_max)

    def _set_up(self, x_min: Array, x_max: Array, by_mode: dict[str, Array]) -> None:
        """It predicts with the present mode's parameters, and then with their expected values."""
        mpc, plant = self.mpc, self._plant
        mpc.set_rterm(u=0)
        for side, x, u in (("lower", x_min, plant.u_min), ("upper", x_max, plant.u_max)):
            mpc.bounds[side, "_x", "x"], mpc.bounds[side, "_u", "u"] = x, u
        forecasts = [mpc.get_tvp_template() for _ in range(plant.modes)]
        for k, (name, values) in product(range(mpc.settings.n_horizon + 1), by_mode.items()):
            for forecast, value in zip(forecasts, np.linalg.matrix_power(plant.P, k) @ values):
                forecast["_tvp", k, name] = value
        mpc.set_tvp_fun(lambda _: forecasts[self._mode])
        mpc.setup()


def _riccati_cost(plant: fmjs.Plant) -> casadi.DM:
    A, B = plant.linearised()
    riccati = fmjs.coupled_riccati(fmjs.Plant(A[:, None], B[:, None], plant.P, plant.S, plant.R))
    return casadi.DM(np.tensordot(fmjs.stationary_distribution(plant), riccati.X, 1))


class NonlinearMPC(_Controller):
    """On Euler's model of the arm. It ends on the Riccati cost."""

    def __init__(self, arm: fmjs.Plant) -> None:
        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        mobility = model.set_variable("_tvp", "mobility")  # 1 / inertia
        model.set_rhs("x", x + 0.1 * casadi.vertcat(x[1], -4.905 * casadi.sin(x[0]) + mobility * (u - 2 * x[1])))
        model.setup()
        x, u = model.x["x"], model.u["u"]
        X = np.tensordot(fmjs.stationary_distribution(arm), fmjs.coupled_riccati(arm, rule=0).X, 1)

        super().__init__(arm, model, 0.1)
        self.mpc.set_objective(lterm=x.T @ x + 0.01 * u**2, mterm=x.T @ casadi.DM(X) @ x)
        self._set_up(-np.array([np.pi, np.inf]), np.array([np.pi, np.inf]), {"mobility": 10 * arm.B[:, 0, 1, 0]})


class ReactorMPC(_Controller):
    """On the reactor's differential equations, by do-mpc's default collocation. It ends on the Riccati cost."""

    def __init__(self, plant: fmjs.Plant) -> None:
        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        cooling, _ = model.set_variable("_tvp", "cooling"), model.set_variable("_tvp", "holding")
        rate = 7.2e10 * casadi.exp(-8750 / x[1]) * x[0]
        model.set_rhs("x", casadi.vertcat(1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + cooling * (u - x[1])))
        model.setup()
        d, v = model.x["x"] - plant.target[0], model.u["u"] - model.tvp["holding"]
        X, S = _riccati_cost(plant), casadi.DM(plant.S[0])

        super().__init__(plant, model, 0.03)
        self.mpc.set_objective(lterm=d.T @ S @ d + plant.R[0, 0, 0] * v**2, mterm=d.T @ X @ d)
        self.mpc.settings.use_terminal_bounds = True
        by_mode = {"cooling": np.array([5e4, 4.5e4]) / 23900, "holding": plant.holding_input[:, 0]}
        self._set_up(plant.x_min, plant.x_max, by_mode)

    def start(self, x: Array) -> None:
        self.mpc.u0 = self._plant.holding_input[0]
        super().start(x)


class _WithIdentityWeights(_Controller):
    """On differential equations with one parameter that jumps, as the reactor's is."""

    values: Array  # of that parameter, by mode

    def __init__(self, plant: fmjs.Plant) -> None:
        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (plant.states, 1)), model.set_variable("_u", "u", (plant.inputs, 1))
        model.set_rhs("x", casadi.vertcat(*self.rates(x, u, model.set_variable("_tvp", "mass"))))
        model.setup()
        x, v = model.x["x"], model.u["u"] - plant.holding_input[0]

        super().__init__(plant, model, plant.dt, LONGER)
        self.mpc.set_objective(lterm=x.T @ x + v.T @ v, mterm=x.T @ _riccati_cost(plant) @ x)
        self.mpc.settings.use_terminal_bounds = True
        self._set_up(plant.own_sides()[0] * -1, plant.own_sides()[1], {"mass": self.values})

    def rates(self, x: casadi.SX, u: casadi.SX, mass: casadi.SX) -> list[casadi.SX]:
        raise NotImplementedError

    def start(self, x: Array) -> None:
        self.mpc.u0 = self._plant.holding_input[0]
        super().start(x)


class CartPoleMPC(_WithIdentityWeights):
    values = np.array([1, 1.5])

    def rates(self, x: casadi.SX, u: casadi.SX, mass: casadi.SX) -> list[casadi.SX]:
        sine, cosine = casadi.sin(x[2]), casadi.cos(x[2])
        of_the_cart = (u + 0.1 * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (mass + 0.1 * sine**2)
        return [x[1], of_the_cart, x[3], (9.81 * sine - cosine * of_the_cart) / 0.5]


class QuadrotorMPC(_WithIdentityWeights):
    values = np.array([0.486])

    def rates(self, x: casadi.SX, u: casadi.SX, mass: casadi.SX) -> list[casadi.SX]:
        thrust = (u[0] + u[1]) / mass
        return [x[3:], -thrust * casadi.sin(x[2]), thrust * casadi.cos(x[2]) - 9.81, (u[0] - u[1]) * 0.25 / 0.00383]
