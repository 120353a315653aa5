"""The expectations that a competing-risks posterior has in closed form, and when they exist."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.models.competing_risks import CompetingRisksModel
from bayesrel_jax.numerics.expectations import (
    Expectation,
    LogMeanExp,
    Mean,
    Probability,
    Quantile,
    Variance,
)
from bayesrel_jax.numerics.gamma_mixture import GammaMixture
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless

Formula = Callable[[GammaMixture, CompetingRisksModel, Any, Any], Estimate]
# A result is refused if rounding may have moved it by this fraction.
_WORST_ROUNDING = 1e-2


def formula(model: CompetingRisksModel, target: Target, expectation: Expectation) -> Formula | None:
    """The closed form for this question, if it has one. The choice depends on no number."""
    if isinstance(expectation, Mean) and expectation.function is not None:
        return None
    asked = (type(expectation), getattr(expectation, "scale", "value"))
    if isinstance(target, Curve):
        return _CURVES.get(target.name, {}).get(asked)
    if not (isinstance(target, str) and target == model._parameter):
        return None
    if asked == (LogMeanExp, "value"):
        return _weights_generating if model._parameter == "weights" else scales_generating
    return _outside if asked[1] == "odds" else _PARAMETER.get(asked)


def rounded(mixture: GammaMixture, value: Array, size: Array, exists: ArrayLike = True) -> Estimate:
    """`value`, whose error is the mixture's relative rounding times `size`."""
    status = first_failure(
        unless(exists, Status.DOES_NOT_EXIST),
        unless(mixture.rounding < _WORST_ROUNDING, Status.INACCURATE),
    )
    return Estimate.of(value, mixture.rounding * jnp.abs(size), status)


def exponentiated(mixture: GammaMixture, value: Array, exists: ArrayLike = True) -> Estimate:
    """A positive `value` that came from its logarithm, and so shares that number's rounding."""
    logs = jnp.log(jnp.where(value > 0, value, 1.0))
    own = 32 * jnp.finfo(logs.dtype).eps * jnp.abs(logs)
    return rounded(mixture, value, value * (1 + own / mixture.rounding), exists)


def usable_powers(mixture: GammaMixture, powers: Array, order: int = 1) -> tuple[Array, Array]:
    """Where E λ^(order × powers) exists, and `powers` with harmless ones where it does not."""
    exists = mixture.shape + order * powers > 0
    return exists, jnp.where(exists, powers, 1.0)


def covariance(mixture: GammaMixture, powers: Array) -> Estimate:
    """The covariance matrix of the λ_j^p_j. Off the diagonal it exists if both means do."""
    (has_mean, p), (has_variance, own) = (usable_powers(mixture, powers, k) for k in (1, 2))
    mean, relative = mixture.moment(p), mixture.relative_covariance(p, own)
    exists = has_mean[:, None] & has_mean[None]
    exists &= has_variance[:, None] | ~jnp.eye(len(p), dtype=bool)
    # Rounding in each term's mean counts for more the smaller the spread is.
    spread = jnp.sqrt(jnp.diag(relative))
    digits = 1 + jnp.abs(jnp.log(mean))
    size = jnp.outer(spread, spread + digits) + jnp.outer(spread + digits, spread)
    scale = jnp.outer(mean, mean)
    return rounded(mixture, scale * relative, scale * size, exists)


