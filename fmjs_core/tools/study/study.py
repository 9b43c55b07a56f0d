"""The designs and runs that follow from the notebooks' parameters."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from fmjs_core.api import synthesize
from fmjs_core.beyond.design.design import Design
from fmjs_core.beyond.plant.plant import Plant
from fmjs_core.beyond.search.options import checked_request, for_comparison
from fmjs_core.beyond.simulation.runs import Runs
from fmjs_core.beyond.simulation.simulator import simulate
from fmjs_core.beyond.support import disk
from fmjs_core.beyond.support.tables import Table
from fmjs_core.errors import FmjsError, InfeasibleError, PlantError, SolverError

from ..fairness import is_the_arm, share_their_gains
from .settings import PARAMETERS, Settings

if TYPE_CHECKING:
    from ..view.animation import Animation
    from ..view.explorer import Explorer
    from ..view.figures import Picture

Result = TypeVar("Result", "Picture", "Animation", Table, Design)
_SINCE_0_2 = ("method", "hold_x0", "sectors", "law", "cap", "resolution")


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
        self._own = settings.loaded()
        self._given = self._own.centred()  # the paper's figures and baselines are about the origin
        if fields := self._given.uncertainties():
            raise PlantError(
                f"The paper's comparison cannot allow for the plant's {' and '.join(fields)}, since its baselines "
                "cannot. Use `fmjs design`, or synthesize and Explorer as notebook 8 does."
            )
        self.solver = checked_request(self._given, **self.options("empc")).solver
        checked_request(self._given, **self.options(settings.method, **self._own_options()))
        self._designs: dict[str, Design] = {}

    @staticmethod
    def from_parameters(namespace: dict[str, Any]) -> "Study":
        """The study that a notebook's parameters cell describes; pass `globals()`."""
        # A notebook of version 0.1.0 lacks some of these, and may use the others' names for variables of its own.
        foreign = () if namespace.keys() >= set(_SINCE_0_2) else _SINCE_0_2
        return Study(**{name: namespace[name] for name in PARAMETERS if name in namespace and name not in foreign})

    @staticmethod
    def plant_of(namespace: dict[str, Any]) -> Plant:
        """The plant that a parameters cell describes, in its own coordinates. A study centres it on its target."""
        return Settings.of({name: namespace[name] for name in PARAMETERS if name in namespace}).loaded()

    @cached_property
    def plant(self) -> Plant:
        """A plant without a start gets one halfway to the boundary of its DPO region."""
        if self._given.x0 is not None:
            return self._given
        design = synthesize(self._given, **self.options("dpo"))
        return self._given.replace(x0=design.boundary(self._given.mode0, 1)[0] / 2)

    @property
    def is_the_arm(self) -> bool:
        """Whether the plant has the dynamics of the paper's example."""
        return is_the_arm(self._own)

    def options(self, method: str = "dpo", **changes: Any) -> dict[str, Any]:
        """The keywords of `synthesize`, without those that do not apply to the method."""
        names = ["guarantee", "premises", "horizon", "solver", "sigma", "gains", "cost_limit"]
        # These are left out at their defaults, which an explorer would take for choices.
        names += self.settings.changed("hold_x0", "sectors", "cap")
        return for_comparison(method, {name: getattr(self.settings, name) for name in names}) | changes

    def design(self, method: str = "dpo", **changes: Any) -> Design:
        """The design of a method under these parameters and any `changes`. Each is made only once.

        EMPC gets the gains of DPO-MPC, so that the two differ by their methods alone.
        """
        options = self.options(method, **changes)
        key = repr([np.asarray(value).tolist() for value in options.values()])
        if key not in self._designs:
            self._designs[key] = self._beside_dpo(options) if method == "empc" else synthesize(self.plant, **options)
        return self._designs[key]

    def _beside_dpo(self, options: dict[str, Any]) -> Design:
        """EMPC on DPO-MPC's gains and terminal set, as in the paper. By itself it may take others, so as to hold x0."""
        alone = synthesize(self.plant, **options)
        with suppress(FmjsError):  # the comparison then says that their gains differ
            of_dpo: dict[str, Any] = options | {"method": "dpo", "horizon": self.settings.horizon}
            if not share_their_gains(dpo := self.design(**of_dpo), alone):
                on_its_gains: dict[str, Any] = options | {"gains": dpo.K, "sigma": dpo.sigma}
                empc = synthesize(self.plant, **on_its_gains)
                shared = Design.holding(empc.certificate.changed(P_terminal=dpo.P_terminal), empc.notes)
                return shared if shared.verify().ok else empc
        return alone

    def chosen(self) -> Design:
        """The design of the parameter `method`, for the plant in its own coordinates and with its own sampling.

        `law` and `resolution` apply to it alone.
        """
        return (
            self._for_the_equations
            if self._own.has_equations
            else self.design(self.settings.method, **self._own_options())
        )

    @cached_property
    def _for_the_equations(self) -> Design:
        options = self.options(self.settings.method, **self._own_options())
        try:
            return synthesize(self._own, **options)
        except (InfeasibleError, SolverError) as error:
            design = synthesize(self._own.replace(sampling="euler"), **options)
            note = f"This design is for Euler's model, since the differential equations got none. {error}"
            return replace(design, notes=(note, *design.notes))

    def _own_options(self) -> dict[str, Any]:
        return self.settings.changed("law", "resolution")

    def simulate(self, design: Design | Plant, **changes: Any) -> Runs:
        """Runs from the plant's start. All calls see the same mode sequences."""
        from joblib import cpu_count

        options = {name: getattr(self.settings, name) for name in ("runs", "steps", "seed")} | changes
        slow = isinstance(design, Design) and design.solves_online and options["runs"] >= 20
        return simulate(design, workers=min(cpu_count(), 8) if slow else 1, **options)

    def explorer(self, **changes: Any) -> "Explorer":
        """An `Explorer` that starts from these parameters, and any `changes` to the options of `synthesize`."""
        from ..view.explorer import Explorer

        settings = self.settings
        return Explorer(self.plant, settings.runs, settings.steps, settings.seed, **self.options(**changes))

    def keep(self, name: str, result: Result) -> Result:
        """Write a figure, a table or a design to the folder `out`, if there is one, and hand it back for display."""
        if (out := self.settings.out) is not None:
            if isinstance(result, Table):
                disk.write(Path(out, f"{name}.csv"), result.csv())
                disk.write(Path(out, f"{name}.tex"), result.latex())
            elif isinstance(result, Design):
                result.save(Path(out, f"{name}.npz"))
            else:
                result.save(out, name)
        return result
