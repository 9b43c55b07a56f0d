"""Algorithm 2 as a design's law, which can be exported."""

from pathlib import Path

from fmjs_core.algorithms.kernel import CONVERGED, ITERATIONS
from fmjs_core.algorithms.online import PerturbedLaw
from fmjs_core.algorithms.solution import CONTROLLER_EDGE, EDGE

from ...law import Law, Portable


class EllipsoidLaw(PerturbedLaw, Law):
    def portable(self) -> Portable:
        terminal_sets = self.tables["terminal"].shape[1]
        unused = () if terminal_sets else ("terminal", "gain")
        tables = {name: table for name, table in self.tables.items() if name not in unused}
        constants = {
            "eta": tables["d"].shape[1],
            "terminal_sets": terminal_sets,
            "edge": EDGE,
            "controller_edge": CONTROLLER_EDGE,
            "iterations": ITERATIONS,
            "converged": CONVERGED,
        }
        return Portable([Path(__file__).with_name("step")], self.rules, tables, constants)
