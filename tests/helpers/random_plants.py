"""Seeded random plants that are built backwards from a design, so that one is known to exist."""

import numpy as np

import fmjs_core as fmjs


def random_plant(seed, states=(2, 6), inputs=(1, 3), modes=(1, 6), rules=(1, 4), memberships=None):
    """Hidden gains contract the unit ball on every path, and the ball holds x0 and respects the bounds.

    The plant is then disguised by a change of coordinates, with units that differ by up to 10^4.
    """
    rng = np.random.default_rng(seed)
    n, m, N, T = (int(rng.integers(low, high + 1)) for low, high in (states, inputs, modes, rules))
    loop = rng.normal(size=(N, 1, n, n)) + 0.3 * rng.normal(size=(N, T, n, n))
    loop *= rng.uniform(0.6, 0.98) / np.linalg.norm(loop, 2, axis=(2, 3)).max(axis=1)[:, None, None, None]
    B = rng.normal(size=(N, 1, n, m)) + 0.15 * rng.normal(size=(N, T, n, m))
    K = 0.6 * rng.normal(size=(N, 1, m, n))
    A = loop - B @ K

    P = rng.random((N, N)) * (rng.random((N, N)) < 0.6)
    P[np.arange(N), rng.integers(N, size=N)] += 0.2
    factor = rng.normal(size=(N, n if rng.random() < 0.7 else n - 1, n))
    mixing = rng.normal(size=(m, m))
    u_max = np.linalg.norm(K, axis=3).max(axis=(0, 1)) * rng.uniform(1.05, 3, m)
    u_max[rng.random(m) < 0.15] = np.inf
    Phi = rng.normal(size=(int(rng.integers(0, n + 1)), n))
    x0 = rng.normal(size=n)

    units, u_units = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, m)
    to = units[:, None] * (np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n))
    back = np.linalg.inv(to)
    weights = [f"(1.5 + sin({k + 1}*x{k % n + 1}/{units[k % n]:.3g}))" for k in range(T)]
    known = rng.random() < 0.5 if memberships is None else memberships
    return fmjs.Plant(
        A=to @ A @ back,
        B=to @ B / u_units,
        P=P / P.sum(axis=1, keepdims=True),
        S=(factor @ back).mT @ (factor @ back),
        R=10 ** rng.uniform(-2, 2) * (mixing @ mixing.T + 0.1 * np.eye(m)) / u_units / u_units[:, None],
        u_max=u_max * u_units,
        Phi=Phi @ back,
        x_max=np.linalg.norm(Phi, axis=1) * rng.uniform(1.05, 4, len(Phi)),
        memberships=[f"{w}/({' + '.join(weights)})" for w in weights] if known else None,
        x0=to @ (0.95 * x0 / np.linalg.norm(x0)),
        name=f"random plant {seed}",
    )
