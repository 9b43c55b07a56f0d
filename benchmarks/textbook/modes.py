"""How the time of `auto` grows with the modes: `python -m benchmarks.textbook.modes`."""

import time

import numpy as np

import fmjs_core as fmjs


def seconds(modes: int) -> float:
    """For a pendulum whose gravity may jump to any of its values at every step."""
    began = time.process_time()
    plant = fmjs.from_dynamics(
        ["x' = v", "v' = a*sin(x) + u"],
        ["u"],
        parameters={"a": np.linspace(0.2, 0.9, modes).tolist()},
        P=np.full((modes, modes), 1 / modes),
        bounds=["abs(x) <= 1", "abs(v) <= 1", "abs(u) <= 1"],
        dt=0.1,
    )
    fmjs.synthesize(plant, "auto", progress=False)
    return time.process_time() - began


if __name__ == "__main__":
    seconds(2)  # which imports the solvers
    few, many = seconds(4), seconds(40)
    print(f"Forty modes take {many / few:.1f} times as long as four: {many:.0f} s against {few:.0f} s.")
