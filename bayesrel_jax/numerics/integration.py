"""Answering an `Expectation` on a density: on its grid, then on a finer one if need be.

The answers are computed without derivatives. Each then gets those of a simple twin formula on the
same nodes, held fixed, less the remote ones where a derivative could overflow.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics import averages, quantiles
from bayesrel_jax.numerics.expectations import Expectation, Probability, Quantile, Quantity
from bayesrel_jax.numerics.grid import Density, Grid, at_nodes, build_fine_grid, cost_of
from bayesrel_jax.numerics.placement import Terms
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import differentiable_as, stop_gradient
from bayesrel_jax.numerics.verdict import Verdict, judge, tolerance

Function = Callable[..., Quantity]
"""The quantity at one point, from its coordinates. A pytree, so that it can be differentiated."""


def typical_point(grid: Grid) -> tuple[Array, ...]:
    """The coordinates of the node that carries the most probability."""
    shares = jnp.nan_to_num(averages.mass(grid).shares)
    index = jnp.unravel_index(jnp.argmax(shares), shares.shape)
    return tuple(u[index[: u.ndim]] for u in grid.nodes()[0])


def _safe(points: tuple[Array, ...], keep: Array, typical: tuple[Array, ...]) -> tuple[Array, ...]:
    """Move the points that are not to `keep` onto kept ones, where derivatives are finite."""
    if len(points) == 1:
        return (jnp.where(keep, points[0], typical[0]),)
    line_kept = jnp.any(keep, axis=(2, 3))
    stand_in = jnp.max(jnp.where(keep, points[1], -jnp.inf), axis=(2, 3))
    stand_in = jnp.where(line_kept, stand_in, typical[1])[..., None, None]
    return jnp.where(line_kept, points[0], typical[0]), jnp.where(keep, points[1], stand_in)


def _live(density: Density, grid: Grid, keep: Array) -> tuple[Grid, tuple[Array, ...]]:
    """The grid with a log density that is differentiable at the kept nodes, and those nodes."""
    points = _safe(grid.nodes()[0], keep, typical_point(grid))
    fresh = at_nodes(density.log_density, points, cost_of(density))
    return Grid(grid.outer, grid.inner, jnp.where(keep, fresh, grid.log_density)), points


def _log_weights(grid: Grid, keep: Array) -> Array:
    return jnp.where(keep, jnp.log(grid.weights()) + grid.log_density, -jnp.inf)


def log_mass(density: Density, grid: Grid) -> Verdict:
    """The logarithm of the density's integral."""
    whole = averages.mass(grid)
    value = whole.top + jnp.log(whole.total)
    verdict = judge(
        value, whole.error, jnp.maximum(jnp.abs(value), 1), whole.status, grid.dimension
    )
    fixed = grid, whole.shares > averages.negligible()
    return verdict._replace(value=differentiable_as(value, _log_mass_twin, density, fixed))


def _log_mass_twin(density: Density, fixed: tuple[Grid, Array]) -> Array:
    grid, keep = fixed
    return jax.nn.logsumexp(_log_weights(_live(density, grid, keep)[0], keep))


def answerer(density: Density, grid: Grid, asked: Expectation) -> Callable[[Function], Verdict]:
    """A function that answers `asked` of any quantity, having done the work common to all."""
    if isinstance(asked, Quantile | Probability):
        layout = quantiles.lay_out(grid)
        return lambda function: _level(density, grid, layout, function, asked)
    return lambda function: _average(density, grid, function, asked)


def answer_finely(
    density: Density, grid: Grid, function: Function, asked: Expectation, first: Array
) -> Verdict:
    """Answer on a grid made for this question. `grid` gave the rough answer `first`."""
    frozen, g, question, first = stop_gradient((density, function, asked, first))
    integrands: Callable[..., Terms] | None = None
    if not isinstance(question, Quantile | Probability):
        centre = averages.centre_of(question, g(*typical_point(grid)))

        def integrands(*u: Array) -> Terms:
            return averages.integrands(question, g(*u), centre)[0]

    elif grid.dimension == 1:
        level = first if isinstance(question, Quantile) else question.bound

        def integrands(*u: Array) -> Terms:
            """A step at the crossing, which draws small panels to it."""
            return Terms(jnp.zeros(1), jnp.where(g(*u).value <= level, 1.0, -1.0)[None])

    return answerer(density, build_fine_grid(frozen, integrands), asked)(function)


