"""The usual size of a variable that has no bounds. It follows from the dynamics, so that it changes with the units."""

import numpy as np

from fmjs_core.arrays import Array


def usual_sizes(ranges: Array, steps: Array) -> Array:
    """[variable]: half its range; or else the distance to its one bound; or else what `steps` suggest; or else NaN.

    `ranges` [2, variable] count from the target. `steps` [mode, state, variable] are the next state's slopes there.
    A free variable is as large as the others make it within a few steps, or as it must be to move one across its range.
    """
    (lowest, highest), (_, n, count) = ranges, steps.shape
    sizes = np.where(np.isfinite(highest - lowest), (highest - lowest) / 2, np.minimum(-lowest, highest))
    pace = np.clip(np.abs(np.linalg.eigvals(steps[..., :n]) - 1).max(), 0.1, 1)
    moves = np.pad(
        np.abs(steps * (1 - np.eye(n, count))).max(axis=0) / pace, [(0, count - n), (0, 0)]
    )  # [moved, mover]
    for _ in range(count):
        known = np.isfinite(sizes)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            moved_by = moves[:, known] @ sizes[known]
            to_move = (sizes[known, None] / moves[known]).min(axis=0, initial=np.inf)
        sizes = np.where(known, sizes, np.where(moved_by > 0, np.minimum(moved_by, to_move), to_move))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)
