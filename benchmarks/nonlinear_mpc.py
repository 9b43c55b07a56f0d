"""The robot arm under do-mpc: nonlinear MPC with IPOPT, as a user of that tool would set it up."""

import warnings

import numpy as np

import fmjs_core as fmjs
from fmjs_core.arrays import Array

with warnings.catch_warnings(action="ignore"):  # about optional features
    import casadi
    import do_mpc

casadi.GlobalOptions.setNumpyMode(-1)  # the behaviour that do-mpc was written for
HORIZON = 10


class NonlinearMPC:
    """It predicts with the present mode and then the expected inertia, and ends on the Riccati cost."""

    def __init__(self, arm: fmjs.Plant) -> None:
        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        mobility = model.set_variable("_tvp", "mobility")  # 1 / inertia
        model.set_rhs("x", x + 0.1 * casadi.vertcat(x[1], -4.905 * casadi.sin(x[0]) + mobility * (u - 2 * x[1])))
        model.setup()
        x, u = model.x["x"], model.u["u"]
        X = np.tensordot(fmjs.stationary_distribution(arm), fmjs.coupled_riccati(arm, rule=0).X, 1)

        self.mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, 0.1
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(lterm=x.T @ x + 0.01 * u**2, mterm=x.T @ casadi.DM(X) @ x)
        mpc.set_rterm(u=0)
        for side, sign in (("lower", -1), ("upper", 1)):
            mpc.bounds[side, "_u", "u"] = sign * 40
            mpc.bounds[side, "_x", "x"] = sign * np.array([np.pi, np.inf])
        self._mode, self.failures = 0, 0
        forecasts = [mpc.get_tvp_template() for _ in range(arm.modes)]
        for k in range(HORIZON + 1):
            for forecast, value in zip(forecasts, np.linalg.matrix_power(arm.P, k) @ (10 * arm.B[:, 0, 1, 0])):
                forecast["_tvp", k, "mobility"] = value
        mpc.set_tvp_fun(lambda _: forecasts[self._mode])
        mpc.setup()

    def start(self, x: Array) -> None:
        self.mpc.reset_history()
        self.mpc.x0 = x
        self.mpc.set_initial_guess()

    def __call__(self, x: Array, mode: int) -> Array:
        self._mode = mode
        u = self.mpc.make_step(x[:, None])
        self.failures += not self.mpc.solver_stats["success"]
        return np.clip(u.ravel(), -40, 40)
