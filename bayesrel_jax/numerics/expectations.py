"""The few things that can be asked of the distribution of a quantity g.

A loss states its Bayes estimate in these terms, and each kind of posterior answers them.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.numerics.checks import Checked, Real, parameter


class Quantity(NamedTuple):
    """Values of g, and their logarithms where those were computed directly."""

    value: Float[Array, "..."]
    log: Float[Array, "..."] | None

    def extremes(self, among: Array | bool) -> tuple[Array, Array]:
        """The least and greatest of the values `among` those given, NaN apart."""
        counted = among & ~jnp.isnan(self.value)
        least = jnp.min(jnp.where(counted, self.value, jnp.inf))
        return least, jnp.max(jnp.where(counted, self.value, -jnp.inf))


Scale = Literal["value", "log", "odds"]
"""g itself, ln g, or g / (1 - g). Naming the scale lets a posterior form it without rounding."""


class Mean(Checked):
    """E function(g), with g taken on `scale`. The function acts elementwise."""

    function: Callable[[Array], Array] | None = None
    scale: Scale = eqx.field(default="value", static=True, kw_only=True)


class LogMeanExp(Checked):
    """ln E exp(rate g), with g taken on `scale`. Accurate for huge and for tiny exponents."""

    rate: Real = parameter()
    scale: Scale = eqx.field(default="value", static=True, kw_only=True)


class Quantile(Checked):
    """The least value that g stays at or below with the given probability."""

    probability: Real = parameter(0.0, 1.0)


class Probability(Checked):
    """P(g <= bound)."""

    bound: Real = parameter()


class Variance(Checked):
    """E (g - E g)²."""


Expectation = Mean | LogMeanExp | Quantile | Probability | Variance
