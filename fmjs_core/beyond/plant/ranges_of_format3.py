"""The ranges on which designs of format version 3 were made. They may be wrong, and `verify()` checks them.

Such a file has gains for the rules that follow from these ranges, and not the rules themselves. So it opens as the same
design only if its model is derived on them again. No new design uses this.
"""

import numpy as np
from scipy.optimize import linprog

from fmjs_core.arrays import Array


def unchecked_highest(way: Array, rows: Array, limits: Array) -> float:
    found = linprog(-way, rows, limits, bounds=(None, None))
    return float(-found.fun + 1e-6 * np.abs(found.x).max()) if found.status == 0 else np.inf
