"""All that follows from the equations, the bounds and the target. It takes a while, so a plant's copies share it."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fmjs_core.arrays import Array
from fmjs_core.errors import PlantError

from ...formulas.balls import Ball
from ...formulas.evaluation import Formulas
from ...formulas.syntax import Doubts
from ...formulas.tree import Tree
from ...support.checks import real_array
from ...support.patience import for_at_most
from .bounds import read_bounds, usual_sizes
from .field import Field
from .flow import Flow
from .ranges import check_domain, sign_within
from .rules import Rules
from .secants import TooManyTerms, WithoutARange
from .system import System
from .target import equilibria, on_rounded_values
from .terms import Terms

#: The keys of `from_dynamics` that it depends on.
KEYS = ("equations", "inputs", "disturbances", "parameters", "bounds", "target", "dt")
#: Seconds for a check while a plant loads. One that needs longer waits until a method asks for a model.
PATIENCE = 0.4


class Derivation:
    """`points` is [mode, variable]. A saved design gives its own, so that it opens with the same target everywhere.

    One that is `read_as` an earlier version of the format is derived as it was then, faults included. `verify()` finds
    those.
    """

    def __init__(self, source: dict[str, Any], modes: int, points: Any = None, read_as: int | None = None) -> None:
        equations, inputs, disturbances, parameters, bounds, target, dt = map(source.get, KEYS)
        self.of_format3 = of_format3 = read_as is not None and read_as <= 3
        doubts = Doubts(are_errors=read_as is None)
        self.system = system = System(
            equations, inputs, disturbances, parameters, modes, dt, f"{bounds} {target}", doubts
        )
        self.bounds = read_bounds(system, bounds, of_format3)
        system.settle_jumps(partial(sign_within, self.bounds))
        self._is_defined = False
        with for_at_most(PATIENCE):
            self.check_domain()
        self.points: Array = (
            _given(system, points)
            if points is not None
            else equilibria(system, self.bounds.with_the_joint_rows(), target)
        )
        self.notes = on_rounded_values(system, self.points, target)
        self.points.flags.writeable = False
        is_free = np.isinf(self.bounds.box()).any()
        states, holding, _ = np.split(np.ptp(self.points, axis=0), [system.states, system.states + system.inputs])
        holds_differently = holding.any() and not states.any()
        self._differs_from_format3 = bool(is_free or self.bounds.slanted.any() or holds_differently)
        if is_free and not of_format3:
            self.bounds = replace(self.bounds, free_units=self._usual_sizes())
        #: Whether the modes rest at different states. Each then has rules of its own.
        self.apart = bool(states.any())
        self.groups = [[mode] for mode in range(modes)] if self.apart else [list(range(modes))]
        self.rules = [
            Rules.of(system, {mode: self.points[mode] for mode in group}, self.bounds) for group in self.groups
        ]
        self._narrowed: dict[tuple[float, bool], list[Rules]] = {}
        self._flows: dict[tuple[bool, tuple[int, ...]], Flow] = {}
        if self._looks_unfit_for_rules():
            with for_at_most(PATIENCE), suppress(TooManyTerms, WithoutARange):
                _ = self.terms

    @property
    def outdated(self) -> bool:
        """Whether it may differ from what the same text gives today."""
        return bool(self.system.doubts.found) or (self.of_format3 and self._differs_from_format3)

    def check_domain(self) -> None:
        """Raise unless the equations are defined within the bounds. Every model needs this first."""
        if not self._is_defined:
            check_domain(self.system, self.bounds)
            self._is_defined = True

    @property
    def terms(self) -> list[Terms]:
        """Of each of the `rules`. They are derived when they are first asked for."""
        self.check_domain()
        return [each.terms for each in self.rules]

    def slopes_at_the_target(self) -> Ball:
        """Of Euler's step: [mode, state, variable]. At a kink, they hold those of both sides."""
        with np.errstate(all="ignore"):
            field = Field(self.system.steps, len(self.system.names))
            slopes = field.jacobian(list(map(Ball, self.points.T[..., None])))
        return Ball(*(each[..., 0].transpose(2, 0, 1) for each in (slopes.middle, slopes.radius)))

    def _usual_sizes(self) -> Array:
        """Where nothing suggests one, it is 1."""
        steps = np.nan_to_num(self.slopes_at_the_target().middle, posinf=0, neginf=0)
        return np.nan_to_num(usual_sizes(self.bounds.about(self.points[0]).box(), steps), nan=1)

    def _looks_unfit_for_rules(self) -> bool:
        """Whether a nonlinear part has a variable without bounds, or is a root of 0 at the target."""
        if np.isinf(self.bounds.box()[:, sorted(self.system.nonlinear_variables)]).any():
            return True
        roots = [tree[1] for tree in self.system.nonlinear if tree[0] == "sqrt" or _is_a_root(tree)]
        return bool(roots) and not Formulas(roots)(self.points.T).all()

    def flow(self, exact: bool, modes: list[int]) -> Flow:
        """Of one of the `groups`, or of all modes."""
        if (key := (exact, tuple(modes))) not in self._flows:
            own = self.rules[self.groups.index(modes)] if modes in self.groups else None
            self._flows[key] = Flow(own or Rules.of(self.system, dict(enumerate(self.points)), self.bounds), exact)
        return self._flows[key]

    @cached_property
    def any_mode(self) -> Flow:
        """The exact flow of all modes, in the distances from the first one's target."""
        return Flow(self.rules[0], True, dict.fromkeys(range(self.system.modes), self.points[0]))

    def unshifted(self, exact: bool) -> Flow:
        """Of all modes, in the user's own states and inputs. Only a disturbance counts from the middle of its range."""
        if (key := (exact, ())) not in self._flows:
            point = np.where(
                np.arange(self.points.shape[1]) < self.system.states + self.system.inputs, 0, self.points[0]
            )
            rules = Rules.of(self.system, dict.fromkeys(range(self.system.modes), point), self.bounds)
            self._flows[key] = Flow(rules, exact)
        return self._flows[key]

    def narrowed(self, share: float, any_blend: bool) -> list[Rules]:
        self.check_domain()
        if share < 1 and (share, any_blend) not in self._narrowed:
            self._narrowed[share, any_blend] = [each.narrowed(share, any_blend) for each in self.rules]
        return self._narrowed.get((share, any_blend), self.rules)


def _is_a_root(tree: Tree) -> bool:
    return tree[0] == "pow" and tree[2][0] == "number" and 0 < tree[2][1] < 1


def _given(system: System, points: Any) -> Array:
    if (array := real_array("equilibria", points)).shape != (shape := (system.modes, len(system.names))):
        raise PlantError(f"equilibria must have shape {shape}, found {array.shape}.")
    return array
