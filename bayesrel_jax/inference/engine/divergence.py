"""Divergences that begin so far out that they add nothing within the floating-point range.

A Weibull scale under a heavy prior is the usual case: at small shapes the likelihood no longer
holds it down, so its mean is infinite, however improbable those shapes are.
"""

from typing import Any

import numpy as np

from bayesrel_jax.numerics.arrays import namespace
from bayesrel_jax.numerics.precision import float_info

NEARBY = 40.0
"""Further than this from the bulk, a line's integrand may turn only beyond the range's end."""

_LEAST_SLOPE = 1e-3


def rises_for_good(u: Any, log_density: Any, log_integrand: Any) -> Any:
    """Whether the density falls towards an end of the range, while the integrand rises unchecked.

    The last axis holds three points: the end, and two further in. A logarithm that rises along a
    straight line, or bends upwards, has no peak beyond them.
    """
    xp = namespace(u, log_density, log_integrand)
    gaps = abs(xp.diff(u, axis=-1))
    slopes = -xp.diff(log_integrand, axis=-1) / xp.where(gaps > 0, gaps, np.nan)
    last, earlier = slopes[..., 0], slopes[..., 1]
    rounding = float(float_info().eps) * abs(log_density).max(axis=-1) / gaps.min(axis=-1)
    falls = log_density[..., 0] < log_density[..., 1]
    return falls & (earlier > _LEAST_SLOPE + 100 * rounding) & (last >= 0.99 * earlier)
