"""Designs whose sample size is a number in the pytree, so that all sizes compile only once."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import bayesrel_jax as br
from bayesrel_jax import designs


class FirstFailures(designs.Design):
    """`FailureTruncated(n)`, as the start of a history of `capacity` failures."""

    n: Any = br.parameter(0.0)
    capacity: int = eqx.field(static=True, kw_only=True)

    def simulate(self, key: PRNGKeyArray, model: br.PowerLaw) -> br.Events:
        history = designs.FailureTruncated(self.capacity).simulate(key, model)
        return br.Events(history.times, count=self.n)


class FirstUnits(designs.Design):
    """`Complete(n)`, padded to `capacity` rows with rows that hold no unit."""

    n: Any = br.parameter(0.0)
    capacity: int = eqx.field(static=True, kw_only=True)

    def simulate(self, key: PRNGKeyArray, model: br.Distribution) -> br.Lifetimes:
        real = jnp.arange(float(self.capacity)) < self.n
        return br.Lifetimes(model.sample(key, (self.capacity,)), counts=real.astype(float))
