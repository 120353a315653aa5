"""The Weibull with an unknown shape, under a Jeffreys scale that integrates out exactly.

With r failures, the total cumulative hazard G is Gamma(r) whatever the shape is. So the shape has a
posterior of its own, and (shape, G) are independent coordinates for everything else. They stay in
range at small shapes, where the scale itself overflows.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.coordinates import Chart, Range, log_prior
from bayesrel_jax.inference.marginalised import MarginalisedPosterior, marginalised
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.weibull import Exposure, WeibullInLogs, exposure
from bayesrel_jax.numerics.status import Status, unless


class _ScaleFreeChart(Chart):
    """The shape's coordinate and, if `joint`, ln(G / r). Otherwise G is integrated out."""

    model: BayesianModel
    summary: Exposure
    joint: bool = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return 1 + self.joint

    @property
    def _span(self) -> Range:
        return Range(*self.model.priors["shape"].support).within(0.0, math.inf)

    def model_at(self, *u: Array) -> WeibullInLogs:
        shape, data = self._span.point(u[0]).value, self.summary
        level = jnp.log(data.failures) + sum(u[1:]) - data.log_total(shape)
        return WeibullInLogs(
            shape, self.model.known["location"], reference=data.reference, level=level
        )

    def log_density(self, *u: Array) -> Float[Array, ""]:
        point, data, r = self._span.point(u[0]), self.summary, self.summary.failures
        shape, log_total = point.value, data.log_total(point.value)
        # d(scale) / scale = d(ln G) / shape, which takes one power of the shape.
        total = log_prior(self.model.priors["shape"], self._span, point) + (r - 1) * jnp.log(shape)
        total += (shape - 1) * data.log_failures - r * log_total
        if self.joint:
            total += r * (u[1] - jnp.expm1(u[1]))  # up to a constant
        else:
            total += jax.lax.lgamma(jnp.maximum(r, 1.0)) - r * jnp.log(data.reference)
        return jnp.where(data.possible & (log_total > -jnp.inf), total, -jnp.inf)

    def breakpoints(self, *outer: Array) -> Float[Array, " points"]:
        if outer:
            return jnp.zeros(0)
        points = jnp.asarray(self.model.priors["shape"].breakpoints, float)
        return self._with_rival_peak(self._span.coordinate(points))

    def log_likelihood(self, *u: Array) -> Float[Array, ""]:
        return self.model_at(*u).log_likelihood(self.summary)


def scale_free_posterior(model: BayesianModel, data: Lifetimes) -> MarginalisedPosterior:
    """The posterior, for a known location and data without intervals."""
    summary = exposure(data, model.known["location"])
    marginal, joint = (_ScaleFreeChart(model, summary, both) for both in (False, True))
    proper = unless(_may_be_proper(summary), Status.IMPROPER_POSTERIOR)
    return marginalised("shape", marginal, joint, model, data, proper)


@jax.jit
def _may_be_proper(summary: Exposure) -> Array:
    return ~summary.possible | (summary.failures > 0) & (summary.log_total(1.0) > -jnp.inf)
