"""Priors under which a power of the parameter has a gamma distribution."""

import abc
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bayesrel_jax.numerics.checks import parameter
from bayesrel_jax.priors.arithmetic import (
    LOG_ROOT_TWO_PI,
    largest,
    log_of_positive,
    open_uniform,
    ratio,
    real,
    step_outside,
)
from bayesrel_jax.priors.base import Prior

# Stirling's series for ln Γ(k), in odd powers of 1/k. From k = 10 on, the rest is below 3e-17.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 10.0


def _log_peak(k: Array) -> Array:
    """k ln k - k - ln Γ(k), whose terms all but cancel when k is large."""
    large = k >= _STIRLING_FROM
    big, small = jnp.where(large, k, _STIRLING_FROM), jnp.where(large, 1.0, k)
    series = jnp.zeros_like(big)
    for coefficient in reversed(_STIRLING):
        series = coefficient + series / big / big
    return jnp.where(
        large,
        jnp.log(big) / 2 - LOG_ROOT_TWO_PI - series / big,
        small * jnp.log(small) - small - gammaln(small),
    )


class _PowerOfGamma(Prior):
    """(x / centre)^power is gamma with mean 1. Working about the centre avoids cancellation."""

    @abc.abstractmethod
    def _form(self) -> tuple[Array, Array, int]:
        """The gamma's shape, the centre and the power."""

    def log_density(self, x: ArrayLike) -> Float[Array, "..."]:
        k, centre, power = self._form()
        w, outside = log_of_positive(real(x), centre)
        # Beyond this the log density, or its slope in w, overflows.
        outside |= power * w > math.log(largest() / 4) - jnp.log(jnp.maximum(k, 1.0))
        w = jnp.where(outside, 0.0, w)
        constant = _log_peak(real(k)) + math.log(abs(power)) - jnp.log(centre)
        value = constant - w - k * (jnp.expm1(power * w) - power * w)
        return jnp.where(outside, -jnp.inf, value)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        k, centre, power = self._form()
        w, outside = log_of_positive(real(x), centre)
        tail = gammainc if power > 0 else gammaincc
        return step_outside(real(x), outside, tail(k, k * jnp.exp(power * w)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        k, centre, power = self._form()
        unit = jax.random.gamma(key, real(k), shape) / k
        return centre * unit ** (1 / power)


class Gamma(_PowerOfGamma):
    """Density ∝ x^(shape - 1) exp(-x / scale). The mean is shape * scale."""

    shape: Array = parameter(0.0)
    scale: Array = parameter(0.0)

    def _form(self) -> tuple[Array, Array, int]:
        return self.shape, self.shape * self.scale, 1


class InverseGamma(_PowerOfGamma):
    """Density ∝ x^(-shape - 1) exp(-scale / x). Only moments of order below `shape` exist."""

    shape: Array = parameter(0.0)
    scale: Array = parameter(0.0)

    def _form(self) -> tuple[Array, Array, int]:
        return self.shape, self.scale / self.shape, -1


class Nakagami(_PowerOfGamma):
    """Density ∝ x^(2m - 1) exp(-m x² / omega). The mean of x² is `omega`."""

    m: Array = parameter(0.0)
    omega: Array = parameter(0.0)

    def _form(self) -> tuple[Array, Array, int]:
        return self.m, self.omega**0.5, 2


class Exponential(Prior):
    """Density exp(-x / scale) / scale. The mean is `scale`."""

    scale: Array = parameter(0.0)

    def log_density(self, x: ArrayLike) -> Float[Array, "..."]:
        x = real(x)
        outside = (x < 0) | (x / self.scale == jnp.inf)
        value = -ratio(jnp.where(outside, 0.0, x), real(self.scale)) - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, value)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, math.inf

    def cdf(self, x: ArrayLike) -> Float[Array, "..."]:
        return -jnp.expm1(-jnp.maximum(real(x), 0.0) / self.scale)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return -self.scale * jnp.log(open_uniform(key, shape))
