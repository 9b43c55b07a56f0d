"""The filter on ellipsoids. Each possible next mode, under each rule that may act, is one quadratic constraint."""

import numpy as np

from fmjs_core.algorithms.law import Step
from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array, apply, total
from fmjs_core.checked import growth, largest_eigenvalue, shape_within

from ...proof.certificate import Certificate
from ...proof.disturbed_step import furthest_gauge
from ...proof.filter.convergence import ConvergenceBound
from ...proof.filter.filter import Certified, Filter, NominalInput, Terms, by_branch
from ...proof.law import Portable
from ..nominal_inputs import input_box
from ..quadratic import TerminalLaw

#: Of the certified fall of the gauge, the filter asks for three quarters, so that it always has a choice of inputs.
#: The guarantee states half, which leaves a quarter for weights slightly outside the sector.
ASKED, STATED = 0.75, 0.5


class EllipsoidFilter(Filter):
    """The sets are abs(factor x) <= 1 for all of [mode, ellipsoid, state, state]; u = certified x contracts them.

    Under a disturbance, the gain `final` keeps the certificate's `final_scale` times them. A state that they miss is
    left to any `terminal` law, whose gain brings it into them.
    """

    def __init__(
        self,
        certificate: Certificate,
        factors: Array,
        certified: Array,
        nominal: NominalInput,
        final: Array | None = None,
        terminal: TerminalLaw | None = None,
    ) -> None:
        model = certificate.model
        self.certified_gain, self.terminal = certified, terminal
        self.final_gain = certified if final is None else final
        self.fall = 1 - contraction_of(certificate, factors, certified)
        # For want of a smaller final set, the certified gain keeps one that is nearly the whole.
        floor = (certificate.final_scale or 1 - 0.9 * self.fall) if model.disturbed and self.fall > 0 else 0.0
        reach = shape_within(factors[:, :1])
        gains = (nominal.gain, certified - nominal.gain, self.final_gain - nominal.gain)
        squares = [(gain @ reach).mT @ nominal.curvature[:, None] @ gain @ reach for gain in gains]
        own, *others = (np.sqrt(np.maximum(largest_eigenvalue(each), 0)) for each in squares)
        effort = input_box(nominal.curvature, (own + np.max(others, axis=0)).max(axis=1))
        targets = [factors[row].reshape(-1, model.states, model.states) for row in model.possible]
        super().__init__(certificate, factors, targets, nominal, 1 - ASKED * self.fall, effort, floor)
        self.convergence = ConvergenceBound.of(1 - STATED * self.fall, floor)
        self._A, self._B, self._pushes = self.model.candidate_modes.branches()

    def gauge(self, i: int, x: Array) -> Array:
        return gauge_in(self.sets[i], x)

    def sizes(self, after: Array) -> Array:
        return lengths(after)

    def interval(self, terms: Terms, level: Array) -> tuple[Array, Array]:
        return inputs_within(terms, level)

    def certified(self) -> Certified:
        return linear_everywhere(self.sets, self.certified_gain, self.final_gain)

    def holds(self, i: int, x: Array) -> Array:
        """Whether each state [state, run] is in the region."""
        inside = self.gauge(i, x) <= np.sqrt(CONTROLLER_EDGE)
        return inside if self.terminal is None else inside | (self.terminal.terminal.levels(x, i) <= CONTROLLER_EDGE)

    def guard(
        self, x: Array, mode: Array, theta: Array | None, memory: Array, wanted: Array | None, own: bool = False
    ) -> Step:
        step = super().guard(x, mode, theta, memory, wanted, own)
        if self.terminal is not None and len(missed := np.flatnonzero(~step.inside)):
            by_gain = self.terminal.step(x[:, missed], mode[missed], None if theta is None else theta[:, missed], None)
            here = missed[by_gain.inside]
            step.u[:, here], step.inside[here], step.clipped[here] = by_gain.u[:, by_gain.inside], True, False
        return step

    def portable(self) -> Portable:
        found = super().portable()
        if self.terminal is not None:
            sets = self.terminal.terminal
            found.tables.update(terminal=np.linalg.cholesky(sets.P / sets.sigma).mT, gain=sets.K)
            found.constants.update(terminal_sets=sets.P.shape[1])
        return found

    def width(self, i: int) -> int:
        return self.targets[i].size * self._A.shape[1] * self.model.rules

    def terms(self, i: int, x: Array, theta: Array | None, scale: Array) -> Terms:
        drift, effect = apply(self._A[i, ..., None], x), self._B[i, ..., None]
        if self.floor:
            drift += self._pushes[i, ..., None] / scale
        drift, effect = (by_branch(M, theta) for M in (drift, effect))
        targets = self.targets[i][..., None]
        return Terms(
            np.concatenate([apply(targets, each) for each in drift]),
            np.concatenate([apply(targets[:, :, None], each) for each in effect]),
        )


def contraction_of(certificate: Certificate, factors: Array, gain: Array) -> float:
    """The largest gauge that the gain can lead to from the gauge 1."""
    if certificate.model.disturbed:
        return float(
            furthest_gauge(certificate.model, certificate.cover, gain, shape_within(factors[:, 0]), factors[:, 0]).max()
        )
    P, cover = factors.mT @ factors, certificate.cover
    Pi, _ = cover.step(certificate.model, gain)
    now = P if P.shape[1] == 1 else np.einsum("ch,ihab->icab", cover.share, P)
    worst = max(
        growth(Pi[i].mT @ P[row][:, :, None] @ Pi[i], now[i]).max() for i, row in enumerate(certificate.model.possible)
    )
    return float(np.sqrt(worst))


# What every filter needs whose gauges are lengths, and whose certified input is linear.


def lengths(vectors: Array) -> Array:
    """Over the second axis."""
    return np.sqrt(total(vectors.swapaxes(0, 1) ** 2))


def gauge_in(factors: Array, x: Array) -> Array:
    """Of states [state, run], in what the ellipsoids [ellipsoid, state, state] have in common."""
    largest = np.maximum(np.abs(x).max(axis=0), 1e-300)  # squares would underflow
    return largest * lengths(apply(factors[..., None], x / largest)).max(axis=0)


def inputs_within(terms: Terms, level: Array) -> tuple[Array, Array]:
    """The ends of the one input's interval on which no term is longer than `level`."""
    effect = terms.effect[:, :, 0]
    strength = np.broadcast_to(lengths(effect) ** 2, terms.drift[:, 0].shape)
    felt = strength > 0
    centre = -total((terms.drift * effect).swapaxes(0, 1)) / np.where(felt, strength, 1)
    slack = level**2 - lengths(terms.drift + effect * centre[:, None]) ** 2
    half = np.where(felt, np.sqrt(np.maximum(slack, 0) / np.where(felt, strength, 1)), np.inf)
    return np.where((slack < 0).any(axis=0), np.inf, (centre - half).max(axis=0)), (centre + half).min(axis=0)


def linear_everywhere(sets: Array, on_boundary: Array, at_floor: Array) -> Certified:
    """One cone is the whole space."""
    return Certified(np.zeros_like(sets[:, :1]), on_boundary[:, None], at_floor[:, None])
