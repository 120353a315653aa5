"""Plain maximum likelihood for competing risks, guarded against the unbounded likelihood."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit, mle_for
from bayesrel_jax.inference.likelihood.summit import Summit, climb_from_each, summit
from bayesrel_jax.models.additive_hazard import AdditiveHazard, as_shapes
from bayesrel_jax.models.competing_risks import check_causes
from bayesrel_jax.models.poly_weibull import PolyWeibull, check_lengths
from bayesrel_jax.numerics.checks import all_hold, as_real, enforce, within
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.recursion import LOG_ZERO
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import stop_gradient

# The lowest and highest starting shapes, as multiples of the shape of the pooled failures.
_SPREADS = np.log([[0.8, 1.3], [0.5, 2.0], [0.8, 4.0], [0.25, 1.3], [0.7, 10.0]])
# Shapes stay within this factor of the pooled one, and ln H(last time) within this of its start.
_LOG_SHAPE_REACH, _LOG_HAZARD_REACH = math.log(1e3), 60.0
# A cause this much steeper than the pooled failures, resting on fewer of them than this, is a
# spike on the last one or two: the edge of the region where the likelihood is unbounded.
_LOG_STEEP, _FEWEST_FAILURES = math.log(20), 2.5


def read_starts(name: str, starts: Any, causes: int) -> Float[Array, "starts causes"]:
    """A caller's starting shapes, checked, with a row for each start."""
    starts = as_real(starts, name)
    if starts.ndim not in (1, 2) or starts.shape[-1] != causes:
        raise ValueError(f"{name} has shape {starts.shape}, but each start needs {causes} shapes")
    enforce([within(name, starts, 0.0)])
    return starts.reshape(-1, causes)


def distinct(log_beta: Array) -> Bool[Array, ""]:
    """Whether the shapes differ by more than a search can resolve."""
    gaps = jnp.abs(log_beta[:, None] - log_beta[None]) + jnp.eye(len(log_beta))
    return jnp.min(gaps) > float(jnp.finfo(gaps.dtype).eps) ** (1 / 3)


def _times(data: Lifetimes) -> Array:
    """One positive time a row: the end of an interval, and 1 where the row says nothing."""
    times = jnp.where(data.failed, data._latest, data.times)
    return jnp.where((times > 0) & (data.counts > 0), times, 1.0)


def typical_log_shape(data: Lifetimes) -> Float[Array, ""]:
    """ln of a rough Weibull shape for the pooled failures: their ln t deviates by 1.28 / shape."""
    logs, weights = jnp.log(_times(data)), jnp.where(data.failed, data.counts, 0.0)
    weights /= jnp.maximum(jnp.sum(weights), 1.0)
    variance = weights @ (logs - weights @ logs) ** 2
    return math.log(1.28) - jnp.log(jnp.where(variance > 1e-10, variance, 1.0)) / 2


@mle_for(PolyWeibull)
def poly_weibull_mle(
    family: type, data: Lifetimes, known: dict[str, Array], causes: Any = None, start: Any = None
) -> MaximumLikelihoodFit:
    """The highest regular local maximum that searches from several starts find.

    Args:
        family: `PolyWeibull`.
        data: The lifetimes. Unless they or `known` tell the causes apart, shapes come out rising.
        known: `beta` or `theta`, to hold fixed.
        causes: How many. By default, what the other arguments imply, or else two.
        start: Further shapes to start from: one vector, or a row for each start.
    """
    if causes is not None and not (isinstance(causes, int | np.integer) and causes > 0):
        raise ValueError(
            f"causes is {causes!r:.80}, but it must be a positive whole number; "
            "the causes of single failures go in Lifetimes(causes=...)"
        )
    if len(known) == 2:
        raise ValueError("PolyWeibull: beta and theta are both held, so nothing is left to fit")
    implied = [len(value) for value in known.values()]
    implied += [data.causes.shape[-1]] if data.causes is not None else []
    implied += np.shape(start)[-1:] if start is not None else []
    causes = int(causes or [*implied, 2][0])
    check_lengths(causes=causes, **{name: len(value) for name, value in known.items()})
    check_causes("PolyWeibull", data.causes, causes)
    start = None if start is None else read_starts("start", start, causes)
    return _fit_poly_weibull(data, known, start, causes)


def _poly_weibull_at(x: Array, inputs: Any) -> PolyWeibull:
    """Coordinates are ln β, then ln of each cause's cumulative hazard at the last time."""
    _, known, log_last = inputs
    parts = iter(jnp.split(x, 2 - len(known)))
    beta = known["beta"] if "beta" in known else jnp.exp(next(parts))
    theta = known["theta"] if "theta" in known else jnp.exp(log_last - next(parts) / beta)
    return PolyWeibull(beta, theta)


def _poly_weibull_objective(x: Array, inputs: Any) -> Array:
    return _poly_weibull_at(x, inputs).log_likelihood(inputs[0])


