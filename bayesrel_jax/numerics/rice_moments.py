"""Moments of R = exp(-H), where the law of H is weighted by R^x (1 - R)^m.

Under the Nørlund-Rice integral, R is a mixture of Beta(x - z, m + 1) with complex weights, so one
path serves for several moments. A moment far from that path's saddle gets a path of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrel_jax.numerics.complex_functions import as_complex, log_rising_ratio
from bayesrel_jax.numerics.rice import Integral, LaplaceExponent, Statistic, integrate, log_ratio

_TERMS = 48  # of the series for E exp(rate R); enough for rates up to 10 in size


class Moment(NamedTuple):
    """A value under both versions of the exponent, and its error apart from their difference."""

    values: Float[Array, " 2"]
    error: Float[Array, ""]

    @property
    def total_error(self) -> Float[Array, ""]:
        return jax.lax.stop_gradient(self.error + jnp.abs(self.values[0] - self.values[1]))


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _better(one: Moment, other: Moment) -> Moment:
    return jax.tree.map(lambda a, b: jnp.where(other.error < one.error, b, a), one, other)


def _deviations(a: Array, count: Array, zeta: Array) -> Array:
    """The beta's mean, and its second moment, both about the mean at ζ = 0."""
    a, count = as_complex(a), as_complex(count)
    total = a + count - zeta
    deviation = -(count / (a + count)) * (zeta / total)
    variance = ((a - zeta) / total) * (count / total) / (total + 1)
    return jnp.stack([deviation, deviation**2 + variance])


def _mean_log(a: Array, count: Array, zeta: Array) -> Array:
    return jax.jvp(lambda z: log_rising_ratio(a, count, -z), (zeta,), (jnp.ones_like(zeta),))[1][
        None
    ]


def _nothing(a: Array, count: Array, zeta: Array) -> Array:
    return zeta[None][:0]


def _log_powers(
    exponent: LaplaceExponent,
    x: Array,
    m: Array,
    powers: Array,
    statistic: Statistic = _nothing,
    enough: Callable[[Integral], Array] | None = None,
    less: int = 0,
) -> tuple[Integral, Moment]:
    """M(x, m), and ln E[R^power / (1 - R)^less] for each power, unless the first is `enough`."""

    # One scan takes every path, so that the integrator is compiled once.
    def step(wanted: Array, job: tuple[Array, Array]) -> tuple[Array, Integral]:
        power, first = job
        integral = integrate(exponent, x + power, m - jnp.where(first, 0, less), statistic, wanted)
        return (wanted if enough is None else wanted & ~(first & enough(integral))), integral

    jobs = jnp.append(0.0, powers), np.arange(powers.size + 1) == 0
    _, integrals = jax.lax.scan(step, jnp.asarray(True), jobs)
    base, tops = (jax.tree.map(lambda a, i=i: a[i], integrals) for i in (0, slice(1, None)))
    ratios = jax.vmap(lambda top, k: log_ratio(exponent, top, base, k, m, less))(tops, powers)
    # A ratio with no finite error may overflow, which would spoil derivatives though it is unused.
    values, errors = ratios
    return base, Moment(jnp.where(jnp.isfinite(errors)[:, None], values, 0.0), errors)


def _item(moments: Moment, index: int) -> Moment:
    return Moment(moments.values[index], moments.error[index])


def mean_and_variance(exponent: LaplaceExponent, x: Array, m: Array) -> tuple[Moment, Moment]:
    """E R and its variance."""

    def shared(base: Integral) -> tuple[Moment, Moment]:
        centre, (first, second) = base.gap / (base.gap + m + 1), base.means.T
        first_error, second_error = base.mean_errors
        mean_error = first_error + 2 * _eps() * centre
        variance_error = second_error + (2 * jnp.abs(first[0]) + first_error) * first_error
        return Moment(centre + first, mean_error), Moment(second - first**2, variance_error)

    def enough(base: Integral) -> Array:
        mean, variance = shared(base)
        goal = max(2e-8, 100 * _eps())  # what a path of its own would achieve
        return (mean.error < goal * mean.values[0]) & (
            variance.error < 10 * goal * variance.values[0]
        )

    base, logs = _log_powers(exponent, x, m, jnp.array([1.0, 2.0]), _deviations, enough)
    (one, two), (one_error, two_error) = logs
    mean, square, excess = jnp.exp(one), jnp.exp(two), 2 * one - two
    variance_error = square[0] * (two_error + 2 * jnp.exp(excess[0]) * one_error)
    from_shared = shared(base)
    return (
        _better(from_shared[0], Moment(mean, mean[0] * one_error)),
        _better(from_shared[1], Moment(-square * jnp.expm1(excess), variance_error)),
    )


def log_power(exponent: LaplaceExponent, x: Array, m: Array, power: Array) -> Moment:
    """ln E R^power, for x + power above the cut."""
    return _item(_log_powers(exponent, x, m, power[None])[1], 0)


def mean_odds(exponent: LaplaceExponent, x: Array, m: Array) -> Moment:
    """E[R / (1 - R)], for m of 1 or more."""
    values, error = _item(_log_powers(exponent, x, m, jnp.ones(1), less=1)[1], 0)
    return Moment(jnp.exp(values), jnp.exp(values[0]) * error)


def mean_log(exponent: LaplaceExponent, x: Array, m: Array) -> Moment:
    """E ln R."""
    base = integrate(exponent, x, m, _mean_log, jnp.asarray(True))
    direct = -exponent.derivatives(as_complex(x))[0].real
    return _better(
        Moment(base.means[:, 0], base.mean_errors[0]),
        Moment(direct, jnp.where(m == 0, 8 * _eps() * jnp.abs(direct[0]), jnp.inf)),
    )


def log_mean_exp(exponent: LaplaceExponent, x: Array, m: Array, rate: Array) -> Moment:
    """ln E exp(rate R), by its series in the moments."""
    powers = np.arange(1.0, _TERMS + 1)
    logs = _log_powers(exponent, x, m, jnp.asarray(powers))[1]
    terms = jnp.cumprod(rate / powers)[:, None] * jnp.exp(logs.values)
    sizes, ratio = jnp.abs(terms[:, 0]), jnp.abs(rate) / (_TERMS + 1)
    rest = jnp.where(ratio < 1, sizes[-1] * ratio / (1 - ratio), jnp.inf)
    excess = jnp.sum(terms, axis=0)
    error = jnp.sum(sizes * (logs.error + _eps() * powers)) + rest
    return Moment(jnp.log1p(excess), error / jnp.abs(1 + excess[0]))
