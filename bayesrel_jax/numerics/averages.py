"""Means on a grid, with their errors, and whether they exist.

Each is taken about a centre, a typical value of the quantity. That keeps the digits of a small
variance, or of ln E exp(rate g) at a tiny rate, and makes the error proportional to the spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.expectations import LogMeanExp, Mean, Quantity, Scale, Variance
from bayesrel_jax.numerics.grid import Grid
from bayesrel_jax.numerics.placement import Terms, scaled_exp
from bayesrel_jax.numerics.rules import float_info
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.verdict import Verdict, judge, tolerance

Average = Mean | LogMeanExp | Variance


class _Scaled(NamedTuple):
    """A quantity on a scale. Where it is `saturated`, `value` is only the least that it can be."""

    value: Array
    saturated: Array
    outside: Array
    log: Array | None = None  # exact even where the value is saturated


def _on_scale(g: Quantity, scale: Scale) -> _Scaled:
    info = float_info()
    limit, log = float(info.max) / 4, g.log
    if scale == "value":
        value, outside = g.value, jnp.zeros_like(g.value, bool)
    elif scale == "log":
        value, outside = (jnp.log(g.value) if log is None else log), g.value < 0
        limit, log = (-float(jnp.finfo(value.dtype).minexp) / 2 if log is None else limit), None
    else:
        outside = (g.value < 0) | (g.value > 1 + 4 * info.eps)
        complement = 1 - g.value if log is None else -jnp.expm1(log)
        value = g.value / jnp.where(complement <= 0, 0.0, complement)
        limit, log = (1 / float(info.eps) if log is None else limit), None
    saturated = jnp.isinf(value)
    return _Scaled(jnp.where(saturated, jnp.sign(value) * limit, value), saturated, outside, log)


def _averaged(asked: Average, g: Quantity) -> _Scaled:
    """The values that `asked` is about."""
    x = _on_scale(g, "value" if isinstance(asked, Variance) else asked.scale)
    if isinstance(asked, Mean) and asked.function is not None:
        mapped = jax.vmap(asked.function)(x.value.ravel()).reshape(x.value.shape)
        y = _on_scale(Quantity(mapped, None), "value")
        return _Scaled(y.value, x.saturated | y.saturated, x.outside)
    return x


def centre_of(asked: Average, typical: Quantity) -> Array:
    """The number to centre on, from the quantity's value at a typical point."""
    x = _averaged(asked, typical)
    return jnp.where(x.saturated | jnp.isnan(x.value), 0.0, x.value)


def integrands(asked: Average, g: Quantity, centre: Array) -> tuple[Terms, Array]:
    """The functions to average, along a last axis, and where they are saturated."""
    x = _averaged(asked, g)
    offset, saturated = x.value - centre, x.saturated
    if isinstance(asked, LogMeanExp):
        limit = float(float_info().max) / 4
        exponent = jnp.clip(asked.rate * offset, -limit, limit)
        log = jnp.maximum(exponent, 0.0) + jnp.log(-jnp.expm1(-jnp.abs(exponent)))  # of |expm1|
        saturated = (saturated | (exponent == limit)) & (exponent > jnp.log(float_info().eps))
        return Terms(log[..., None], jnp.sign(exponent)[..., None]), saturated
    log, sign = jnp.log(jnp.abs(offset)), jnp.sign(offset)
    if x.log is not None:
        exact = saturated & jnp.isfinite(x.log)
        log, saturated = jnp.where(exact, x.log, log), saturated & ~exact
    if isinstance(asked, Mean):
        return Terms(log[..., None], sign[..., None]), saturated
    return Terms(jnp.stack([log, 2 * log], -1), jnp.stack([sign, sign**2], -1)), saturated


class _Ratio(NamedTuple):
    """The mean of one integrand and of its size, and the error, all in units of exp(`log_unit`)."""

    mean: Array
    size: Array
    error: Array
    log_unit: Array
    status: Array
    matters: Array  # the nodes that contribute


class Mass(NamedTuple):
    """The integral of the density, as exp(`top`) `total`, with its relative error."""

    top: Array
    total: Array
    error: Array
    status: Array
    shares: Array  # each node's part of the total


def _existence(grid: Grid, rising: Array, size: Array) -> Array:
    # With two coordinates a convergent integral can leave the inner range on a few remote lines.
    return rising <= (1e-9 if grid.inner is None else 0.05) * size


def mass(grid: Grid) -> Mass:
    """Integrate the density itself."""
    values, top = scaled_exp(grid.log_density)
    broken = ~(grid.log_density < jnp.inf)
    whole = grid.integrate(values, broken)
    lost = grid.integrate(values, broken, closed=True).beyond
    status = first_failure(
        unless(~jnp.all(broken) & (lost <= tolerance() * whole.value), Status.NOT_FINITE),
        unless(jnp.any(values > 0), Status.IMPOSSIBLE_DATA),
        unless(_existence(grid, whole.rising, whole.value), Status.IMPROPER_POSTERIOR),
    )
    error = (whole.error + whole.beyond) / whole.value
    return Mass(top, whole.value, error, status, values * grid.weights() / whole.value)


