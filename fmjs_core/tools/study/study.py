"""The designs and runs that follow from the notebooks' parameters."""

import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fmjs_core.api import synthesize
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.methods.ellipsoids.method import Dpo, Empc
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.kinds import with_first_ranges
from fmjs_core.beyond.search.options import checked_options, for_comparison, method_of
from fmjs_core.beyond.search.search import designed
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError, warn

from ..fairness import is_the_arm, share_their_gains
from .entrants import (
    FEWEST_RUNS,
    INSTEAD,
    OF_THE_PAPER,
    affordable_runs,
    against_the_paper,
    check_method,
    entrant,
    labelled,
)
from .settings import PARAMETERS, Settings

if TYPE_CHECKING:
    from ..view.animation import Animation
    from ..view.explorer import Explorer
    from ..view.figures import Picture

Result = TypeVar("Result", "Picture", "Animation", Table, Design)
LONG_WAIT = 5  # minutes
_ON_OTHER_GAINS = (
    "EMPC has the gains of DPO-MPC, and with those it misses the start. With gains of its own it would hold it. To "
    "compare both on such gains, set the parameter gains."
)
_OTHER_METHODS = "The parameter methods chooses which are compared, and auto reaches furthest."


class Study:
    """A plant under one setting of the parameters. All of them are checked before any work is done.

    Parameters
    ----------
    **parameters
        Those of the notebooks, such as `plant`, `x0`, `guarantee` or `runs`. Arrays may be given as text.

    Examples
    --------
    >>> study = fmjs.Study(u_max=30, runs=5)
    >>> study.simulate(study.design()).cost.shape
    (5,)
    """

    def __init__(self, **parameters: Any) -> None:
        self.settings = settings = Settings.of(parameters)
        self._given, self._designs, self._remarks = (
            with_first_ranges(settings.loaded()),
            dict[str, Design](),
            dict[str, str](),
        )
        #: Whether the user chose the number of runs.
        self.has_own_runs = str(parameters.get("runs")).strip().lower() != "none"
        #: Why the paper's method does not apply to the plant, if it does not.
        self.obstacle = against_the_paper(self._given)
        if self.obstacle and settings.methods is None:
            raise PlantError(f"{self.obstacle} {INSTEAD}")
        self.plane = settings.pair(self._given)
        self.solver = checked_options(self._given, method="auto", solver=settings.solver).solver
        self.entrants = [entrant(entry, self._given) for entry in settings.methods or OF_THE_PAPER]
        for method in (each.method for each in self.entrants if each.design is None):
            check_method(self._given, self.options(method))
        if self._has_own_choice:
            check_method(self._given, self.options(settings.method, **self._own_options()))

    @staticmethod
    def from_parameters(namespace: dict[str, Any]) -> "Study":
        """The study that a notebook's parameters cell describes; pass `globals()`."""
        return Study(**_parameters_in(namespace))

    @staticmethod
    def plant_of(namespace: dict[str, Any]) -> Plant:
        """The plant that a parameters cell describes, whether or not the paper's method applies to it."""
        return Settings.of(_parameters_in(namespace)).loaded()

    @cached_property
    def plant(self) -> Plant:
        """In its own coordinates. One without a start gets one halfway to the boundary of its DPO region."""
        plant = self._studied
        if plant.x0 is not None:
            return plant
        if not self.obstacle:
            first = self._made(plant, self.options())
        elif (proved := next((each for each in self.entrants if each.has_a_region), None)) is not None:
            first = proved.design or self._made(plant, self.options(proved.method))
        else:
            raise PlantError("x0 is needed, since neither the plant nor any region gives a start.")
        return plant.replace(x0=(plant.target[plant.mode0] + first.boundary(first.plant.first_reading, 1)[0]) / 2)

    @cached_property
    def _studied(self) -> Plant:
        """As it was given. But if only Euler's model has the paper's design, then that, under a name that says so."""
        plant = self._given
        if not (plant.exact and self.settings.methods is None):
            return plant
        try:
            self._made(plant, self.options())
        except (InfeasibleError, SolverError) as error:
            with suppress(InfeasibleError, SolverError):
                by_euler = plant.replace(sampling="euler", name=f"Euler's model of {plant.name}")
                self._made(by_euler, self.options())
                warn(f"The results are for Euler's model, since the differential equations got no design. {error}")
                return by_euler
        return plant

    @property
    def is_the_arm(self) -> bool:
        """Whether the plant has the dynamics of the paper's example."""
        return is_the_arm(self._given)

    # The designs.

    def options(self, method: Any = "dpo", **changes: Any) -> dict[str, Any]:
        """The keywords of `synthesize`, without those that do not apply to the method."""
        names = ["guarantee", "premises", "horizon", "solver", "sigma", "gains", "cost_limit"]
        # These are left out at their defaults, which an explorer would take for choices.
        names += self.settings.changed("hold_x0", "sectors", "cap", "op3_weight")
        return for_comparison(method, {name: getattr(self.settings, name) for name in names}) | changes

    def design(self, method: Any = "dpo", *, limited: bool = False, **changes: Any) -> Design:
        """The design of a method under these parameters and any `changes`. Each is made only once.

        EMPC gets the gains of DPO-MPC, so that the two differ by their methods alone. The polytope can take any time
        at all, unless its work is `limited` to what `auto` allows it.
        """
        check_method(self._given, options := self.options(method, **changes))
        design = self._with_the_start(options | {"limited": True} if limited else options)
        if isinstance(method_of(method), Empc):
            with suppress(FmjsError):  # the comparison then says that their gains differ
                of_dpo = {name: value for name, value in changes.items() if name != "horizon"}
                return self._on_the_gains_of(self.design("dpo", **of_dpo), design, options)
        return design

    def designs(self, online: bool = True) -> dict[str, Design]:
        """Those of the parameter `methods`, by their labels. Online MPC's region takes long to draw, so it is optional.

        One of the default methods that has no design is left out, and `remarks` says so.
        """
        found = []
        for each in [each for each in self.entrants if online or not each.solves_online] or self.entrants:
            try:
                design = (
                    self.design(each.method)
                    if each.design is None
                    else Design(each.design.certificate, plant=self.plant)
                )
                found.append((each, design))
            except (InfeasibleError, SolverError) as error:
                if self.settings.methods is not None or each.is_by(Dpo):
                    raise type(error)(f"{each.name} has no design. {error} {_OTHER_METHODS}") from error
                self._remarks[each.name] = f"The method {each.name} is left out, since it has no design. {error}"
        return labelled(found)

    def chosen(self) -> Design:
        """The design of the parameter `method`. `law` and `resolution` apply to it alone.

        If none of those is set, and DPO-MPC is not among the `methods`, it is the first of these that has a proof.
        """
        if self._has_own_choice:
            return self.design(self.settings.method, **self._own_options())
        return min(self.designs().values(), key=lambda design: not design.certificate.has_a_region)

    @property
    def _has_own_choice(self) -> bool:
        has_dpo = any(each.is_by(Dpo) for each in self.entrants)
        return has_dpo or bool(self.settings.changed("method", "law", "resolution"))

    def _own_options(self) -> dict[str, Any]:
        return self.settings.changed("law", "resolution")

    def _with_the_start(self, options: dict[str, Any]) -> Design:
        """A start that the study chose changes no region that holds it, so that this is the one of `fmjs design`."""
        design = self._made(self._studied, options)
        if self._studied.x0 is not None:
            return design
        design = Design(design.certificate, plant=self.plant)
        return design if design.holds_start() else self._made(self.plant, options)

    def _on_the_gains_of(self, dpo: Design, alone: Design, options: dict[str, Any]) -> Design:
        """EMPC on DPO-MPC's gains and terminal set, as in the paper. By itself it may take others, so as to hold x0."""
        if share_their_gains(dpo, alone):
            return alone
        empc = self._made(self.plant, options | {"gains": dpo.K, "sigma": float(dpo.symbols["sigma"])})
        if alone.holds_start() and not empc.holds_start():
            self._remarks["gains"] = _ON_OTHER_GAINS
        shared = Design(empc.certificate, P_terminal=dpo.P_terminal)
        return shared if shared.verify().ok else empc

    def _made(self, plant: Plant, options: dict[str, Any]) -> Design:
        key = repr([id(plant), *((name, np.asarray(options[name]).tolist()) for name in sorted(options))])
        if key not in self._designs:
            self._designs[key] = (designed if "limited" in options else synthesize)(plant, **options)
        return self._designs[key]

    # The runs.

    def simulate(self, design: Design | Plant, **changes: Any) -> Runs:
        """Runs from the plant's start. All calls see the same mode sequences."""
        options = {name: getattr(self.settings, name) for name in ("runs", "steps", "seed")} | changes
        slow = isinstance(design, Design) and design.certificate.solves_online
        return simulate(design, workers=_workers_for(options["runs"]) if slow else 1, **options)

    def compare(self, designs: dict[str, Design]) -> dict[str, Runs]:
        """The same runs for each. Unless `runs` is set, all get fewer where online MPC has a large problem to solve."""
        runs = self._runs_for(designs)
        for name, design in designs.items():
            if design.certificate.solves_online and (minutes := self._seconds_for(design, runs) / 60) > LONG_WAIT:
                warn(
                    f"{name} may take {minutes:.0f} minutes for {runs} runs. To hurry, lower the parameter runs or "
                    "steps, or leave it out of methods, as in `-p methods dpo,empc`."
                )
        return {name: self.simulate(design, runs=runs) for name, design in designs.items()}

    def _seconds_for(self, online: Design, runs: int) -> float:
        """If every step solves a problem. The bar has no estimate until a whole run is over."""
        for _ in range(2):  # the first step also builds the problem
            began = time.perf_counter()
            simulate(online, runs=1, steps=1, progress=False)
        return float((time.perf_counter() - began) * runs * self.settings.steps / _workers_for(runs))

    def remarks(self, designs: dict[str, Design]) -> list[str]:
        """What a table of these designs must say of the study's own choices."""
        runs = self._runs_for(designs)
        fewer = f"There are only {runs} runs, since online MPC is slow on this plant. The parameter runs sets more."
        remarks = list(self._remarks.values())
        return [*remarks, fewer] if runs < self.settings.runs else remarks

    def _runs_for(self, designs: dict[str, Design]) -> int:
        slow = [] if self.has_own_runs else [design for design in designs.values() if design.certificate.solves_online]
        return int(min(map(affordable_runs, slow), default=self.settings.runs))

    def explorer(self, **changes: Any) -> "Explorer":
        """An `Explorer` that starts from these parameters, and any `changes` to the options of `synthesize`."""
        from ..view.explorer import Explorer

        settings, options = self.settings, self.options(**{"method": "auto" if self.obstacle else "dpo"} | changes)
        return Explorer(self._studied, settings.runs, seed=settings.seed, **settings.changed("steps"), **options)

    def keep(self, name: str, result: Result) -> Result:
        """Write a figure, a table or a design to the folder `out`, if there is one, and hand it back for display."""
        if (out := self.settings.out) is not None:
            if isinstance(result, Table):
                csv, tex = Path(out, f"{name}.csv"), Path(out, f"{name}.tex")
                for path in (csv, tex):  # a CSV file has no comments to sign with
                    disk.check_that_it_is_free(path, lambda _: disk.is_signed(tex), "table")
                disk.write(tex, f"% {disk.SIGNATURE}\n{result.latex()}")
                disk.write(csv, result.csv())
            elif isinstance(result, Design):
                result.save(Path(out, f"{name}.npz"))
            else:
                result.save(out, name)
        return result


def _workers_for(runs: int) -> int:
    from joblib import cpu_count

    return int(min(cpu_count(), 8)) if runs >= FEWEST_RUNS else 1


def _parameters_in(namespace: dict[str, Any]) -> dict[str, Any]:
    if missing := [name for name in PARAMETERS if name not in namespace]:
        raise PlantError(
            f"This notebook lacks the parameter {missing[-1]}, so it is for an earlier fmjs. "
            "Get the present ones with `fmjs lab --dir NEW_FOLDER`."
        )
    return {name: namespace[name] for name in PARAMETERS}
