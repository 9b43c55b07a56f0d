"""The controller that users call, one state at a time."""

from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from fmjs_core.arrays import LARGEST, Array, show
from fmjs_core.errors import OutsideRegionError, PlantError

from ..law import Observing, Runnable
from ..plant.memberships import TOLERANCE
from ..plant.plant import Plant
from ..successors import Box
from ..support.checks import ANY_FINITE, flag, mode_index, vector

_FLOAT = np.dtype(float)


class _Run(NamedTuple):
    """All that changes from one step to the next."""

    filters: bool
    state: Any = None  # the law's own, if it has any
    following: Box | None = None  # around every state that can come next; None before the first step


class Controller:
    """``u = control(x, mode)``, with the mode counted from 0 and u of shape (inputs,).

    If the plant has a detector, its reading takes the place of the mode.

    A filter and online MPC remember their run. Given a state that cannot follow from its last step, a controller starts
    afresh, as a new one would. A copy or a pickle of it goes on from the same point, and is independent of it.

    Parameters
    ----------
    design : Design
        Make one with `Design.controller`, for each run.
    converge : bool
        If False, it is a filter that only keeps the region and the bounds, and does not pull towards the origin.
    estimate : array_like, shape (states,), optional
        For a plant with outputs: the estimate at the first sample. It defaults to the plant's x0.

    Examples
    --------
    >>> design = fmjs.synthesize(fmjs.robot_arm(), "dpo")
    >>> control = design.controller()
    >>> control([0.1, 0], 0).round(2)
    array([-0.39])
    """

    def __init__(self, design: Runnable, *, converge: bool = True, estimate: Any = None) -> None:
        self.design, plant = design, design.plant
        law = design.law() if flag("converge", converge) else design.filter().without_convergence()
        self._observing, self._first_estimate = None, estimate
        if isinstance(law, Observing):
            if estimate is None and plant.x0 is None:
                raise PlantError("This design has an observer, so it needs a first estimate: controller(estimate=...).")
            self._first_estimate = vector("estimate", plant.x0 if estimate is None else estimate, plant.states)
            law = self._observing = law.starting_from(self._first_estimate[None])
        elif estimate is not None:
            raise PlantError("estimate is for a plant with outputs. This controller is given the state itself.")
        self._converge, self._successors = converge, getattr(design, "successors", None)
        self._steppers = {law.filters: law.stepper()}  # by whether they filter
        self._run = self._first = _Run(law.filters, self._steppers[law.filters].first)
        self._shape, self._modes = (plant.states if plant.outputs is None else len(plant.outputs),), plant.readings

    @property
    def estimate(self) -> Array:
        """With an observer: its estimate of the state at the last sample."""
        return self._estimated()[0]

    @property
    def error(self) -> Array:
        """With an observer: the true state at the last sample is within this of the `estimate`."""
        return self._estimated()[1]

    def _estimated(self) -> list[Array]:
        if self._observing is None:
            raise AttributeError("Only the controller of a plant with outputs has an estimate and its error.")
        return [each[0].copy() for each in self._observing.estimate(self._run.state)]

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
            If x is outside the region of this mode.
        """
        # The full checks cost as much as the step, so they run only on what fails a quick one.
        plain = type(x) is np.ndarray and x.dtype is _FLOAT and x.shape == self._shape
        if not (plain and sum(map(abs, x.tolist())) < LARGEST):
            x = vector("x (the state)" if self._observing is None else "y (the outputs)", x, self._shape[0])
        if not (isinstance(mode, int | np.integer) and 0 <= mode < self._modes) or type(mode) is bool:
            mode = mode_index(self.design.plant.told, mode, self._modes)
        if theta is not None:
            theta = vector("theta", theta, self.design.plant.rules)[:, None]
            if theta.min() < -TOLERANCE or abs(theta.sum() - 1) > TOLERANCE:
                raise PlantError(f"theta must be non-negative and sum to 1, found {show(theta)}.")
        run = self._run
        if run.following is not None and not run.following.holds(x.tolist()):
            run = self._first
        if wanted is not None:
            wanted = vector("wanted", wanted, self.design.plant.inputs, largest=ANY_FINITE)
            run = run if run.filters else self._as_a_filter()
        u, state = self._steppers[run.filters].step(x, mode, theta, run.state, wanted)
        if u is None and not self.design.solves_online and self.design.contains(x, mode):
            raise OutsideRegionError(
                f"No input keeps the guarantee at x = {show(x)}, although the region of {self.design.plant.told} "
                f"{mode} (counted from 0) holds it. The design is unsound or damaged: see design.verify()."
            )
        if u is None:
            raise outside_region(self.design.plant, "x", x, mode)
        if state is not None:
            following = self._successors and self._successors(x.tolist(), mode, u.tolist(), state)
            run = _Run(run.filters, state, following)
        self._run = run
        return u

    def __getstate__(self) -> tuple[Any, ...]:
        return self.design, self._converge, self._run, self._first_estimate

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        design, converge, run = state[:3]
        estimate = state[3] if len(state) > 3 else None
        Controller.__init__(self, design, converge=converge, estimate=estimate)
        if run.filters:
            self._as_a_filter()
        self._run = run

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A design never changes, so the copy shares it."""
        return copy(self)

    def _as_a_filter(self) -> _Run:
        if True not in self._steppers:
            self._steppers[True] = self.design.filter().stepper()
        return _Run(True, self._steppers[True].first)


def outside_region(plant: Plant, name: str, x: Array, mode: int) -> OutsideRegionError:
    why = plant.broken_bounds(x) or " It is within the bounds, but this design has no guarantee from there."
    return OutsideRegionError(f"{name} = {show(x)} is outside the region of {plant.told} {mode} (counted from 0).{why}")
