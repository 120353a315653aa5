"""The maximum likelihood estimator, with its confidence intervals."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit, mle
from bayesrel_jax.inference.posterior import Interval
from bayesrel_jax.inference.targets import Curve, Target, evaluate
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.models.power_law import PowerLaw
from bayesrel_jax.numerics.checks import as_real, parameter_fields
from bayesrel_jax.numerics.overrides import has_log_twin
from bayesrel_jax.numerics.special import log_gamma_quantile
from bayesrel_jax.numerics.status import Estimate


class MaximumLikelihood(Estimator):
    """Each target at the maximum likelihood fit.

    Its intervals are Wald's, by the delta method: on the log scale for what must be positive, and
    on the scale of ln(-ln R) for a reliability. For the β of one power law system with θ unknown,
    the interval is the exact one.

    Args:
        family: The model's class. By default it is that of the study's truth.
        **known: Parameters to hold fixed, as in `mle`. Nothing else is taken from the truth, so a
            location stays at 0 unless it is given here.
    """

    family: type[Model] | None = eqx.field(static=True)
    known: dict[str, Any]

    def __init__(self, family: type[Model] | None = None, **known: Any) -> None:
        if family is not None:
            if not (isinstance(family, type) and issubclass(family, Model)):
                raise TypeError(
                    f"MaximumLikelihood takes a class such as br.Weibull, got {family!r:.80}"
                )
            given = {name: x for name, x in known.items() if name not in family._mle_options}
            family._known(given)
            known |= {name: as_real(value) for name, value in given.items()}
        self.family, self.known = family, known

    def _bound(self, truth: Any) -> "MaximumLikelihood":
        if self.family is not None:
            return self
        if not isinstance(truth, Model | BayesianModel):
            raise TypeError(
                "MaximumLikelihood cannot take its family from this truth; "
                "name one, as in MaximumLikelihood(br.Weibull)"
            )
        family = truth.family if isinstance(truth, BayesianModel) else type(truth)
        return MaximumLikelihood(family, **self.known)

    def fit(self, data: Any) -> tuple[MaximumLikelihoodFit, Any]:
        if self.family is None:
            raise TypeError("outside a study, name the family, as in MaximumLikelihood(br.Weibull)")
        return mle(self.family, data, **self.known), data

    def estimate(self, fit: tuple[MaximumLikelihoodFit, Any], target: Target) -> Estimate:
        return Estimate.of(evaluate(target, fit[0].model).value, status=fit[0].status)

    def interval(
        self, fit: tuple[MaximumLikelihoodFit, Any], target: Target, level: float
    ) -> Interval:
        fitted, data = fit
        if self.family is PowerLaw and not self.known and isinstance(target, str):
            statistics = PowerLaw._summarise(data, {})
            if target == "beta" and statistics.single:
                return _exact_beta(fitted, statistics, level)
        return _wald(fitted, target, level)


def _exact_beta(fit: MaximumLikelihoodFit, data: PowerLawStatistics, level: float) -> Interval:
    """From β Σ ln(T/t_i) ~ Gamma(free). A failure that ends the test is not free."""
    free = jnp.asarray(data.failures - float(data.failure_truncated), float)
    tail = (1 - jnp.asarray(level, float)) / 2
    below = jnp.stack([tail, 1 - tail])
    ends = jnp.exp(log_gamma_quantile(free, below, below[::-1])) / data.log_ratio_sum
    return Interval(*jnp.where(fit.ok, ends, jnp.nan))


def _wald(fit: MaximumLikelihoodFit, target: Target, level: float) -> Interval:
    free = [name for name in parameter_fields(fit.model) if name in fit.standard_errors]
    value = jnp.where(fit.ok, evaluate(target, fit.model).value, jnp.nan)
    if not free:
        return Interval(value, value)
    forward, back = _scale(target, fit.model)

    def transformed(*values: Array) -> Array:
        return forward(
            eqx.tree_at(lambda m: [getattr(m, name) for name in free], fit.model, values)
        )

    estimates = [jnp.asarray(getattr(fit.model, name), float) for name in free]
    centre = transformed(*estimates)
    slopes = jax.jacfwd(transformed, tuple(range(len(free))))(*estimates)
    gradient = jnp.concatenate([slope.reshape(*centre.shape, -1) for slope in slopes], -1)
    variance = jnp.einsum(
        "...i,ij,...j->...", gradient, fit.covariance, gradient, precision="highest"
    )
    reach = ndtri((1 + jnp.asarray(level, float)) / 2) * jnp.sqrt(variance)
    # At the very edge of its range, such as R(0) = 1, a target does not depend on the parameters.
    ends = [jnp.where(jnp.isinf(centre), value, back(centre + side * reach)) for side in (-1, 1)]
    return Interval(jnp.minimum(*ends), jnp.maximum(*ends))


def _scale(target: Target, model: Any) -> tuple[Any, Any]:
    """A function of the model that is the target on an unbounded scale, and the way back."""
    name = target.name if isinstance(target, Curve) else target
    fields = parameter_fields(model)
    low, high = -math.inf, math.inf
    if isinstance(name, str):
        if name == "reliability" and has_log_twin(model, name):
            return lambda m: jnp.log(-evaluate(target, m).log), lambda x: jnp.exp(-jnp.exp(x))  # type: ignore[operator]
        if name in fields:
            low, high = fields[name].metadata["domain"]
        elif has_log_twin(model, name):
            return lambda m: evaluate(target, m).log, jnp.exp
        elif name in ("quantile", "mean", "median"):
            low = 0.0

    def value(m: Any) -> Array:
        return evaluate(target, m).value

    if low == -math.inf:
        return value, lambda x: x
    if high == math.inf:
        return lambda m: jnp.log(value(m) - low), lambda x: low + jnp.exp(x)
    return (
        lambda m: jnp.log((value(m) - low) / (high - value(m))),
        lambda x: low + (high - low) * jax.nn.sigmoid(x),
    )
