"""What may act on the state while the controller sees one mode or reading."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from fmjs_core.arrays import Array

#: The box of up to this many disturbances is taken by its corners.
MAX_CORNERED = 6


@dataclass(frozen=True)
class CandidateModes:
    """One candidate for each true mode that can give a reading; a single one if the mode is seen."""

    A: Array  # [mode, candidate, rule, state, state]
    B: Array  # [mode, candidate, rule, state, input]
    E: Array  # [mode, candidate, rule, state, disturbance], for the disturbances that can move the state
    w_max: Array
    share: Array  # [mode, candidate]: how likely each is. No guarantee uses this

    @staticmethod
    def seen(A: Array, B: Array, E: Array | None, w_max: Array | None) -> "CandidateModes":
        if E is None or w_max is None:
            E, w_max = B[..., :0], np.empty(0)
        felt = (E * w_max).any(axis=(0, 1, 2))
        return CandidateModes(A[:, None], B[:, None], E[:, None][..., felt], w_max[felt], np.ones((len(A), 1)))

    def __len__(self) -> int:
        return self.A.shape[1]

    def each(self, change: Callable[[Array], Array]) -> "CandidateModes":
        """With A, B and E changed alike."""
        return CandidateModes(change(self.A), change(self.B), change(self.E), self.w_max, self.share)

    def joined(self, mode: int) -> Array:
        """[A B E] of one mode: [candidate, rule, state, column]."""
        return np.concatenate([self.A[mode], self.B[mode], self.E[mode]], axis=3)

    def extremes(self) -> Array:
        """[extreme, disturbance]: with their negatives, points whose hull holds the box of the disturbances.

        They are its corners; or, where those are too many, points on the axes that reach further.
        """
        count = len(self.w_max)
        if count > MAX_CORNERED:
            return count * np.diag(self.w_max)
        return np.array([(1, *signs) for signs in product((1, -1), repeat=max(count - 1, 0))]) * self.w_max

    def pushes(self) -> Array:
        """E w at each of the `extremes`: [mode, candidate, rule, extreme, state]."""
        return (self.E @ self.extremes().T).mT

    def branches(self) -> tuple[Array, Array, Array]:
        """A, B and E w, [mode, branch, rule, ...], a branch for each candidate under each extreme of either sign."""
        pushes = self.pushes()
        pushes = np.concatenate([pushes, -pushes], axis=3) if len(self.w_max) else pushes
        A, B = (np.repeat(M, pushes.shape[3], axis=1) for M in (self.A, self.B))
        return A, B, pushes.swapaxes(2, 3).reshape(A.shape[:4])
