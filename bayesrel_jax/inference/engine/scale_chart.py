"""The chart on which a Jeffreys scale integrates out exactly.

In a Weibull life test and in the power law process, the data's total cumulative hazard G enters the
likelihood as G^r exp(-G), for r failures. Under a Jeffreys scale, G is Gamma(r) whatever the shape
is. So the shape has a posterior of its own, and it and ln(G / r) are independent coordinates for
everything else. They stay in range at small shapes, where the scale itself overflows.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.inference.engine.chart import Chart, Range, log_prior
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.numerics.arrays import namespace


class ScaleChart(Chart):
    """The shape's coordinate, and ln(G / r) as well if `names` has the scale too.

    Attributes:
        summary: The data's statistics, with `failures` and `informative`. The family's
            `_given_total_hazard` and `_log_profile` read them.
    """

    model: BayesianModel
    summary: Any
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _span(self) -> Range:
        return Range(*self.model.priors[self.names[0]].support).within(0.0, math.inf)

    def marginal(self) -> "ScaleChart":
        """The chart of the shape alone."""
        return dataclasses.replace(self, names=self.names[:1])

    def parameter(self, name: str, *u: Array) -> Array | None:
        return self._span.point(u[0]).value if name == self.names[0] else None

    def model_at(self, *u: Array) -> Model:
        log_total = jnp.log(self.summary.failures) + sum(u[1:])
        shape, family = self._span.point(u[0]).value, self.model.family
        return family._given_total_hazard(self.summary, self.model.known, shape, log_total)  # type: ignore[attr-defined]

    def log_prior(self, *u: Array) -> Float[Array, ""]:
        point = self._span.point(u[0])
        # d(scale) / scale = d(ln G) / shape.
        return log_prior(self.model.priors[self.names[0]], self._span, point) - jnp.log(point.value)

    def log_likelihood(self, *u: Array) -> Float[Array, ""]:
        """With the scale integrated out. `log_density_of_total` completes the joint density."""
        profile = self.model.family._log_profile(self.summary, self._span.point(u[0]).value)  # type: ignore[attr-defined]
        return profile + jax.lax.lgamma(jnp.maximum(self.summary.failures, 1.0))

    def log_density_of_total(self, u: Any) -> Any:
        """That of ln(G / r), up to a constant."""
        xp = namespace(u, self.summary.failures)
        return xp.asarray(self.summary.failures) * (u - xp.expm1(u))

    def breakpoints(self, *outer: Array) -> Float[Array, " points"]:
        points = jnp.asarray(self.model.priors[self.names[0]].breakpoints, float)
        return self._span.coordinate(points)

    def breakpoint_count(self, axis: int) -> int:
        return super().breakpoint_count(axis) if axis == 0 else 0
