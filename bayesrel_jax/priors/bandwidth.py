"""Rules for the bandwidth of a kernel density."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayesrel_jax.numerics.checks import is_traced
from bayesrel_jax.priors.base import Prior

# ∫K² / (∫u²K)² for each kernel K. The best bandwidth is proportional to its fifth root.
KERNEL_CONSTANTS = {"gaussian": 1 / (2 * math.sqrt(math.pi)), "epanechnikov": 15.0}


def choose_bandwidth(points: Array, rule: str | Prior, kernel: str) -> Array:
    """The bandwidth that `rule` gives `kernel` on `points`."""
    if rule != "silverman":
        raise ValueError(f"KernelDensity: bandwidth is {rule!r}, but it must be 'silverman'")
    return _silverman(points) * (KERNEL_CONSTANTS[kernel] / KERNEL_CONSTANTS["gaussian"]) ** 0.2


def _silverman(points: Array) -> Array:
    """Silverman's rule for a Gaussian kernel: 0.9 min(sd, IQR / 1.34) n^(-1/5)."""
    xp = jnp if is_traced(points) else np
    sd = points.std(ddof=1)
    robust = (xp.quantile(points, 0.75) - xp.quantile(points, 0.25)) / 1.34
    return 0.9 * xp.where(robust > 0, xp.minimum(sd, robust), sd) * points.size**-0.2
