"""The builders pose smaller LMIs than the paper prints. Their solutions must satisfy the printed ones all the same."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.linalg import block_diag

from fmjs_core.algorithms.offline import algorithm1
from fmjs_core.lmi.bounds import NOTHING
from fmjs_core.lmi.decrease import MeanSquare
from fmjs_core.lmi.problem import Problem, pose
from fmjs_core.lmi.terminal import STAGE, TerminalData, largest_set
from fmjs_core.model.arm import arm

ARM, MODES, RULES = arm(), range(4), range(2)


@cache
def solved():
    return algorithm1(pose(ARM))


def margin(corner, column, diagonal):
    """The smallest eigenvalue of an LMI in the paper's shape, with its sign turned and a unit diagonal."""
    M, column, n = block_diag(corner, *diagonal), np.vstack(column), len(corner)
    M[n:, :n], M[:n, n:] = column, column.T
    scale = np.sqrt(np.diag(M))
    return np.linalg.eigvalsh(M / scale / scale[:, None])[0]


def lemmas_1_and_2(spoil):
    problem = pose(ARM)
    found = problem.solve(STAGE, largest_set, TerminalData.of(problem, 0.25, NOTHING, problem.margin))
    T, sigma = problem.scales.T, 0.25 * problem.scales.unit
    W, G = (T @ found["W"] @ T.T).reshape(4, 2, 2, 2), T @ found["G"] @ T.T
    K_tilde = spoil * problem.scales.u_scale[:, None] * found["K_tilde"] @ T.T
    margins = {17: [], 29: [], 30: []}
    for i, h, following in product(MODES, RULES, RULES):
        G_bold, Pi = G[i] + G[i].T - W[i, h], ARM.A[i, h] @ G[i] + ARM.B[i, h] @ K_tilde[i]
        column = [*(np.sqrt(p) * Pi for p in ARM.P[i]), ARM.S[i] @ G[i], ARM.R[i] @ K_tilde[i]]
        margins[17].append(margin(G_bold, column, [*W[:, following], sigma * ARM.S[i], sigma * ARM.R[i]]))
        margins[29].append(margin(np.diag(ARM.u_max**2), [K_tilde[i].T], [G_bold]))
        margins[30].append(margin(np.diag(ARM.x_max**2), [(ARM.Phi @ W[i, h]).T], [W[i, h]]))
    return {number: min(each) for number, each in margins.items()}


def lemma_3(solution):
    """With the paper's unknowns, by (36) to (38)."""
    K, P, Q = solution.terminal.K[:, 0], solution.P, np.linalg.inv(solution.P)
    M, L, F = np.linalg.inv(P[:, :2, :2]), Q[:, :2, :2], Q[:, :2, 2:]
    E, X, Delta = M @ P[:, :2, 2:], solution.C[:, 0] @ F.mT, np.block([[L, M], [M, M]])
    np.testing.assert_allclose(E @ F.mT, M - L, atol=1e-8)  # (39)
    margins = {40: [], 41: [], 42: []}
    for i, h in product(MODES, RULES):
        Pi = ARM.A[i, h] + ARM.B[i, h] @ K[i]
        first, second, Y = Pi @ L[i] + ARM.B[i, h] @ X[i], Pi @ M[i], E @ solution.A_eta[i, :, h] @ F[i].T
        column = [np.sqrt(ARM.P[i, j]) * np.block([[first, second], [first + Y[j], second]]) for j in MODES]
        margins[40].append(margin(Delta[i], column, Delta))
        margins[41].append(margin(np.diag(ARM.u_max**2), [np.hstack([K[i] @ L[i] + X[i], K[i] @ M[i]]).T], [Delta[i]]))
        margins[42].append(margin(np.diag(ARM.x_max**2), [(ARM.Phi @ np.hstack([L[i], M[i]])).T], [Delta[i]]))
    return {number: min(each) for number, each in margins.items()}


def test_op2s_answer_satisfies_17_29_and_30_to_the_solvers_tolerance():
    assert min(lemmas_1_and_2(spoil=1).values()) > -1e-7
    assert lemmas_1_and_2(spoil=0.9)[17] < -1e-5 and lemmas_1_and_2(spoil=3)[29] < -1e-5


def test_op3s_answer_satisfies_40_to_42_and_each_is_nearly_tight():
    assert all(0 < each < 1e-3 for each in lemma_3(solved()).values())
    assert lemma_3(replace(solved(), A_eta=1.05 * solved().A_eta))[40] < 0
    larger = lemma_3(replace(solved(), P=0.999 * solved().P))
    assert larger[41] < 0 and larger[42] < 0


def test_op4s_answer_satisfies_51():
    solution, largest = solved(), []
    for i, h in product(MODES, RULES):
        Lambda, E = solution.gains[i, 0], np.eye(2, 4)
        top = ARM.A[i, h] @ E + ARM.B[i, h] @ Lambda
        Xi = np.array([np.block([[top], [np.zeros((2, 2)), A_eta]]) for A_eta in solution.A_eta[i, :, h]])
        expected = np.tensordot(ARM.P[i], Xi.mT @ solution.Psi @ Xi, 1)
        left_side = expected - solution.Psi[i] + E.T @ ARM.S[i] @ E + Lambda.T @ ARM.R[i] @ Lambda
        largest.append(np.linalg.eigvalsh(left_side)[-1])
    assert -1 < max(largest) < 0


def test_another_guarantee_needs_only_another_decrease_condition():
    @dataclass(frozen=True)
    class OnEachTransition(MeanSquare):
        def room(self, W, mean=None):
            return self.chain.each_next(W)

        def next_form(self, P):
            return P[self.chain.ends[1]]

    class Cautious(Problem):
        def decrease(self, margin=None):
            return OnEachTransition(**vars(super().decrease(margin)))

    def worst_growth(solution):
        """Of the level, on any transition and under any rule."""
        Xi = np.zeros((4, 4, 2, 4, 4))
        Xi[..., :2, :], Xi[..., 2:, 2:] = (ARM.A @ np.eye(2, 4) + ARM.B @ solution.gains)[:, None], solution.A_eta
        after = Xi.mT @ solution.P[None, :, None] @ Xi
        return np.abs(np.linalg.eigvals(np.linalg.solve(solution.P[:, None, None], after))).max()

    cautious = algorithm1(Cautious(**vars(pose(ARM)) | {"per_rule": False}))
    assert worst_growth(cautious) < 1 < worst_growth(solved())
    assert cautious.area(0) == pytest.approx(15, rel=0.25)