@program
def _fit_poly_weibull(
    data: Lifetimes, known: dict[str, Array], start: Array | None, causes: int
) -> MaximumLikelihoodFit:
    fixed = stop_gradient(data)
    log_times, pooled = jnp.log(_times(fixed)), typical_log_shape(fixed)
    counts = jnp.where(fixed.failed | (fixed.times > 0), fixed.counts, 0.0)
    log_last = jnp.max(jnp.where(counts > 0, log_times, -jnp.inf))
    labelled = bool(known) or data.causes is not None

    spreads = np.linspace(_SPREADS[:, 0], _SPREADS[:, 1], causes, axis=1)
    log_beta = pooled + jnp.asarray(np.vstack([spreads, spreads[:, ::-1]]) if labelled else spreads)
    if "beta" in known:
        log_beta = jnp.log(known["beta"])[None]  # the likelihood is then concave in the λ_j
    elif start is not None:
        log_beta = jnp.concatenate([jnp.log(start), log_beta])
    ages = jnp.exp(log_beta)[..., None] * jnp.minimum(log_times - log_last, 0.0)[None, None]
    log_hazard = jnp.log(fixed.failures / causes) - jnp.log(jnp.exp(ages) @ counts)
    blocks = {
        "beta": (log_beta, jnp.full(causes, pooled), jnp.full(causes, _LOG_SHAPE_REACH)),
        "theta": (log_hazard, log_hazard[0], jnp.full(causes, _LOG_HAZARD_REACH)),
    }
    free = [name for name in blocks if name not in known]
    starts, centre, reach = (
        jnp.concatenate([blocks[name][i] for name in free], axis=-1) for i in range(3)
    )
    inputs = (PolyWeibull._summarise(data, known), known, log_last)
    box = centre - reach, centre + reach
    climbs = climb_from_each(_poly_weibull_objective, inputs, starts, fixed.failures, box)

    def collapsed(x: Array) -> Array:
        model = _poly_weibull_at(x, stop_gradient(inputs))
        logs = model.log_cause_hazards(_times(fixed))
        logs = logs if fixed.causes is None else jnp.where(fixed.causes, logs, LOG_ZERO)
        failures = jnp.where(fixed.failed, fixed.counts, 0.0)
        explained = failures @ jnp.exp(logs - logsumexp(logs, axis=1, keepdims=True))
        spike = (x[:causes] > pooled + _LOG_STEEP) & (explained < _FEWEST_FAILURES)
        if fixed.causes is not None:  # two failures known to be its own do make a real maximum
            sole = fixed.causes & (jnp.sum(fixed.causes, axis=1, keepdims=True) == 1)
            spike &= failures @ sole.astype(float) < 2
        return jnp.any(spike | (x[:causes] >= (centre + reach)[:causes]))

    if "beta" not in known:
        climbs = climbs._replace(
            value=jnp.where(jax.vmap(collapsed)(climbs.at), -jnp.inf, climbs.value)
        )
    found = summit(_poly_weibull_objective, inputs, climbs)

    def model_at(x: Array) -> PolyWeibull:
        model = _poly_weibull_at(x, inputs)
        order = jnp.arange(causes) if labelled else jnp.argsort(model.beta)
        return PolyWeibull(jnp.asarray(model.beta)[order], jnp.asarray(model.theta)[order])

    valid = PolyWeibull._domain_conditions(known)
    # If one age would explain all of the data, a shape can grow without end.
    one_age = (data._first_failure >= data._last_survival) & (not known)
    status = first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(all_hold(valid) & ~jnp.any(jnp.isnan(log_beta)), Status.INVALID_PARAMETER),
        unless((data.failures > 0) & jnp.any(climbs.value > -jnp.inf), Status.NO_FINITE_MLE),
        unless(~one_age, Status.NO_FINITE_MLE),
        found.status,
    )
    return _report(found._replace(status=status), model_at, free)


@mle_for(AdditiveHazard)
def additive_hazard_mle(
    family: type, data: Lifetimes, known: dict[str, Array], shapes: Any = None
) -> MaximumLikelihoodFit:
    """The weights of the given `shapes`. If one of them is best at 0, the status is AT_BOUNDARY."""
    shapes = as_shapes(shapes)
    if "weights" in known:
        raise ValueError("AdditiveHazard: the weights are held, so nothing is left to fit")
    check_causes("AdditiveHazard", data.causes, len(shapes))
    return _fit_additive(AdditiveHazard(as_real([1] * len(shapes)), shapes, known["start"]), data)


@program
def _fit_additive(unit: AdditiveHazard, data: Lifetimes) -> MaximumLikelihoodFit:
    def model_at(x: Array, unit: AdditiveHazard = unit) -> AdditiveHazard:
        return AdditiveHazard(jnp.exp(x), unit.shapes, unit.start)

    def objective(x: Array, inputs: Any) -> Array:
        return model_at(x, inputs[0]).log_likelihood(inputs[1])

    exposure = data.counts @ unit._integrals(_times(data))
    start = jnp.log(data.failures / len(unit.shapes) / exposure)
    inputs = (unit, AdditiveHazard._summarise(data, {}))
    box = start - _LOG_HAZARD_REACH, start + _LOG_HAZARD_REACH
    climbs = climb_from_each(objective, inputs, start[None], data.failures, box)
    found = summit(objective, inputs, climbs)
    early = data.failed & (data.counts > 0) & (data._latest < unit.start)
    status = first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(unit.valid, Status.INVALID_PARAMETER),
        unless(~jnp.any(early), Status.IMPOSSIBLE_DATA),
        unless(data.failures > 0, Status.NO_FINITE_MLE),
        found.status,
    )
    return _report(found._replace(status=status), model_at, ["weights"])


def _report(
    found: Summit, model_at: Callable[[Array], Any], free: list[str]
) -> MaximumLikelihoodFit:
    """The fit in the model's own parameters."""

    def estimates(x: Array) -> Array:
        return jnp.concatenate([getattr(model_at(x), name) for name in free])

    x, value = (jnp.where(found.status == 0, part, jnp.nan) for part in (found.x, found.value))
    slopes = jax.jacfwd(estimates)(x)
    covariance = jnp.where(found.status == 0, slopes @ found.covariance @ slopes.T, jnp.nan)
    errors = dict(zip(free, jnp.split(jnp.sqrt(jnp.diag(covariance)), len(free)), strict=True))
    return MaximumLikelihoodFit(
        model=model_at(x),
        log_likelihood=value,
        standard_errors=errors,
        covariance=covariance,
        status=found.status,
    )
