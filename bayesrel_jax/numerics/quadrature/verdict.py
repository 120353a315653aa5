"""Whether a number from a grid can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.quadrature.rules import by_precision, float_info
from bayesrel_jax.numerics.status import Status, first_failure, unless


def tolerance() -> float:
    """A result whose estimated relative error is above this is INACCURATE."""
    return by_precision(double=1e-6, single=1e-4)


class Verdict(NamedTuple):
    """A result before it is blanked, and whether a finer grid should be tried for it."""

    value: Array
    error: Array
    status: Array
    retry: Array


def judge(value: Array, error: Array, size: Array, status: Array, dimension: int) -> Verdict:
    """Hold `error` against the `size` of the result, unless `status` has already failed."""
    error = jnp.where(jnp.isnan(error), jnp.inf, error) + float_info().eps * jnp.abs(value)
    # A finer line is cheap, so one coordinate aims well inside the tolerance.
    goal = by_precision(double=2e-9, single=tolerance()) if dimension == 1 else tolerance()
    size = jnp.minimum(size, float_info().max)
    accurate = unless(error <= tolerance() * size, Status.INACCURATE)
    retry = (status == 0) & ~(error <= goal * size)
    return Verdict(value, error, first_failure(status, accurate), retry)
