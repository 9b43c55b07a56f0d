"""The bound that a filter keeps: how fast the gauge falls, to where, and at what cost."""

from dataclasses import dataclass

from fmjs_core.algorithms.solution import CONTROLLER_EDGE
from fmjs_core.arrays import Array, show

#: Under the built-in input, the gauge may rise to this many times its lowest value so far, unless a filter has its own.
OVERSHOOT = 10.0
#: The schedule stops falling here, where the numbers still have all their digits. The filter works on as before.
AT_REST = 1e-250
#: The stated final set exceeds the filter's floor by up to this share, which pays for weights slightly off the sector.
ABOVE_FLOOR = 1e-3


@dataclass(frozen=True)
class ConvergenceBound:
    """After k steps, the gauge is at most final + (1 - final) rate^k."""

    rate: float
    final: float = 0.0
    overshoot: float = OVERSHOOT

    @staticmethod
    def of(reached: float, floor: float, overshoot: float = OVERSHOOT) -> "ConvergenceBound":
        """From the gauge that the boundary is sure to reach, and the filter's floor."""
        return ConvergenceBound((reached - floor) / (1 - floor), floor * (1 + ABOVE_FLOOR * (1 - floor)), overshoot)

    def cost(self, stage: float, level: float) -> float:
        """A bound on any run's cost under the built-in input, if a step at the gauge 1 costs at most `stage`.

        Under a disturbance, it is on what any number of steps cost beyond `stage` final^2 each.
        """
        if self.final:
            return stage * (CONTROLLER_EDGE - self.final**2) / (1 - self.rate)
        return stage * min(CONTROLLER_EDGE, self.overshoot**2 * level) / (1 - self.rate**2)

    def ending(self, shape: str, extent: Array) -> str:
        """The sentence on where runs go, for a set of this `extent` along each state."""
        if not self.final:
            return (
                f"After k steps it is within {self.rate:.9g}^k times the {shape}, so every run converges, as far as "
                f"floating point goes: to {AT_REST:g} of its size."
            )
        final = self.final * 1.0005  # so that rounding does not make it smaller
        return (
            f"Runs do not converge, but end in the final set, which is {final:.4g} times the {shape}, and has "
            f"|x| <= {show(final * extent)}. After k steps the factor is at most {self.rate:.9g}^k above that."
        )

    def cost_caveat(self, stage: float) -> str:
        if not self.final:
            return (
                "A useful bound on the cost: there is none. cost_bound(x, mode) does hold for every run of the "
                "built-in input, but is far above any real cost."
            )
        return (
            "A useful bound on the cost: there is none. Under the built-in input, k steps do cost at most "
            f"cost_bound(x, mode) + {1.001 * stage * self.final**2:.4g} k, but that is far above any real cost."
        )


KEPT = (
    "From any state in the region and on every sequence of modes that can occur, the state stays in the region and "
    "all bounds hold, whatever input is wanted."
)
