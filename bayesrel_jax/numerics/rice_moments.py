"""Moments of R = exp(-H), where the law of H is weighted by R^x (1 - R)^m.

One Nørlund-Rice path serves for the mean, the variance and the mean logarithm. A moment far from
that path's saddle is a ratio of two integrals, each on a path of its own. `survey` does all the
heavy work, so that it is compiled once, and the other functions read its result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayesrel_jax.numerics.complex_functions import as_complex, rounded
from bayesrel_jax.numerics.rice import Integral, LaplaceExponent, integrate, log_ratio

SERIES_POWERS = np.arange(1.0, 49.0)
"""The moments in the series for E exp(rate R): enough for rates up to 10 in size."""


class Moment(NamedTuple):
    """A value under both versions of the exponent, and its error apart from their difference."""

    values: Float[Array, "... 2"]
    error: Float[Array, "..."]

    @property
    def total_error(self) -> Float[Array, ""]:
        return jax.lax.stop_gradient(self.error + jnp.abs(self.values[0] - self.values[1]))


class Request(NamedTuple):
    """Asks for ln E[R^power / (1 - R)^less] at each power; `less` is 0 or 1, and at most m.

    If `lazy`, they are skipped where the first path gives the mean and variance well enough.
    """

    powers: Float[Array, " k"]
    less: Float[Array, ""]
    lazy: Bool[Array, ""]


class Survey(NamedTuple):
    """What the path of M(x, m) gives, and the answers to a `Request`."""

    mean: Moment
    variance: Moment
    mean_log: Moment
    log_powers: Moment


def _eps() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def _better(one: Moment, other: Moment) -> Moment:
    return jax.tree.map(lambda a, b: jnp.where(other.error < one.error, b, a), one, other)


def _on_one_path(base: Integral, m: Array) -> tuple[Moment, Moment, Moment]:
    centre, (first, second, log) = base.gap / (base.gap + m + 1), base.means.T
    first_error, second_error, log_error = base.mean_errors
    variance_error = second_error + (2 * jnp.abs(first[0]) + first_error) * first_error
    return (
        Moment(centre + first, first_error + 2 * _eps() * centre),
        Moment(second - first**2, variance_error),
        Moment(log, log_error),
    )


def survey(exponent: LaplaceExponent, x: Array, m: Array, request: Request) -> Survey:
    """Integrate along the paths that `request` needs. Each x + power must be above the cut."""
    powers, less, lazy = request
    goal = max(1e-9, 100 * _eps())  # a relative error that is not worth two more paths

    # One scan takes every path, so that the integrator is compiled once.
    def step(wanted: Array, job: tuple[Array, Array]) -> tuple[Array, Integral]:
        power, first = job
        integral = integrate(exponent, x + power, m - jnp.where(first, 0.0, less), wanted)
        mean, variance, _ = _on_one_path(integral, m)
        enough = mean.error < goal * mean.values[0]
        enough &= variance.error < 100 * goal * variance.values[0]
        return wanted & ~(first & lazy & enough), integral

    jobs = jnp.append(0.0, powers), np.arange(powers.size + 1) == 0
    _, integrals = jax.lax.scan(step, jnp.asarray(True), jobs)
    base, tops = jax.tree.map(lambda a: a[0], integrals), jax.tree.map(lambda a: a[1:], integrals)

    def ratio(job: tuple[Integral, Array]) -> Moment:
        values, error = log_ratio(exponent, job[0], base, job[1], m, less)
        # An unfinished ratio may overflow, which would spoil derivatives though it is unused.
        return Moment(jnp.where(jnp.isfinite(error), values, 0.0), error)

    mean, variance, mean_log = _on_one_path(base, m)
    slope = exponent.derivatives(as_complex(x))[0].real
    no_failure = Moment(-slope, jnp.where(m == 0, 8 * _eps() * slope[0], jnp.inf))
    return Survey(mean, variance, _better(mean_log, no_failure), jax.lax.map(ratio, (tops, powers)))


def mean_and_variance(found: Survey) -> tuple[Moment, Moment]:
    """E R and its variance, from a survey of the powers 1 and 2."""
    (one, two), (one_error, two_error) = found.log_powers
    mean, square, excess = jnp.exp(one), jnp.exp(two), 2 * one - two
    variance_error = square[0] * (two_error + 2 * jnp.exp(excess[0]) * one_error)
    return (
        _better(found.mean, Moment(mean, mean[0] * one_error)),
        _better(found.variance, Moment(-square * jnp.expm1(excess), variance_error)),
    )


def log_mean_exp(found: Survey, rate: Array) -> Moment:
    """ln E exp(rate R), from a survey of `SERIES_POWERS`."""
    logs, powers = found.log_powers, rounded(SERIES_POWERS)
    terms = jnp.cumprod(rate / powers)[:, None] * jnp.exp(logs.values)
    sizes, ratio = jnp.abs(terms[:, 0]), jnp.abs(rate) / (SERIES_POWERS[-1] + 1)
    rest = jnp.where(ratio < 1, sizes[-1] * ratio / (1 - ratio), jnp.inf)
    excess = jnp.sum(terms, axis=0)
    error = jnp.sum(sizes * (logs.error + _eps() * powers)) + rest
    return Moment(jnp.log1p(excess), error / jnp.abs(1 + excess[0]))
