"""Means, variances and exponential moments, as means of signed functions held in logs.

Each is taken about a centre, a typical value of the quantity. That keeps the digits of a small
variance, or of ln E exp(rate g) at a tiny rate, and makes the error proportional to the spread.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayesrel_jax.inference.engine.refine import Terms
from bayesrel_jax.numerics.arrays import namespace
from bayesrel_jax.numerics.expectations import LogMeanExp, Mean, Quantity, Scale, Variance
from bayesrel_jax.numerics.precision import float_info

Average = Mean | LogMeanExp | Variance


class Averaged(NamedTuple):
    """The values that a question is about. A `saturated` one is only the least that it can be."""

    value: Any
    saturated: Any
    log: Any = None  # exact even where the value is saturated


def _on_scale(g: Quantity, scale: Scale) -> Averaged:
    xp, info = namespace(g), float_info()
    limit, log = float(info.max) / 4, g.log
    if scale == "value":
        value = g.value
    elif scale == "log":
        value = xp.log(g.value) if log is None else log
        # Even a logarithm that is computed directly may be infinite through an overflow in it.
        limit, log = -math.log(info.tiny), None
    else:
        complement = 1 - g.value if log is None else -xp.expm1(log)
        value = g.value / xp.where(complement <= 0, 0.0, complement)
        limit, log = (1 / float(info.eps) if log is None else limit), None
    saturated = xp.isinf(value)
    return Averaged(xp.where(saturated, xp.sign(value) * limit, value), saturated, log)


def averaged(asked: Average, g: Quantity) -> Averaged:
    """The quantity on the scale that was asked for, and through the function if there is one."""
    x = _on_scale(g, "value" if isinstance(asked, Variance) else asked.scale)
    if not isinstance(asked, Mean) or asked.function is None:
        return x
    mapped = jax.vmap(asked.function)(x.value.ravel()).reshape(x.value.shape)
    y = _on_scale(Quantity(namespace(mapped).asarray(mapped, float), None), "value")
    return Averaged(y.value, x.saturated | y.saturated)


def centre_at(x: Averaged, index: Any) -> Any:
    """The number to centre on: the value at a typical node, given by its flat index."""
    xp = namespace(x, index)
    value, saturated = xp.ravel(x.value)[index], xp.ravel(x.saturated)[index]
    return xp.where(saturated | xp.isnan(value), 0.0, value)


def integrands(asked: Average, x: Averaged, centre: Any) -> tuple[list[Terms], Any]:
    """The functions to average, and where they are saturated."""
    xp, info = namespace(asked, x, centre), float_info()
    offset, saturated = x.value - centre, x.saturated
    if isinstance(asked, LogMeanExp):
        limit = float(info.max) / 4
        exponent = xp.clip(xp.asarray(asked.rate) * offset, -limit, limit)
        log = xp.maximum(exponent, 0.0) + xp.log(-xp.expm1(-abs(exponent)))  # of |expm1|
        saturated = (saturated | (exponent == limit)) & (exponent > math.log(info.eps))
        return [Terms(log, xp.sign(exponent))], saturated
    log, sign = xp.log(abs(offset)), xp.sign(offset)
    if x.log is not None:
        exact = saturated & xp.isfinite(x.log)
        log, saturated = xp.where(exact, x.log, log), saturated & ~exact
    if isinstance(asked, Mean):
        return [Terms(log, sign)], saturated
    return [Terms(log, sign), Terms(2 * log, abs(sign))], saturated


def extremes(g: Quantity, among: Any) -> tuple[Any, Any]:
    """The least and greatest of the values `among` those given, NaN apart."""
    xp = namespace(g, among)
    counted = among & ~xp.isnan(g.value)
    return xp.where(counted, g.value, np.inf).min(), xp.where(counted, g.value, -np.inf).max()


def outside_domain(asked: Average, g: Quantity) -> Any:
    """Where the quantity has no value on the scale that was asked for."""
    if isinstance(asked, Variance) or asked.scale == "value":
        return np.zeros(g.value.shape, bool)
    too_large = g.value > (np.inf if asked.scale == "log" else 1 + 4 * float(float_info().eps))
    return (g.value < 0) | too_large


class Concluded(NamedTuple):
    """A value, its error, and the size against which that error is to be judged."""

    value: Any
    error: Any
    size: Any


def conclude(asked: Average, centre: Any, means: Sequence[Any]) -> Concluded:
    """Answer `asked` from the means of its `integrands`, each like a `ScaledMean`."""
    xp, first, last = namespace(asked, centre, means), means[0], means[-1]

    def unscaled(mean: Any, number: Any) -> Any:
        return xp.sign(number) * xp.exp(mean.log_unit + xp.log(abs(number)))

    shift, spread, error = (unscaled(first, x) for x in (first.value, first.size, first.error))
    if isinstance(asked, Variance):
        value = xp.maximum(unscaled(last, last.value) - shift**2, 0.0)
        return Concluded(value, unscaled(last, last.error) + 2 * abs(shift) * error, value)
    if isinstance(asked, Mean):
        value, unit = centre + shift, 1.0
    else:
        rate, log_shift = xp.asarray(asked.rate), first.log_unit + xp.log(abs(first.value))
        gain = xp.where(shift > 1, xp.logaddexp(0.0, log_shift), xp.log1p(shift))
        value, unit = rate * centre + gain, abs(rate)
        spread, error = (xp.exp(first.log_unit - gain) * x for x in (first.size, first.error))
    size = xp.maximum(abs(value), spread)
    # An absolute error in ln g is a relative one in g.
    return Concluded(value, error, xp.maximum(size, unit) if asked.scale == "log" else size)


def plain_average(log_weights: Array, g: Quantity, asked: Average) -> Array:
    """The textbook formula for `asked`: less careful than `conclude`, but smooth everywhere."""
    x = averaged(asked, g).value
    log_weights -= jax.nn.logsumexp(log_weights)
    if isinstance(asked, LogMeanExp):
        return jax.nn.logsumexp(log_weights + asked.rate * x)
    weights = jnp.exp(log_weights)
    centre = jax.lax.stop_gradient(jnp.sum(weights * x))
    shift = jnp.sum(weights * (x - centre))
    if isinstance(asked, Variance):
        return jnp.sum(weights * (x - centre) ** 2) - shift**2
    return centre + shift
