"""A grid as a probability measure: its mass, and means under it that know whether they exist.

An integral is known only within the floating-point range, and only where its integrand neither
overflows nor is NaN. If the integrand still matters at the edge of that region, the result is
inaccurate. If it is not even falling there, the integral diverges.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature import rules
from bayesrel_jax.numerics.quadrature.grid import Grid, along
from bayesrel_jax.numerics.quadrature.placement import Terms, scaled_exp
from bayesrel_jax.numerics.quadrature.verdict import tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless

# A tail that has become negligible within reach falls by e in less than this distance.
_TAIL_LENGTH = 50.0
# A flat tail diverges like a logarithm. This allows for rounding in one.
_FLAT = 0.999


class _Integral(NamedTuple):
    value: Array
    error: Array
    beyond: Array  # what may lie past the edge of the known region
    rising: Array  # the part of that where the integrand is not falling
    cut_short: Array  # the part of that which is not at the end of an axis


def _integrate(grid: Grid, values: Array, unknown: Array) -> _Integral:
    size = jnp.where(unknown, 0.0, jnp.abs(values))
    doubts = None
    for factor in reversed(grid.factors):
        error = jnp.sum(rules.error(values * factor), axis=-1)
        found = jnp.stack([error, *_frontier(size, unknown)])
        doubts = found if doubts is None else found + _roughly(doubts * factor[None])
        values, size = along(values * factor), _roughly(size * factor)
        unknown = jnp.any(unknown, axis=(-2, -1)) & (size == 0)
    return _Integral(values, *doubts)  # type: ignore[misc]


def _roughly(sizes: Array) -> Array:
    """Like `along`, but the guard nodes count: a steep integrand may show only there."""
    weights = jnp.maximum(rules.weights(), rules.nodes()[1])
    return jnp.sum(sizes * jnp.broadcast_to(weights, sizes.shape), axis=(-2, -1))


def _frontier(size: Array, unknown: Array) -> list[Array]:
    """`beyond`, `rising` and `cut_short` for each line."""
    flat, margin = (*size.shape[:-2], -1), [(0, 0)] * (size.ndim - 2) + [(1, 1)]
    size, unknown = jnp.pad(size.reshape(flat), margin), unknown.reshape(flat)
    inside, outside = (jnp.pad(unknown, margin, constant_values=ends) for ends in (False, True))
    here, before, after = size[..., 1:-1], size[..., :-2], size[..., 2:]
    last, first = outside[..., 2:], outside[..., :-2]
    rising = (last & (here >= _FLAT * before)) | (first & (here >= _FLAT * after))
    masks = last | first, rising, inside[..., 2:] | inside[..., :-2]
    return [_TAIL_LENGTH * jnp.sum(jnp.where(mask, here, 0.0), axis=-1) for mask in masks]


def _converges(grid: Grid, integral: _Integral, size: Array) -> Array:
    # With two coordinates a convergent integral can leave the inner range on a few remote lines.
    return integral.rising <= (1e-9 if grid.dimension == 1 else 0.05) * size


def negligible() -> float:
    """A node whose share of an integral is below this cannot change it, or its derivative."""
    return float(rules.float_info().eps) / 100


class Measure(eqx.Module):
    """A grid, and the integral of its density, which is exp(`top`) `total`.

    Attributes:
        error: The integral's relative error, of which `beyond` lies outside the known region.
        shares: Each node's probability.
        typical: The coordinates of the node with the largest share.
    """

    grid: Grid
    top: Array
    total: Array
    error: Array
    beyond: Array
    status: Array
    shares: Array
    typical: tuple[Array, ...]


@program
def measure_of(grid: Grid) -> Measure:
    """Integrate the density itself."""
    values, top = scaled_exp(grid.log_density)
    broken = ~(grid.log_density < jnp.inf)
    whole = _integrate(grid, values, broken)
    intact = ~jnp.all(broken) & (whole.cut_short <= tolerance() * whole.value)
    status = first_failure(
        unless(intact, Status.NOT_FINITE),
        unless(whole.value > 0, Status.IMPOSSIBLE_DATA),
        unless(_converges(grid, whole, whole.value), Status.IMPROPER_POSTERIOR),
        # With this much out of reach, the density may be improper, and no grid can tell.
        unless(whole.beyond <= 1e-3 * whole.value, Status.INACCURATE),
    )
    parts = values * grid.weights()
    index = jnp.unravel_index(jnp.argmax(parts), parts.shape)
    typical = tuple(u[index[: u.ndim]] for u in grid.points)
    error, beyond = (whole.error + whole.beyond) / whole.value, whole.beyond / whole.value
    return Measure(grid, top, whole.value, error, beyond, status, parts / whole.value, typical)


class ScaledMean(NamedTuple):
    """The mean of a function, that of its size, and the error, in units of exp(`log_unit`)."""

    value: Array
    size: Array
    error: Array
    log_unit: Array
    status: Array
    matters: Array  # the nodes that contribute, to this mean or to the mass


@program
def mean_of(measure: Measure, term: Terms, saturated: Array) -> ScaledMean:
    """The mean of a function, which is known only to be at least as large where `saturated`."""
    grid, eps = measure.grid, float(rules.float_info().eps)
    possible = grid.log_density != -jnp.inf
    log_values = jnp.where(possible, grid.log_density - measure.top + term.log, -jnp.inf)
    sizes, log_unit = scaled_exp(log_values)
    unknown = saturated | jnp.isnan(log_values)
    integral = _integrate(grid, jnp.where(sizes > 0, term.sign * sizes, 0.0), unknown)
    parts = sizes * grid.weights()
    size, unsure = jnp.sum(parts), jnp.sum(jnp.where(saturated, parts, 0.0))
    # A NaN counts where the density does; further out, it only ends the known region.
    broken = jnp.sum(jnp.where(jnp.isnan(term.log), measure.shares, 0.0)) > tolerance()
    error = integral.error + integral.beyond + unsure + (measure.error + eps) * size
    error = jnp.where((size == 0) & (jnp.max(sizes) > 0), jnp.inf, error)  # a spike between nodes
    # An exponent so large that it has no digits left is a divergence cut short by overflow.
    unbounded = jnp.any(unknown | ~possible | (term.log > float(rules.float_info().max) ** 0.5))
    runaway = (log_unit > 1 / eps) & unbounded
    exists = _converges(grid, integral, size) & (unsure <= size / 2) & ~runaway
    status = first_failure(
        unless(~broken, Status.NOT_FINITE), unless(exists, Status.DOES_NOT_EXIST)
    )
    matters = ((parts > negligible() * size) | (measure.shares > negligible())) & ~unknown
    value, size, error = (x / measure.total for x in (integral.value, size, error))
    return ScaledMean(value, size, error, log_unit, status, matters)
