"""Tables for the power law's β, from failure-truncated histories."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.designs.process import FailureTruncated
from bayesrel_jax.inference.engine.chart import is_smooth
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.inference.tuned.registry import Tuned, tuned_for
from bayesrel_jax.inference.tuned.surface import with_surface
from bayesrel_jax.inference.tuned.table import Reduction, Table
from bayesrel_jax.inference.tuned.tabulation import Plan, tabulate
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.power_law import PowerLaw
from bayesrel_jax.numerics import vector_log
from bayesrel_jax.numerics.checks import Real, as_real
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.priors import Jeffreys

# With this many failures the likelihood is nearly normal, and less work will do.
_MANY = 20


class _KnownTheta(Reduction):
    """With x = ln(T/θ), the two numbers are ln β and z = β x at the likelihood's peak.

    As a function of β over its value there, the likelihood depends on z alone, and z varies little.
    """

    model: BayesianModel
    n: Real
    steps: int = eqx.field(static=True)

    def summarise(self, data: Any) -> Any:
        statistics, n = PowerLaw._summarise(data, self.model.known), self.n
        x, total = statistics.log_end - jnp.log(self.model.known["theta"]), statistics.log_ratio_sum
        # Both x and the sum estimate 1/β. Start from their best blend, and solve by scoring.
        typical = jnp.maximum(jnp.log(n), 1.0)
        beta = n * (1 + typical**2) / (total + n * typical * jnp.abs(x))
        for _ in range(self.steps):
            z = beta * x
            expected = jnp.exp(z)
            step = (n + n * z - beta * total - z * expected) / (n + z * z * expected)
            beta *= 1 + jnp.clip(step, -0.5, 1 / typical)
        # The next step is about `typical` times the square of this one.
        settled = 40 * typical * step**2 < tolerance()
        valid = statistics.valid & (statistics.failures == n) & settled
        return statistics, (vector_log.log(beta), beta * x), valid

    def summary_at(self, point: Array) -> PowerLawStatistics:
        inverse, z = jnp.exp(-point[0]), point[1]
        log_end = jnp.log(self.model.known["theta"]) + z * inverse
        total = (self.n + self.n * z - z * jnp.exp(z)) * inverse
        return PowerLawStatistics(jnp.asarray(self.n, float), log_end, total, True)


class _JeffreysTheta(Reduction):
    """With θ integrated out, only S is left. The θ in `model` is a stand-in that nothing reads."""

    model: BayesianModel
    n: Real

    def summarise(self, data: Any) -> Any:
        statistics = PowerLaw._summarise(data, {})
        point = jnp.log(self.n / statistics.log_ratio_sum), jnp.zeros(())
        return statistics, point, statistics.valid & (statistics.failures == self.n)

    def summary_at(self, point: Array) -> PowerLawStatistics:
        n = jnp.asarray(self.n, float)
        return PowerLawStatistics(n, jnp.zeros(()), n * jnp.exp(-point[0]), True)

    def log_likelihood(self, summary: PowerLawStatistics, log_value: Array) -> Array:
        return summary.log_profile(jnp.exp(log_value))[0] - log_value


@tuned_for(PowerLaw)
def tuned_power_law(
    model: BayesianModel, truth: Any, design: Any, targets: tuple[Target, ...], loss: Loss
) -> Tuned | None:
    """A table for failure-truncated data, if θ is known or, for β alone, has a Jeffreys prior."""
    if model.family is not PowerLaw or "beta" not in model.priors:
        return None
    scale_free = type(model.priors.get("theta")) is Jeffreys
    if type(design) is not FailureTruncated:
        return None
    n, plain = design.n, all(isinstance(target, str) and target == "beta" for target in targets)
    reduction: Reduction
    if "theta" in model.known:
        reduction = _KnownTheta(model, as_real(n), steps=4 if n >= _MANY else 10)
        information = n * (1 + math.log(n) ** 2)
        rows = 8 if n >= 2 * _MANY else 32
    elif scale_free and plain and n > 1:
        alone = PowerLaw.with_priors(beta=model.priors["beta"], theta=1.0)
        reduction, information, rows = _JeffreysTheta(alone, as_real(n)), n - 1, 1
    else:
        return None
    # A fixed truth spreads ln β over about 20 deviations, and a drawn one over about 7 more units.
    deviations = 20 + (7 * math.sqrt(information) if isinstance(truth, BayesianModel) else 0)
    easy = plain and n >= _MANY
    patched = easy and (is_smooth(model.priors["beta"]) or n >= 2 * _MANY)
    # A kernel prior's modes bend the estimate, so that its patches must be smaller.
    each = 3 if n < _MANY else 2 if patched and not is_smooth(model.priors["beta"]) else 1
    columns = min(8 * math.ceil(deviations * each / 8), 2048)
    # By trial, the rules are most accurate near this power: the likelihood is gamma in (T/θ)^β.
    power = max(math.log(n) - 0.9, 0.3) if rows > 1 else 1.0
    # Beyond these limits on z, the sum of ln(T/t_i) would be negative.
    limits = (-1.36, math.log(n) + 0.82)
    plan = Plan((columns, rows), 10 if easy else 16, power, limits, patched)
    table = tabulate(reduction, plan, truth, design, targets, loss, model)
    smooth = (
        plain
        and n >= 2 * _MANY
        and len(targets) == 1
        and is_smooth(model.priors["beta"])
        and "theta" in model.known
    )
    if smooth and isinstance(table, Table) and type(truth) is PowerLaw:
        return with_surface(table, truth, n)
    return table
