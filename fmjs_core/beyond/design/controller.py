"""The controller that users call, one state at a time."""

from copy import copy, deepcopy
from typing import Any, NamedTuple, Self

import numpy as np

from fmjs_core.arrays import LARGEST, Array, show
from fmjs_core.errors import OutsideRegionError, PlantError

from ..plant.memberships import TOLERANCE
from ..plant.plant import Plant
from ..proof.certificate import Use
from ..proof.law import Law, StateEstimate, Status, Stepper
from ..simulation.runnable import Runnable
from ..support.checks import ANY_FINITE, flag, mode_index, vector

_FLOAT = np.dtype(float)


class _Run(NamedTuple):
    """All that changes from one step to the next."""

    filters: bool  # which of its laws is at work. A design that is no filter gets one when an input is wanted
    states: dict[bool, Any]  # of those laws
    status: Status = "ok"


class Controller:
    """``u = control(x, mode)``, with the mode counted from 0 and u of shape (inputs,).

    If the plant has a detector, its reading takes the place of the mode.

    A filter and online MPC remember their run, and restart it at a state that cannot follow from its last step. A copy
    or a pickle of a controller goes on from the same point, and is independent of it.

    Parameters
    ----------
    design : Design
        Make one with `Design.controller`, for each run.
    converge : bool
        If False, it is a filter that only keeps the region and the bounds, and does not pull towards the origin.
    estimate : array_like, shape (states,), optional
        For a plant with outputs: the estimate at the first sample. It defaults to the plant's x0.
    strict : bool
        If False, it returns its best input for any finite state, and only `status` says whether that has a guarantee.

    Attributes
    ----------
    status : str
        Of the last call: "ok", "outside" or, with an observer, "unexplained".
    restarts : int
        How often the run has started afresh. On a plant that equals its model, it never does.

    Examples
    --------
    >>> design = fmjs.synthesize(fmjs.robot_arm(), "dpo")
    >>> control = design.controller()
    >>> control([0.1, 0], 0).round(2)
    array([-0.39])
    """

    def __init__(self, design: Runnable, *, converge: bool = True, estimate: Any = None, strict: bool = True) -> None:
        self.design, plant = design, design.plant
        law = design.certificate.running(Use(converges=flag("converge", converge), watched=True))
        self._sensors = design.certificate.sensors_on(plant)
        law = law.starting_from(self._sensors.first_estimate(estimate))
        self._first_estimate = deepcopy(estimate)
        self._converge, self._strict = converge, flag("strict", strict)
        self._laws: dict[bool, Law] = {law.filters: law}  # by whether they filter
        self._steppers = {law.filters: law.stepper()}
        self._run = _Run(law.filters, {law.filters: self._steppers[law.filters].first})
        self._shape, self._modes = (self._sensors.size,), plant.readings

    @property
    def status(self) -> Status:
        return self._run.status

    @property
    def restarts(self) -> int:
        return sum(self._laws[filters].restarts(state) for filters, state in self._run.states.items())

    @property
    def estimate(self) -> Array:
        """With an observer: its estimate of the state at the last sample."""
        return self._estimated().x[0].copy()

    @property
    def error(self) -> Array:
        """With an observer: the true state at the last sample is within this of the `estimate`.

        It is infinite from the first step that is not ok.
        """
        return self._estimated().error[0].copy()

    @property
    def _state(self) -> Any:
        return self._run.states[self._run.filters]

    @property
    def _law(self) -> Law:
        return self._laws[self._run.filters]

    def _estimated(self) -> StateEstimate:
        if (found := self._law.estimate(self._state)) is None:
            raise AttributeError("Only the controller of a plant with outputs has an estimate and its error.")
        return found

    def __call__(self, x: Any, mode: int, theta: Any = None, *, wanted: Any = None) -> Array:
        """The input for one step.

        Parameters
        ----------
        x : array_like, shape (states,)
            Or the outputs y, if the plant has any.
        mode : int
            Counted from 0; or the detector's reading.
        theta : array_like, shape (rules,), optional
            The plant's rule weights, for matched premises without memberships.
        wanted : array_like, shape (inputs,), optional
            On an every-path design, ask for the input nearest to this one that keeps the guarantee, with each input
            measured in multiples of its bound. From then on this controller is a filter: a call without `wanted`
            filters a built-in good input.

        Returns
        -------
        ndarray, shape (inputs,)

        Raises
        ------
        OutsideRegionError
            If the controller is strict, and its status is not "ok". The error's `input` is the best that it has.
        """
        try:
            x, mode, theta, wanted = self._checked(x, mode, theta, wanted)
            u = self._step(x, mode, theta, wanted)
        except BaseException:
            if (state := self._law.after_a_missed_sample(self._state)) is not None:
                self._run = _Run(self._run.filters, {self._run.filters: state}, "unexplained")
            raise
        if self._strict and self._run.status != "ok":
            error = self._refusal(x, mode)
            error.input = u
            raise error
        return u

    def _step(self, x: Array, mode: int, theta: Array | None, wanted: Array | None) -> Array:
        filters, states, _ = self._run
        if wanted is not None and not filters:
            filters, states = True, {True: self._filter().first} | states
        u, status, state = self._steppers[filters].step(x, mode, theta, states[filters], wanted)
        if len(states) > 1 and filters and wanted is None:  # it became a filter only until the run restarts
            restarts = self._laws[True].restarts
            if restarts(state) > restarts(states[True]):
                self._run = _Run(False, states | {True: state})
                return self._step(x, mode, theta, None)
        self._run = _Run(filters, {**states, filters: state}, status)
        return u

    def _checked(self, x: Any, mode: Any, theta: Any, wanted: Any) -> tuple[Array, int, Array | None, Array | None]:
        # The full checks cost as much as the step, so they run only on what fails a quick one.
        plain = type(x) is np.ndarray and x.dtype is _FLOAT and x.shape == self._shape
        if not (plain and sum(map(abs, x.tolist())) < LARGEST):
            x = self._sensors.checked(x, self._strict)
        if not (isinstance(mode, int | np.integer) and 0 <= mode < self._modes) or type(mode) is bool:
            mode = mode_index(self.design.plant.told, mode, self._modes)
        if theta is not None:
            theta = vector("theta", theta, self.design.plant.rules)[:, None]
            if theta.min() < -TOLERANCE or abs(theta.sum() - 1) > TOLERANCE:
                raise PlantError(f"theta must be non-negative and sum to 1, found {show(theta)}.")
        if wanted is not None:
            wanted = vector("wanted", wanted, self.design.plant.inputs, largest=ANY_FINITE)
        return x, mode, theta, wanted

    def _refusal(self, x: Array, mode: int) -> OutsideRegionError:
        if (error := self._law.refusal(x, mode, self._state)) is not None:
            return error
        if not self.design.certificate.solves_online and self.design.certificate.contains(x, mode):
            return OutsideRegionError(
                f"No input keeps the guarantee at x = {show(x)}, although the region of {self.design.plant.told} "
                f"{mode} (counted from 0) holds it. The design is unsound or damaged: see design.verify()."
            )
        return outside_region(self.design.plant, "x", x, mode)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.design, self._converge, self._first_estimate, self._strict, self._run

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        design, converge, estimate, strict, run = state
        Controller.__init__(self, design, converge=converge, estimate=estimate, strict=strict)
        if True in run.states:
            self._filter()
        self._run = deepcopy(run)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A design never changes, so the copy shares it."""
        return copy(self)

    def _filter(self) -> Stepper:
        if True not in self._laws:
            law = self.design.certificate.running(Use(filters=True, watched=True))
            self._laws[True] = law.starting_from(self._sensors.first_estimate(self._first_estimate))
            self._steppers[True] = self._laws[True].stepper()
        return self._steppers[True]


def outside_region(plant: Plant, name: str, x: Array, mode: int) -> OutsideRegionError:
    why = plant.broken_bounds(x) or " It is within the bounds, but this design has no guarantee from there."
    return OutsideRegionError(f"{name} = {show(x)} is outside the region of {plant.told} {mode} (counted from 0).{why}")
