"""Means, variances and exponential moments, as means of signed functions held in logs.

Each is taken about a centre, a typical value of the quantity. That keeps the digits of a small
variance, or of ln E exp(rate g) at a tiny rate, and makes the error proportional to the spread.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.expectations import LogMeanExp, Mean, Quantity, Scale, Variance
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature.measure import ScaledMean
from bayesrel_jax.numerics.quadrature.placement import Terms
from bayesrel_jax.numerics.quadrature.rules import float_info
from bayesrel_jax.numerics.quadrature.verdict import Verdict, judge
from bayesrel_jax.numerics.status import first_failure

Average = Mean | LogMeanExp | Variance


class _Scaled(NamedTuple):
    """A quantity on a scale. Where it is `saturated`, `value` is only the least that it can be."""

    value: Array
    saturated: Array
    log: Array | None = None  # exact even where the value is saturated


def _on_scale(g: Quantity, scale: Scale) -> _Scaled:
    info = float_info()
    limit, log = float(info.max) / 4, g.log
    if scale == "value":
        value = g.value
    elif scale == "log":
        value = jnp.log(g.value) if log is None else log
        limit, log = (-math.log(info.tiny) if log is None else limit), None
    else:
        complement = 1 - g.value if log is None else -jnp.expm1(log)
        value = g.value / jnp.where(complement <= 0, 0.0, complement)
        limit, log = (1 / float(info.eps) if log is None else limit), None
    saturated = jnp.isinf(value)
    return _Scaled(jnp.where(saturated, jnp.sign(value) * limit, value), saturated, log)


def _averaged(asked: Average, g: Quantity) -> _Scaled:
    """The values that `asked` is about."""
    x = _on_scale(g, "value" if isinstance(asked, Variance) else asked.scale)
    if isinstance(asked, Mean) and asked.function is not None:
        mapped = jax.vmap(asked.function)(x.value.ravel()).reshape(x.value.shape)
        y = _on_scale(Quantity(mapped, None), "value")
        return _Scaled(y.value, x.saturated | y.saturated)
    return x


def centre_of(asked: Average, typical: Quantity) -> Array:
    """The number to centre on, from the quantity's value at a typical point."""
    x = _averaged(asked, typical)
    return jnp.where(x.saturated | jnp.isnan(x.value), 0.0, x.value)


def integrands(asked: Average, g: Quantity, centre: Array) -> tuple[list[Terms], Array]:
    """The functions to average, and where they are saturated."""
    x = _averaged(asked, g)
    offset, saturated = x.value - centre, x.saturated
    if isinstance(asked, LogMeanExp):
        limit = float(float_info().max) / 4
        exponent = jnp.clip(asked.rate * offset, -limit, limit)
        log = jnp.maximum(exponent, 0.0) + jnp.log(-jnp.expm1(-jnp.abs(exponent)))  # of |expm1|
        saturated = (saturated | (exponent == limit)) & (exponent > math.log(float_info().eps))
        return [Terms(log, jnp.sign(exponent))], saturated
    log, sign = jnp.log(jnp.abs(offset)), jnp.sign(offset)
    if x.log is not None:
        exact = saturated & jnp.isfinite(x.log)
        log, saturated = jnp.where(exact, x.log, log), saturated & ~exact
    if isinstance(asked, Mean):
        return [Terms(log, sign)], saturated
    return [Terms(log, sign), Terms(2 * log, jnp.abs(sign))], saturated


def within_domain(asked: Average, g: Quantity, possible: Array) -> Array | bool:
    """Whether the quantity has a value, on the scale asked for, wherever it is `possible`."""
    if isinstance(asked, Variance) or asked.scale == "value":
        return True
    least, greatest = g.extremes(possible)
    return (least >= 0) & (asked.scale == "log" or greatest <= 1 + 4 * float_info().eps)


@program
def conclude(
    asked: Average, centre: Array, means: list[ScaledMean], status: Array, dimension: int
) -> Verdict:
    """Answer `asked` from the means of its `integrands`."""
    first, last = means[0], means[-1]

    def unscaled(mean: ScaledMean, number: Array) -> Array:
        return jnp.sign(number) * jnp.exp(mean.log_unit + jnp.log(jnp.abs(number)))

    shift, spread, error = (unscaled(first, x) for x in (first.value, first.size, first.error))
    if isinstance(asked, Mean):
        value, size = centre + shift, jnp.maximum(jnp.abs(centre + shift), spread)
    elif isinstance(asked, Variance):
        value = size = jnp.maximum(unscaled(last, last.value) - shift**2, 0.0)
        error = unscaled(last, last.error) + 2 * jnp.abs(shift) * error
    else:
        log_shift = first.log_unit + jnp.log(jnp.abs(first.value))
        gain = jnp.where(shift > 1, jnp.logaddexp(0.0, log_shift), jnp.log1p(shift))
        value = asked.rate * centre + gain
        spread, error = (jnp.exp(first.log_unit - gain) * x for x in (first.size, first.error))
        size = jnp.maximum(jnp.abs(value), spread)
    if not isinstance(asked, Variance) and asked.scale == "log":
        # An absolute error in ln g is a relative one in g.
        size = jnp.maximum(size, 1.0 if isinstance(asked, Mean) else jnp.abs(asked.rate))
    return judge(value, error, size, first_failure(status, first.status, last.status), dimension)


def plain_average(log_weights: Array, g: Quantity, asked: Average) -> Array:
    """The textbook formula for `asked`: less careful than `conclude`, but smooth everywhere."""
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
