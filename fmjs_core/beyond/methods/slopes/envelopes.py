"""The search for the envelope. A wide one allows a large ellipsoid, and a narrow one has slopes that vary less."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from fmjs_core.arrays import Array
from fmjs_core.errors import FmjsError, SolverError

from ...models.linear import LinearModel
from ...models.seen import as_seen
from ...proof.filter.filter import NominalInput
from ...support.budget import spend
from ...support.progress import report_stage
from ..nominal_inputs import pace_of_a_good_loop, riccati_input
from .certificate import SlopeCertificate
from .synthesis import Aim, ellipsoid_on
from .varying import Varying, variables_in_the_slopes

SHARES = 0.5 ** np.arange(11)  # of the range of the variables that enter nonlinearly
FIRST_CAP, CAP = 3.0, 30.0  # of a variable without a bound, in usual sizes: at first, and at most
SWING = 0.15  # of a state's range, which the others may make it swing between two samples
#: The fall of the gauge, as a share of that of a good linear loop. Against a disturbance it must be far quicker.
GENTLE, BRISK = 0.005, 0.3
FLOOR, LOWER, AFFORDABLE = 0.9, 3.0, 0.1  # the first floor; and it is divided so, for up to this loss of log volume
STEPS, WORTHWHILE = (1.5, 1.5, 1.2, 1.1), 0.003  # the factors on one size; and a gain in log volume
TINY, LEAP = 0.1, 4.0  # of its first size; and the factor on the others
USED, SNUG = 0.9, 1.1  # a size of which less is used is cut to this multiple of what is
WORK = 5e5  # the solves times the modes times the fourth power of the states
OF_AN_ENVELOPE = 2.0  # its work, for each state and each variable in the slopes
FEWEST_SOLVES, MOST_SOLVES = 8, 60


class Trial(NamedTuple):
    certificate: SlopeCertificate
    aim: Aim

    @property
    def sizes(self) -> Array:
        return self.certificate.envelope

    def beats(self, other: "Trial | None", by: float = WORTHWHILE) -> bool:
        return other is None or self.certificate.size() > other.certificate.size() + by


@dataclass
class EnvelopeSearch:
    """Its work is counted in solves, so that the result is the same on every machine."""

    model: LinearModel
    usual: Array  # [state and input]: the size of each
    solver: str
    cap: Array | None
    failure: Exception | None = None
    _solves: int = 0
    _nominal: NominalInput = field(init=False)

    def __post_init__(self) -> None:
        model, n = self.model, self.model.states
        self._nominal = riccati_input(as_seen(model), 1, matched=False)
        usual = self.usual
        sides = np.hstack([np.abs(model.flow.box[:, :n]).min(axis=0), np.abs(model.input_ranges).max(axis=(0, 1))])
        caps = np.concatenate([CAP * usual[:n] if self.cap is None else self.cap, CAP * usual[n:]])
        self.widest: Array = np.where(np.isfinite(sides), sides, caps)
        self._first = np.where(np.isfinite(sides), sides, np.minimum(FIRST_CAP * usual, caps))
        self._is_nonlinear = np.isin(np.arange(len(sides)), list(variables_in_the_slopes(model.flow)))
        self._most_solves = int(np.clip(WORK / model.modes / n**4, FEWEST_SOLVES, MOST_SOLVES))

    def best(self, start: Array | None) -> SlopeCertificate:
        """One that holds the `start`, if that is found."""
        best = self._by_a_common_share()
        if best is None:
            raise SolverError("No envelope has an ellipsoid that a gain was found to contract.", str(self.failure))
        best = self._one_size_at_a_time(self._all_but_one(best))
        if start is not None and not best.certificate.contains(start, 0):
            sizes = np.minimum(
                np.maximum(best.sizes, SNUG * np.pad(np.abs(start), (0, self.model.inputs))), self.widest
            )
            best = self._tried(sizes, best.aim._replace(start=start)) or best
        if not self.model.disturbed:
            return best.certificate
        final = self._with_a_low_floor(best).certificate
        return replace(final, final_scale=final.law().floor)

    def _by_a_common_share(self) -> Trial | None:
        """From the widest envelope inwards, until the ellipsoid shrinks again."""
        pace, best = pace_of_a_good_loop(as_seen(self.model), self._first), None
        falls = [BRISK * pace, BRISK * pace / 5] if self.model.disturbed else [GENTLE * pace]
        is_state = np.arange(len(self._first)) < self.model.states
        for share in SHARES if self._is_nonlinear.any() else SHARES[:1]:
            sizes = self._calmed(self._first * np.where(is_state, share, share**0.5) ** self._is_nonlinear)
            trial = next(filter(None, (self._tried(sizes, Aim(pace, fall, FLOOR)) for fall in falls)), None)
            if trial is not None and trial.beats(best):
                best = trial
            elif best is not None:
                break
        return best

    def _all_but_one(self, best: Trial) -> Trial:
        """The common share may have had to be tiny for the sake of a single variable."""
        for k in np.flatnonzero(self._is_nonlinear & (best.sizes < TINY * self._first)):
            while (best.sizes < TINY * self._first).sum() > 1:
                wider = np.where(
                    np.arange(len(best.sizes)) == k, best.sizes, np.minimum(LEAP * best.sizes, self._first)
                )
                if (trial := self._tried(self._calmed(wider), best.aim)) is None or not trial.beats(best, by=0.5):
                    break
                best = trial
        return best

    def _one_size_at_a_time(self, best: Trial) -> Trial:
        """Under a disturbance, the fall is one more size."""
        self._solves, last = 0, len(best.sizes)
        for step in STEPS:
            best = self._snug(best)
            for k in [
                *np.flatnonzero(self._is_nonlinear | (np.arange(last) >= self.model.states)),
                *([last] if self.model.disturbed else []),
            ]:
                factors = np.where(np.arange(last + 1) == k, step, 1)
                larger = self._while_it_gains(best, factors)
                best = self._while_it_gains(best, 1 / factors) if larger is best else larger
            best = self._while_it_gains(best, np.r_[np.where(self._is_nonlinear, 1, step), 1])
        return best

    def _while_it_gains(self, best: Trial, factors: Array) -> Trial:
        while self._solves < self._most_solves:
            sizes, fall = np.minimum(best.sizes * factors[:-1], self.widest), min(best.aim.fall * factors[-1], 0.5)
            if (sizes == best.sizes).all() and fall == best.aim.fall:
                break
            if (trial := self._tried(sizes, best.aim._replace(fall=fall))) is None or not trial.beats(best):
                break
            best = trial
        return best

    def _snug(self, best: Trial) -> Trial:
        """What the ellipsoid does not use of its envelope only widens the slopes, and the swings between samples."""
        own, n = best.certificate, self.model.states
        limits = own.varying.limits()[1][: 2 * n].reshape(2, n).min(axis=0)
        used = np.sqrt(np.diag(own.W)) + best.sizes[:n] - limits
        used = np.r_[used, np.linalg.norm(own.K[:, 0] @ own.factor, axis=2).max(axis=0)]
        is_slack = (used < USED * best.sizes) & self._is_nonlinear
        if not is_slack.any() or self._solves >= self._most_solves:
            return best
        trial = self._tried(np.where(is_slack, np.maximum(SNUG * used, best.sizes / 10), best.sizes), best.aim)
        return trial if trial is not None and trial.beats(best) else best

    def _with_a_low_floor(self, largest: Trial) -> Trial:
        best = largest
        while best.aim.floor > 1e-4:
            trial = self._tried(best.sizes, best.aim._replace(floor=best.aim.floor / LOWER))
            if trial is None or not trial.beats(largest, -AFFORDABLE):
                break
            best = trial
        return best

    def _tried(self, sizes: Array, aim: Aim) -> Trial | None:
        report_stage("an ellipsoid on the slopes")
        self._solves += 1
        try:
            spend(OF_AN_ENVELOPE * self.model.states * (1 + self._is_nonlinear.sum()))
            return Trial(ellipsoid_on(Varying.of(self.model, sizes), aim, self._nominal, self.solver), aim)
        except (FmjsError, np.linalg.LinAlgError) as error:
            self.failure = error
            return None

    @cached_property
    def _rates_at_the_target(self) -> Array:
        return Varying(self.model, 1e-6 * self._first).sampled.rates

    def _calmed(self, sizes: Array) -> Array:
        """A strong input, or another state's wide range, can swing a state far between two samples. Those narrow."""
        flow, n, sizes = self.model.flow, self.model.states, sizes.copy()
        with suppress(SolverError), np.errstate(all="ignore"):
            rates = self._rates_at_the_target
            N = np.pad(rates, [(0, 0), (0, flow.inputs), (0, 0)])
            # Halfway through the period, a fast lag has gone most of its way, and that is no swing.
            decay = np.diagonal(N, axis1=1, axis2=2)[..., None]
            gone = np.where(decay < -1, 1 / (1 + np.exp(decay / 2)), 0.5)
            swings = np.abs(expm(N / 2) - (1 - gone) * np.eye(len(sizes)) - gone * expm(N)).max(axis=0)[:n]
            swings *= 1 - np.eye(n, len(sizes))
            for _ in range(10 * len(sizes)):
                loads = swings * sizes / sizes[:n, None]
                if not loads[worst := loads.sum(axis=1).argmax()].sum() > SWING:
                    break
                sizes[loads[worst].argmax()] *= 0.8
        return sizes
