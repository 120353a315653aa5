"""The twins that give answers from a grid their derivatives.

An answer is computed without derivatives. Its twin is a simple formula on the same nodes, held
fixed, less the remote ones at which a derivative could overflow. Coordinates are measured from the
edges of the support, so an edge that moves with a parameter is accounted for.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.expectations import Probability, Quantity
from bayesrel_jax.numerics.quadrature import averages, quantiles
from bayesrel_jax.numerics.quadrature.grid import Density, at_nodes, cost_of
from bayesrel_jax.numerics.quadrature.measure import Measure, negligible

Function = Callable[..., Quantity]
"""A quantity at one point, from its coordinates. A pytree, so that it can be differentiated."""


def _safe(points: tuple[Array, ...], keep: Array) -> tuple[Array, ...]:
    """Move the points that are not to `keep` onto kept ones."""
    index = jnp.unravel_index(jnp.argmax(keep), keep.shape)
    first = [jax.lax.stop_gradient(u[index[: u.ndim]]) for u in points]
    if len(points) == 1:
        return (jnp.where(keep, points[0], first[0]),)
    line_kept = jnp.any(keep, axis=(2, 3))
    stand_in = jnp.max(jnp.where(keep, jax.lax.stop_gradient(points[1]), -jnp.inf), axis=(2, 3))
    stand_in = jnp.where(line_kept, stand_in, first[1])[..., None, None]
    return jnp.where(line_kept, points[0], first[0]), jnp.where(keep, points[1], stand_in)


def _log_density(density: Density, measure: Measure, keep: Array) -> Array:
    """The grid's log density, differentiable at the kept nodes."""
    fresh = at_nodes(density.log_density, _safe(measure.grid.points, keep), cost_of(density))
    return jnp.where(keep, fresh, measure.grid.log_density)


def _log_weights(density: Density, measure: Measure, keep: Array) -> Array:
    log_weights = jnp.log(measure.grid.weights()) + _log_density(density, measure, keep)
    return jnp.where(keep, log_weights, -jnp.inf)


@eqx.filter_jit
def log_mass(density: Density, measure: Measure) -> Array:
    """The twin of the density's log integral."""
    return jax.nn.logsumexp(_log_weights(density, measure, measure.shares > negligible()))


@eqx.filter_jit
def average(inputs: Any, fixed: tuple[Measure, list[Array]]) -> Array:
    """The twin of a mean, a variance or an exponential moment."""
    (density, function, asked), (measure, matters) = inputs, fixed
    keep = matters[0] | matters[-1]
    g = at_nodes(function, _safe(measure.grid.points, keep))
    return averages.plain_average(_log_weights(density, measure, keep), g, asked)


@eqx.filter_jit
def level(inputs: Any, fixed: Any) -> Array:
    """The twin of a probability, or of a quantile by the implicit function theorem."""
    (density, function, asked), (measure, line, v, found) = inputs, fixed
    log_density = _log_density(density, measure, measure.shares > negligible())
    layout = quantiles.lay_out(eqx.tree_at(lambda m: m.grid.log_density, measure, log_density))
    saturated = jnp.isnan(v) | (line.positive & (jnp.abs(v) >= quantiles.LARGEST_LOG))
    keep = (layout.shares() > negligible()) & ~saturated
    fresh = line.forward(at_nodes(function, _safe(layout.points, keep)))
    v = jnp.where(keep, fresh, jnp.nan_to_num(v))
    if isinstance(asked, Probability):
        return quantiles.probability_below(layout, v, line.forward(Quantity(asked.bound, None)))[0]
    root = jax.lax.custom_root(
        lambda c: quantiles.probability_below(layout, v, c)[0] - asked.probability,
        found,
        solve=lambda _, start: start,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return line.backward(root)