def _mean(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    exists, powers = usable_powers(mixture, model._powers())
    return exponentiated(mixture, mixture.moment(powers), exists)


def _mean_log(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    value = model._powers() * mixture.mean_log()
    return rounded(mixture, value, 1 + jnp.abs(value))


def _log_moment(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    exists, powers = usable_powers(mixture, asked.rate * model._powers())
    value = mixture.log_moment(powers)
    return rounded(mixture, value, jnp.abs(asked.rate) + jnp.abs(value), exists)


def _variance(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    whole = covariance(mixture, model._powers())
    return Estimate(jnp.diag(whole.value), jnp.diag(whole.error), jnp.diag(whole.status))


def _quantile(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    powers = model._powers()
    return exponentiated(mixture, jnp.exp(powers * mixture.quantile(asked.probability, powers < 0)))


def _probability(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    powers = model._powers()
    bound = asked.bound
    outside = (bound <= 0) | (bound == jnp.inf)
    value = mixture.tail(powers < 0)(jnp.log(jnp.where(outside, 1.0, bound)) / powers)
    value = jnp.where(outside, jnp.where(bound > 0, 1.0, 0.0), jnp.minimum(value, 1.0))
    return rounded(mixture, value, value * (1 + jnp.max(mixture.shape)))


def _outside(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    """Odds of something that takes every positive value."""
    return Estimate.of(jnp.zeros_like(mixture.shape), status=int(Status.OUTSIDE_DOMAIN))


def _log_laplace(mixture: GammaMixture, u: Array) -> Estimate:
    exists = ~jnp.any(u <= -1, axis=-1)
    value = mixture.each(mixture.log_laplace, jnp.where(exists[..., None], u, 0.0))
    return rounded(mixture, value, value, exists)


def _weights_generating(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    return _log_laplace(mixture, jnp.diag(-asked.rate * jnp.exp(-mixture.log_rate)))


def scales_generating(mixture: GammaMixture, model: Any, target: Any, asked: Any) -> Estimate:
    """ln E exp(rate θ). It diverges for a positive rate, and else rests on a tail beyond draws."""
    falling = asked.rate < 0
    value, error = mixture.log_laplace_of_power(
        model._powers(), jnp.where(falling, -asked.rate, 1.0)
    )
    error += mixture.rounding
    status = first_failure(
        unless(asked.rate <= 0, Status.DOES_NOT_EXIST),
        unless(~falling | (error <= _WORST_ROUNDING * jnp.abs(value)), Status.INACCURATE),
    )
    return Estimate.of(jnp.where(falling, value, 0.0), jnp.where(falling, error, 0.0), status)


def _log_loads(mixture: GammaMixture, model: Any, curve: Curve) -> Array:
    """ln u_j, for the u_j that make the hazard, or -ln R, equal to Σ_j u_j rate_j λ_j."""
    unit, t = model._unit(), jnp.asarray(curve.at)
    logs = unit.log_cause_hazards(t) if curve.name == "hazard" else unit._log_exposures(t)
    return logs - jnp.broadcast_to(mixture.log_rate, logs.shape)


def _on_curve(name: str, sign: int = 1) -> Formula:
    def answer(mixture: GammaMixture, model: Any, curve: Curve, asked: Any) -> Estimate:
        value = mixture.each(getattr(mixture, name), jnp.exp(_log_loads(mixture, model, curve)))
        # The logarithms of time and rate are rounded before their difference is taken.
        size = value * (1 + jnp.max(jnp.abs(mixture.log_rate)))
        return rounded(mixture, sign * value, size)

    return answer


def _generating(sign: int) -> Formula:
    def answer(mixture: GammaMixture, model: Any, curve: Curve, asked: Any) -> Estimate:
        return _log_laplace(mixture, sign * asked.rate * jnp.exp(_log_loads(mixture, model, curve)))

    return answer


def _reliability(mixture: GammaMixture, model: Any, curve: Curve, asked: Any) -> Estimate:
    log_loads = _log_loads(mixture, model, curve)
    value = jnp.minimum(mixture.each(mixture.laplace, log_loads), 1.0)
    return exponentiated(mixture, value)


_PARAMETER: dict[tuple[type, str], Formula] = {
    (Mean, "value"): _mean,
    (Mean, "log"): _mean_log,
    (LogMeanExp, "log"): _log_moment,
    (Variance, "value"): _variance,
    (Quantile, "value"): _quantile,
    (Probability, "value"): _probability,
}
_CURVES: dict[str, dict[tuple[type, str], Formula]] = {
    "reliability": {
        (Mean, "value"): _reliability,
        (Mean, "log"): _on_curve("sum_mean", -1),
        (LogMeanExp, "log"): _generating(1),
        (Variance, "value"): _on_curve("laplace_variance"),
    },
    "hazard": {
        (Mean, "value"): _on_curve("sum_mean"),
        (LogMeanExp, "value"): _generating(-1),
        (Variance, "value"): _on_curve("sum_variance"),
    },
}
