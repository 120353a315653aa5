"""The power law process under a Jeffreys prior on θ, which integrates out exactly.

With ln L = a + n x - exp(x + b), the expected number of failures G = exp(x + b) is Gamma(n)
whatever β is. So β has a posterior of its own, and (β, G) are independent coordinates for
everything else. They stay in range at small β, where θ itself underflows.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.inference.coordinates import Chart, Range, log_prior
from bayesrel_jax.inference.marginalised import marginalised
from bayesrel_jax.inference.posterior import Posterior, posterior_for
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.power_law import PowerLaw, PowerLawInLogs
from bayesrel_jax.numerics.status import Status, unless
from bayesrel_jax.priors import Jeffreys, Prior


class _ScaleFreeChart(Chart):
    """β's coordinate and, if `joint`, ln(G / n). Otherwise G is integrated out."""

    prior: Prior
    statistics: PowerLawStatistics
    joint: bool = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return 1 + self.joint

    @property
    def _span(self) -> Range:
        return Range(*self.prior.support).within(0.0, float("inf"))

    def model_at(self, *u: Array) -> PowerLawInLogs:
        beta = self._span.point(u[0]).value
        x = jnp.log(self.statistics.failures) + sum(u[1:]) - self.statistics.log_profile(beta)[1]
        return PowerLawInLogs(beta, self.statistics.log_end - x / beta)

    def log_density(self, *u: Array) -> Float[Array, ""]:
        point, n = self._span.point(u[0]), self.statistics.failures
        a, b = self.statistics.log_profile(point.value)
        # dθ/θ = dx/β
        of_beta = log_prior(self.prior, self._span, point) + a - n * b - jnp.log(point.value)
        if self.joint:
            return of_beta + n * (u[1] - jnp.expm1(u[1]))  # up to a constant
        return of_beta + jax.lax.lgamma(jnp.maximum(n, 1.0))

    def breakpoints(self, *outer: Array) -> Float[Array, " points"]:
        if outer:
            return jnp.zeros(0)
        return self._with_rival_peak(self._span.coordinate(jnp.asarray(self.prior.breakpoints)))

    def log_likelihood(self, *u: Array) -> Float[Array, ""]:
        return self.model_at(*u).log_likelihood(self.statistics)


@posterior_for(PowerLaw)
def _scale_free_posterior(model: BayesianModel, data: Any, **options: Any) -> Posterior | None:
    if options or "beta" not in model.priors or type(model.priors.get("theta")) is not Jeffreys:
        return None
    if model.family is not PowerLaw:  # the chart's models would lack what a subclass has added
        return None
    statistics = PowerLaw._summarise(data, model.known)
    marginal, joint = (
        _ScaleFreeChart(model.priors["beta"], statistics, both) for both in (False, True)
    )
    proper = unless(statistics.failures > 0, Status.IMPROPER_POSTERIOR)
    return marginalised("beta", marginal, joint, model, statistics, proper)
