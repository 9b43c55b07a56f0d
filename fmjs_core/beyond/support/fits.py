"""Least squares with weights that are not negative. No proof rests on its answer."""

import numpy as np
from scipy.optimize import nnls

from fmjs_core.arrays import Array
from fmjs_core.errors import SolverError


def nearest_weights(columns: Array, wanted: Array) -> Array:
    """The weights at which the sum of the columns comes nearest to `wanted`."""
    try:
        return np.asarray(nnls(columns, wanted, maxiter=10_000)[0])  # the residual that it reports may be untrue
    except (RuntimeError, ValueError, np.linalg.LinAlgError) as error:
        raise SolverError(f"Non-negative least squares failed: {error}") from error
