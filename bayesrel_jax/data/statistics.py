"""What the power law's likelihood needs of a failure history."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from bayesrel_jax.numerics.arrays import namespace


def log_ratio(larger: Any, smaller: Any) -> Float[Array, "..."]:
    """ln(larger / smaller), to full relative accuracy; inf where `smaller` is 0."""
    xp = namespace((larger, smaller))
    positive = smaller > 0
    larger, smaller = xp.where(positive, larger, 1.0), xp.where(positive, smaller, 1.0)
    with np.errstate(over="ignore"):
        fits = (larger - smaller) / smaller < np.inf
    near = xp.log1p(xp.where(fits, larger - smaller, 0.0) / smaller)
    return xp.where(positive, xp.where(fits, near, xp.log(larger) - xp.log(smaller)), np.inf)


def log_share(beta: ArrayLike, width: ArrayLike) -> Float[Array, "..."]:
    """ln(1 - (s/t)^β) from `width` = ln(t/s): the log share of E N(t) that falls in (s, t]."""
    bounded = jnp.asarray(width) < jnp.inf
    width = jnp.where(bounded, width, 1.0)
    exponent = beta * width
    # Below this the share equals the exponent to rounding, and the product may have underflowed.
    small = exponent < jnp.finfo(exponent.dtype).eps
    share = jnp.log(-jnp.expm1(-jnp.where(small, 1.0, exponent)))
    return jnp.where(bounded, jnp.where(small, jnp.log(beta) + jnp.log(width), share), 0.0)


class PowerLawStatistics(eqx.Module):
    """Sufficient statistics of one system, a fleet or grouped counts. T is the latest end.

    Attributes:
        failures: n.
        log_end: ln T.
        log_ratio_sum: Σ ln(T/t_i). A grouped failure counts at the end of its interval.
        failure_truncated: Whether this is one system, observed up to its last failure.
        valid: False if the data were built from bad values under a trace.
        end_ratios: ln(T/end) of each system or interval; None for one system.
        widths: ln(end/start) of each system or interval, inf where it starts at 0; None for
            systems that were all observed from new.
        counts: The failures in each interval; None unless grouped.
    """

    failures: Float[Array, ""]
    log_end: Float[Array, ""]
    log_ratio_sum: Float[Array, ""]
    failure_truncated: bool = eqx.field(static=True)
    valid: Bool[ArrayLike, ""] = np.True_
    end_ratios: Float[Array, " k"] | None = None
    widths: Float[Array, " k"] | None = None
    counts: Float[Array, " k"] | None = None

    @property
    def single(self) -> bool:
        """Whether these are the exact failure times of one system, which have closed forms."""
        return self.end_ratios is None

    @property
    def grouped(self) -> bool:
        """Whether the failure times are known only by interval."""
        return self.counts is not None

    @property
    def informative(self) -> Any:
        """Whether there is a failure."""
        return namespace(self).asarray(self.failures) > 0

    def _statistics(self) -> "PowerLawStatistics":
        return self

    def log_profile(self, beta: ArrayLike) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """(a, b) such that ln L = a + n x - exp(x + b), where x = β (ln T - ln θ)."""
        beta, n = jnp.asarray(beta, float), self.failures
        a = -beta * self.log_ratio_sum
        if not self.grouped:
            a += n * jnp.log(beta) + (self.log_ratio_sum - n * self.log_end)
        if self.end_ratios is None:
            return a, jnp.zeros_like(a)
        observed = self.end_ratios < np.inf
        exposures = -beta * jnp.where(observed, self.end_ratios, 0.0)
        if self.widths is not None:
            shares = log_share(beta, self.widths)
            exposures += shares
            if self.counts is not None:
                a += jnp.sum(self.counts * shares - jax.lax.lgamma(jnp.asarray(self.counts) + 1))
        return a, jax.nn.logsumexp(jnp.where(observed, exposures, -jnp.inf))
