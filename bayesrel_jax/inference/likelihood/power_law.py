"""Maximum likelihood for the power law process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit, mle_for
from bayesrel_jax.models.power_law import PowerLaw, PowerLawInLogs, adjusted
from bayesrel_jax.numerics.checks import all_hold
from bayesrel_jax.numerics.newton import Terrain, maximise
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.status import Status, first_failure, unless

# Enough for float64 from the start below, for any θ and up to a billion failures.
_HALLEY_STEPS = 4
_MAX_STEPS = 100
# A search that has moved this far in ln β is running away.
_RUNAWAY = 30.0
# The likelihood of grouped counts need not be concave, so its search starts from the best of these.
_LOG_BETA_GRID = np.linspace(-8.0, 16.0, 97)


class _Shape(NamedTuple):
    """An estimate of β, and the variance of its logarithm."""

    beta: Float[Array, ""]
    variance: Float[Array, ""]
    status: Int[Array, ""]


@mle_for(PowerLaw)
def power_law_mle(family: type, data: Any, known: dict[str, Array]) -> MaximumLikelihoodFit:
    """The fit to one system, a fleet or grouped counts, with β, θ, both or neither known."""
    return _fit(PowerLaw._summarise(data, known), known)


@program
def _fit(data: PowerLawStatistics, known: dict[str, Array]) -> MaximumLikelihoodFit:
    n = jnp.asarray(data.failures)
    if "beta" in known:
        beta, variance, status = known["beta"], jnp.zeros_like(n), unless(True, Status.OK)
    else:
        solve = _solve_single if data.single else _search
        beta, variance, status = solve(data, known.get("theta"))

    if "theta" in known:
        theta = known["theta"]
        model = PowerLawInLogs(beta, jnp.log(theta))
        slope = scatter = jnp.zeros_like(n)
    else:
        # The log of the fitted total count has variance 1/n, and is orthogonal to β.
        model, tangent = jax.jvp(lambda b: adjusted(b, data), (beta,), (beta,))
        theta, slope, scatter = model.theta, tangent.log_theta, 1 / (n * beta**2)
    log_covariance = jnp.array(
        [[variance, slope * variance], [slope * variance, slope**2 * variance + scatter]]
    )

    status = first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(all_hold(PowerLaw._domain_conditions(known)), Status.INVALID_PARAMETER),
        unless((n > 0) | (len(known) == 2), Status.NO_FINITE_MLE),
        status,
        unless((theta > 0) & (theta < jnp.inf), Status.NOT_FINITE),
    )

    def blank(value: Array) -> Array:
        return jnp.where(status == 0, value, jnp.nan)

    values = {"beta": blank(beta), "theta": blank(theta)}
    free = {name: i for i, name in enumerate(values) if name not in known}
    scales, kept = jnp.stack(list(values.values())), np.array(list(free.values()), int)
    return MaximumLikelihoodFit(
        model=PowerLaw(**(values | known)),
        log_likelihood=blank(model.log_likelihood(data)),
        standard_errors={k: values[k] * jnp.sqrt(log_covariance[i, i]) for k, i in free.items()},
        covariance=(jnp.outer(scales, scales) * log_covariance)[np.ix_(kept, kept)],
        status=status,
    )


def _solve_single(data: PowerLawStatistics, theta: Array | None) -> _Shape:
    """β for one system: n / Σ ln(T/t_i), or with θ known, the one root of the score."""
    n = data.failures
    if theta is None:
        return _Shape(
            n / data.log_ratio_sum, 1 / n, unless(data.log_ratio_sum > 0, Status.NO_FINITE_MLE)
        )
    # The score n/β + total - span exp(β span) falls as β rises. At its root, β span is close to
    # 0.9 ln(1 + n), unless the first two terms cancel sooner.
    span = data.log_end - jnp.log(theta)
    # NumPy may have taken one logarithm and XLA the other. Where T is θ, the span must still be 0.
    is_rounding = jnp.abs(span) <= 2 * jnp.finfo(span.dtype).eps * jnp.abs(data.log_end)
    span -= jax.lax.stop_gradient(jnp.where(is_rounding, span, 0.0))
    total = n * span - data.log_ratio_sum
    rate = jnp.maximum(-total / n, span / (0.9 * jnp.log1p(n)))
    beta = 1 / rate
    for _ in range(_HALLEY_STEPS):
        x = beta * span
        growth = x * jnp.exp(x) / n
        value, first, second = growth - 1 - beta * total / n, x * growth + 1, x * x * growth - 2
        step = value * first / (first**2 - value * second / 2)
        beta *= 1 - step
    # Halley's method cubes the error, so a last step this small leaves only rounding.
    converged = jnp.abs(step) < jnp.finfo(step.dtype).eps ** (1 / 3)
    status = first_failure(
        unless(rate > 0, Status.NO_FINITE_MLE), unless(converged, Status.NOT_CONVERGED)
    )
    x = beta * span
    return _Shape(beta, 1 / (n + x * x * jnp.exp(x)), status)


def _objective(log_beta: Array, inputs: tuple[PowerLawStatistics, Array | None]) -> Array:
    """The log-likelihood, at the best θ unless that is known."""
    (data, theta), beta = inputs, jnp.exp(log_beta[0])
    if theta is not None:
        return PowerLaw(beta, theta).log_likelihood(data)
    a, b = data.log_profile(beta)
    return a - data.failures * b


def _search(data: PowerLawStatistics, theta: Array | None) -> _Shape:
    """β for a fleet or grouped counts."""
    fixed = jax.lax.stop_gradient((data, theta))
    if data.grouped:
        grid = jnp.asarray(_LOG_BETA_GRID, float)[:, None]
        start = grid[jnp.argmax(jax.lax.map(lambda u: _objective(u, fixed), grid))]
    else:
        start = jnp.log(_solve_single(*fixed).beta)[None]
    terrain = Terrain((True,), data.failures, _MAX_STEPS, box=(start - _RUNAWAY, start + _RUNAWAY))
    peak = maximise(_objective, (data, theta), start, terrain)
    unfinished = ~peak.level & ~peak.escaped & (peak.value > -jnp.inf)
    status = first_failure(
        unless(~unfinished, Status.NOT_CONVERGED), unless(peak.verified, Status.NO_FINITE_MLE)
    )
    return _Shape(jnp.exp(peak.at[0]), peak.root[0, 0] ** 2, status)
