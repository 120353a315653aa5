"""What the working precision can hold, and the accuracy that the package promises in it."""

import jax
import numpy as np


def float_info() -> np.finfo:
    """The limits of the working precision."""
    return np.finfo(jax.dtypes.canonicalize_dtype(float))


def by_precision(*, double: float, single: float) -> float:
    """The first number in float64, and the second in float32."""
    return double if float_info().bits == 64 else single


def tolerance() -> float:
    """A result whose estimated relative error is above this is INACCURATE."""
    return by_precision(double=1e-6, single=1e-4)


def interval_tolerance() -> float:
    """The same for the ends of an interval."""
    return by_precision(double=1e-4, single=1e-3)


def reach() -> float:
    """The largest logarithm whose exponential, and that of its negative, are safely in range."""
    return by_precision(double=700.0, single=85.0)
