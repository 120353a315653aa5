"""Lifetime distributions: every curve, and the censored likelihood, from three functions."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.models.base import Model


class Distribution(Model):
    """A lifetime distribution. A subclass gives `log_density`, `log_survival` and `quantile`."""

    _data_types: ClassVar[tuple[type, ...]] = (Lifetimes,)

    @abc.abstractmethod
    def log_density(self, t: ArrayLike) -> Float[Array, "..."]:
        """The log density, elementwise."""

    @abc.abstractmethod
    def log_survival(self, t: ArrayLike) -> Float[Array, "..."]:
        """ln R(t), computed directly so that it keeps its digits in both tails."""

    @abc.abstractmethod
    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """The age by which a fraction `p` has failed: `quantile(0.1)` is the B10 life."""

    def density(self, t: ArrayLike) -> Float[Array, "..."]:
        """The probability density."""
        return jnp.exp(self.log_density(t))

    def log_reliability(self, t: ArrayLike) -> Float[Array, "..."]:
        """The same as `log_survival`."""
        return self.log_survival(t)

    def reliability(self, t: ArrayLike) -> Float[Array, "..."]:
        """R(t), the probability of outlasting `t`."""
        return jnp.exp(self.log_survival(t))

    def log_hazard(self, t: ArrayLike) -> Float[Array, "..."]:
        """The logarithm of `hazard`."""
        return self.log_density(t) - self.log_survival(t)

    def hazard(self, t: ArrayLike) -> Float[Array, "..."]:
        """The failure rate at age `t` among the units that reach it."""
        return jnp.exp(self.log_hazard(t))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent lifetimes."""
        tiny = jnp.finfo(jnp.result_type(float)).tiny
        return self.quantile(jax.random.uniform(key, shape, minval=tiny))

    def log_likelihood(self, data: Any) -> Float[Array, ""]:
        if data.upper is not None or data.entry is not None:
            raise NotImplementedError("interval censoring and left truncation")
        rows = jnp.where(data.failed, self.log_density(data.times), self.log_survival(data.times))
        return jnp.sum(jnp.where(data.counts > 0, data.counts * rows, 0.0))