def _average(density: Density, grid: Grid, function: Function, asked: averages.Average) -> Verdict:
    g, question = stop_gradient((function, asked))
    centre = averages.centre_of(question, g(*typical_point(grid)))
    verdict, keep = averages.average(grid, at_nodes(g, grid.nodes()[0]), question, centre)
    inputs = density, function, asked
    value = differentiable_as(verdict.value, _average_twin, inputs, (grid, keep))
    return verdict._replace(value=value)


def _average_twin(inputs: Any, fixed: tuple[Grid, Array]) -> Array:
    (density, function, asked), (grid, keep) = inputs, fixed
    grid, points = _live(density, grid, keep)
    return averages.plain_average(_log_weights(grid, keep), at_nodes(function, points), asked)


def straightened(
    layout: quantiles.Layout, function: Function
) -> tuple[quantiles.Straightening, Array, Array]:
    """The quantity's straightening, its values under it, and the probability that it is NaN."""
    g = at_nodes(function, layout.points)
    outer = layout.densities[0]
    possible = jnp.broadcast_to(jnp.expand_dims(outer, range(2, g.value.ndim)), g.value.shape) > 0
    line = quantiles.Straightening.of(g, possible | (len(layout.points) == 1))
    v = line.forward(g)
    return line, jnp.nan_to_num(v), jnp.sum(jnp.where(jnp.isnan(v), layout.shares(), 0.0))


def _level(
    density: Density,
    grid: Grid,
    layout: quantiles.Layout,
    function: Function,
    asked: Quantile | Probability,
) -> Verdict:
    g, question = stop_gradient((function, asked))
    line, v, broken = straightened(layout, g)
    layout = layout._replace(error=layout.error + broken)
    if isinstance(question, Quantile):
        level, doubt, deviation = quantiles.quantile(layout, v, question.probability)
        value, below, above = line.backward(level + doubt * jnp.asarray([0.0, -1.0, 1.0]))
        error = jnp.maximum(above - value, value - below)
        size = jnp.abs(value) + jnp.where(line.positive, 0.0, deviation / 10)
    else:
        level = line.forward(Quantity(question.bound, None))
        value, error = quantiles.probability_below(layout, v, level)
        value, size = jnp.clip(value, 0.0, 1.0), jnp.ones_like(value)
    whole = averages.mass(grid)
    status = first_failure(whole.status, unless(broken <= tolerance(), Status.NOT_FINITE))
    fixed = grid, whole.shares > averages.negligible(), line, v, level
    value = differentiable_as(value, _level_twin, (density, function, asked), fixed)
    return judge(value, error, size, status, grid.dimension)


def _level_twin(inputs: Any, fixed: Any) -> Array:
    (density, function, asked), (grid, keep, line, v, level) = inputs, fixed
    layout = quantiles.lay_out(_live(density, grid, keep)[0])
    # Saturated values are constant, and their derivatives would be NaN.
    keep = (layout.shares() > averages.negligible()) & (jnp.abs(v) < quantiles.LARGEST_LOG)
    keep |= (layout.shares() > averages.negligible()) & ~line.positive
    keep = jax.lax.stop_gradient(keep)
    points = _safe(layout.points, keep, typical_point(grid))
    v = jnp.where(keep, line.forward(at_nodes(function, points)), v)
    if isinstance(asked, Probability):
        return quantiles.probability_below(layout, v, line.forward(Quantity(asked.bound, None)))[0]
    root = jax.lax.custom_root(
        lambda c: quantiles.probability_below(layout, v, c)[0] - asked.probability,
        level,
        solve=lambda _, found: found,
        tangent_solve=lambda linear, y: y / linear(jnp.ones_like(y)),
    )
    return line.backward(root)


@eqx.filter_jit
def density_of(grid: Grid, function: Function, at: Array) -> Array:
    """The quantity's probability density at each of `at`; NaN where the grid does not resolve it."""
    layout = quantiles.lay_out(grid)
    line, v, broken = straightened(layout, function)

    def one(x: Array) -> Array:
        _, slope, error = jax.jvp(
            lambda x: quantiles.probability_below(layout, v, line.forward(Quantity(x, None))),
            (x,),
            (jnp.ones_like(x),),
            has_aux=True,
        )
        outside = (line.positive & (x <= 0)) | (line.fraction & (x >= 1))
        slope = jnp.where(outside, 0.0, jnp.maximum(slope, 0.0))
        return jnp.where(error + broken <= 10 * tolerance(), slope, jnp.nan)

    return jax.lax.map(one, at.ravel()).reshape(at.shape)
