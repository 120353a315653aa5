"""The twins that give answers from a grid their derivatives.

An answer is computed without derivatives. Its twin is a simple formula on the same nodes, held
fixed, less the remote ones at which a derivative could overflow. Coordinates are measured from the
edges of the support, so an edge that moves with a parameter is accounted for. Mass beyond the
floating-point range has no twin, so where it matters a derivative is NaN.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.inference.engine import averages
from bayesrel_jax.inference.engine.chart import Chart
from bayesrel_jax.inference.engine.levels import Function, Levels
from bayesrel_jax.inference.engine.measure import Measure, ScaledMean, negligible, weights_of
from bayesrel_jax.inference.engine.quantiles import LARGEST_LOG
from bayesrel_jax.inference.engine.rules import POINTS
from bayesrel_jax.inference.engine.sweeps import cross_nodes, cross_sweep, own_sweep, transposed
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes, weigh
from bayesrel_jax.numerics.expectations import Probability, Quantity
from bayesrel_jax.numerics.precision import tolerance


def _safe(nodes: Nodes, keep: Array) -> Nodes:
    """Move the nodes that are not to `keep` onto kept ones."""
    index = jnp.unravel_index(jnp.argmax(keep), keep.shape)
    first = [jax.lax.stop_gradient(u[index[: u.ndim]]) for u in nodes]
    if len(nodes) == 1:
        return (jnp.where(keep, nodes[0], first[0]),)
    line_kept = jnp.any(keep, axis=(2, 3))
    stand_in = jnp.max(jnp.where(keep, jax.lax.stop_gradient(nodes[1]), -jnp.inf), axis=(2, 3))
    stand_in = jnp.where(line_kept, stand_in, first[1])[..., None, None]
    return jnp.where(line_kept, nodes[0], first[0]), jnp.where(keep, nodes[1], stand_in)


def _log_density(chart: Chart, measure: Measure, keep: Array) -> Array:
    """The grid's log density, differentiable at the kept nodes."""
    fresh = weigh(chart, _safe(measure.grid.nodes, keep)).log_density
    return jnp.where(keep, fresh, measure.grid.log_density)


def _inside_weights(measure: Measure) -> Array:
    return weights_of(measure.grid, tuple(0 * lengths for lengths in measure.tail_lengths))


def _log_weights(chart: Chart, measure: Measure, keep: Array) -> Array:
    log_weights = jnp.log(_inside_weights(measure)) + _log_density(chart, measure, keep)
    return jnp.where(keep, log_weights, -jnp.inf)


def _unless_tail(twin: Array, measure: Measure, has_tail: Any = False) -> Array:
    beyond = jnp.sum(jnp.where(_inside_weights(measure) == 0, measure.shares, 0.0))
    return twin * jnp.where(has_tail | (beyond > tolerance()), jnp.nan, 1.0)


@eqx.filter_jit
def log_mass(chart: Chart, measure: Measure) -> Array:
    """The twin of the density's log integral."""
    log_weights = _log_weights(chart, measure, measure.shares > negligible())
    return _unless_tail(jax.nn.logsumexp(log_weights), measure)


@eqx.filter_jit
def average(inputs: Any, fixed: tuple[Measure, list[ScaledMean]]) -> Array:
    """The twin of a mean, a variance or an exponential moment."""
    (chart, function, asked), (measure, means) = inputs, fixed
    keep = means[0].matters | means[-1].matters
    g = at_nodes(function, _safe(measure.grid.nodes, keep))
    twin = averages.plain_average(_log_weights(chart, measure, keep), g, asked)
    return _unless_tail(twin, measure, means[-1].has_tail)


def _values(function: Function, levels: Levels, nodes: Nodes, held: Array, counts: Array) -> Array:
    """The straightened quantity, differentiable where it `counts` and is not saturated."""
    keep = counts & ~(levels.line.positive & (jnp.abs(held) >= LARGEST_LOG))
    return jnp.where(keep, levels.line.forward(at_nodes(function, _safe(nodes, keep))), held)


def _with_guards(counts: Array) -> Array:
    """A guard has no share of its own, but it shapes the interpolant: it follows its neighbour."""
    neighbour = jnp.clip(jnp.arange(POINTS), 1, POINTS - 2)
    for axis in range(1, counts.ndim, 2):
        counts = jnp.take(counts, neighbour, axis=axis)
    return counts


@eqx.filter_jit
def level(inputs: Any, fixed: tuple[Measure, Levels, Array, Array]) -> Array:
    """The twin of a probability, or of a quantile by the implicit function theorem."""
    (chart, function, asked), (measure, levels, found, crosswise) = inputs, fixed
    counts = _with_guards(measure.shares > negligible())
    grid = measure.grid._replace(log_density=_log_density(chart, measure, counts))
    moved = measure._replace(grid=grid)
    levels = levels._replace(
        own=own_sweep(moved),
        own_values=_values(function, levels, grid.nodes, levels.own_values, counts),
    )
    if levels.cross is not None:
        cross, nodes = cross_sweep(moved), cross_nodes(moved)
        held = transposed(levels.cross_values)
        line_counts = jnp.broadcast_to(jnp.any(counts, axis=(2, 3), keepdims=True), held.shape)
        values = _values(function, levels, nodes, held, line_counts)
        levels = levels._replace(cross=cross, cross_values=transposed(values))

    if isinstance(asked, Probability):
        bound = levels.line.forward(Quantity(asked.bound, None))
        return _unless_tail(levels.below(bound, crosswise).mass, measure)
    root = jax.lax.custom_root(
        lambda c: levels.below(c, crosswise).mass - asked.probability,
        found,
        solve=lambda _, start: start,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return _unless_tail(levels.line.backward(root), measure)