def _ratio(grid: Grid, whole: Mass, log: Array, sign: Array, saturated: Array) -> _Ratio:
    possible = grid.log_density != -jnp.inf
    log_values = jnp.where(possible, grid.log_density - whole.top + log, -jnp.inf)
    sizes, log_unit = scaled_exp(log_values)
    unknown = saturated | jnp.isnan(log_values)
    part = grid.integrate(jnp.where(sizes > 0, sign * sizes, 0.0), unknown)
    parts = sizes * grid.weights()
    size, unsure = jnp.sum(parts), jnp.sum(jnp.where(saturated, parts, 0.0))
    # A NaN counts where the density does; further out, it only ends the computable range.
    broken = jnp.sum(jnp.where(jnp.isnan(log), whole.shares, 0.0)) > tolerance()
    error = part.error + part.beyond + unsure + (whole.error + float_info().eps) * size
    # An exponent so large that it has no digits left is a divergence cut short by overflow.
    runaway = (log_unit > 1 / float_info().eps) & jnp.any(unknown | ~possible)
    exists = _existence(grid, part.rising, size) & (unsure <= size / 2) & ~runaway
    status = first_failure(
        unless(~broken, Status.NOT_FINITE), unless(exists, Status.DOES_NOT_EXIST)
    )
    matters = (parts > negligible() * size) & ~unknown
    return _Ratio(*(x / whole.total for x in (part.value, size, error)), log_unit, status, matters)


def negligible() -> float:
    """A node whose share of an integral is below this cannot change it, or its derivative."""
    return float(float_info().eps) / 100


def average(grid: Grid, g: Quantity, asked: Average, centre: Array) -> tuple[Verdict, Array]:
    """Answer `asked` from the quantity's values on the grid. Also returns the nodes that count."""
    whole = mass(grid)
    terms, saturated = integrands(asked, g, centre)
    pairs = zip(*(jnp.unstack(part, axis=-1) for part in terms), strict=True)
    ratios = [_ratio(grid, whole, log, sign, saturated) for log, sign in pairs]
    first, last = ratios[0], ratios[-1]

    def unscaled(ratio: _Ratio, number: Array) -> Array:
        return jnp.sign(number) * jnp.exp(ratio.log_unit + jnp.log(jnp.abs(number)))

    shift, spread, error = (unscaled(first, x) for x in first[:3])
    if isinstance(asked, Mean):
        value, size = centre + shift, jnp.maximum(jnp.abs(centre + shift), spread)
    elif isinstance(asked, Variance):
        value = size = jnp.maximum(unscaled(last, last.mean) - shift**2, 0.0)
        error = unscaled(last, last.error) + 2 * jnp.abs(shift) * error
    else:
        log_shift = first.log_unit + jnp.log(jnp.abs(first.mean))
        gain = jnp.where(shift > 1, jnp.logaddexp(0.0, log_shift), jnp.log1p(shift))
        value = asked.rate * centre + gain
        spread, error = (jnp.exp(first.log_unit - gain) * x for x in (first.size, first.error))
        size = jnp.maximum(jnp.abs(value), spread)
    if not isinstance(asked, Variance) and asked.scale == "log":
        # An absolute error in ln g is a relative one in g.
        size = jnp.maximum(size, 1.0 if isinstance(asked, Mean) else jnp.abs(asked.rate))

    inside = ~jnp.any(_averaged(asked, g).outside & (grid.log_density > -jnp.inf))
    status = first_failure(
        whole.status, unless(inside, Status.OUTSIDE_DOMAIN), *(r.status for r in ratios)
    )
    matters = first.matters | last.matters | ((whole.shares > negligible()) & ~saturated)
    return judge(value, error, size, status, grid.dimension), matters


def plain_average(log_weights: Array, g: Quantity, asked: Average) -> Array:
    """The textbook formula for `asked`: less careful than `average`, but smooth everywhere."""
    x = _averaged(asked, g).value
    log_weights -= jax.nn.logsumexp(log_weights)
    if isinstance(asked, LogMeanExp):
        return jax.nn.logsumexp(log_weights + asked.rate * x)
    weights = jnp.exp(log_weights)
    centre = jax.lax.stop_gradient(jnp.sum(weights * x))
    shift = jnp.sum(weights * (x - centre))
    if isinstance(asked, Variance):
        return jnp.sum(weights * (x - centre) ** 2) - shift**2
    return centre + shift
