"""The highest of several local maxima, for likelihoods that have more than one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayesrel_jax.numerics.newton import Objective, Peak, Terrain, climb, differentiable
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless

# A regular peak takes about fifteen steps. A batch waits for any search that crawls along a ridge.
_MAX_STEPS = 60


class Summit(NamedTuple):
    """A maximum, and the inverse of minus the Hessian there. Only the status says if it is one."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    covariance: Float[Array, "k k"]
    status: Int[Array, ""]


def climb_from_each(
    objective: Objective, inputs: Any, starts: Array, terms: Array, box: tuple[Any, Any]
) -> Peak:
    """A search from each row of `starts`, in logarithmic coordinates, until it leaves `box`."""
    terrain = Terrain((True,) * starts.shape[1], terms, _MAX_STEPS, box)
    return jax.vmap(lambda start: climb(objective, inputs, start, terrain))(starts)


def summit(objective: Objective, inputs: Any, peaks: Peak) -> Summit:
    """The highest of `peaks`, or the earliest of equals. Differentiable in `inputs`."""
    eps, top = float(jnp.finfo(peaks.at.dtype).eps), jnp.max(peaks.value)
    best = jnp.argmax(peaks.value >= top - eps**0.75 * (1 + jnp.abs(top)))
    peak = differentiable(objective, inputs, jax.tree.map(lambda part: part[best], peaks))
    covariance = jnp.matmul(peak.root, peak.root.T, precision="highest")
    variance = jnp.trace(covariance)
    # Rounding may hide whether a flat peak is one. On a plateau the variance is greater still.
    blurred = peak.level & ~peak.escaped & (variance < eps**-0.5)
    # A slope is rounded about as the objective is, and that moves a flat peak far.
    drift = 3 * eps * (1 + jnp.abs(top)) * variance
    status = first_failure(
        unless(jnp.isfinite(top), Status.NOT_FINITE),
        unless(peak.level | peak.escaped, Status.NOT_CONVERGED),
        unless(peak.verified | blurred, Status.AT_BOUNDARY),
        unless(peak.verified & (drift < tolerance()), Status.INACCURATE),
    )
    return Summit(peak.at, peak.value, covariance, status)
