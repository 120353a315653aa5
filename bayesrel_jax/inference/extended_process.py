"""The posterior of R(t) under an extended process, given how many units outlast t."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.posterior import Posterior, posterior_for
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.extended_process import (
    ExtendedProcess,
    Marginal,
    over_times,
    reliability_moments,
    tolerance,
)
from bayesrel_jax.numerics import rice_moments
from bayesrel_jax.numerics.checks import Condition, all_hold, enforce
from bayesrel_jax.numerics.complex_functions import as_complex
from bayesrel_jax.numerics.expectations import Expectation, LogMeanExp, Mean, Variance
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless

_AVAILABLE = (
    "it gives reliability(t) under the squared error, Harris, logarithmic, general entropy, LINEX "
    'and Higgins-Tsokos losses, and the variance and sd of Curve("reliability", t)'
)


class ExtendedProcessPosterior(Posterior):
    """For each time t apart, the posterior of R(t) given the number of units that outlast t.

    It knows the moments of R(t), and so has no quantiles, intervals or other targets.
    """

    process: ExtendedProcess
    data: Lifetimes
    left: bool = eqx.field(default=False, static=True)

    @property
    def status(self) -> Int[Array, ""]:  # type: ignore[override]
        return _status(self.process, self.data)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        """NaN: each time conditions on a count of its own, so there is no joint likelihood."""
        return jnp.full(jnp.shape(self.data.units), jnp.nan)

    def reliability(
        self, t: ArrayLike, loss: Loss | None = None, *, left: bool = False
    ) -> Estimate:
        """The Bayes estimate of R(t). With `left`, its limit just before a failure at `t`."""
        if left:
            return ExtendedProcessPosterior(self.process, self.data, True).reliability(t, loss)
        return super().reliability(t, loss)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        t = _checked(target, expectation).at
        alive, failed, status = _count(self.process, self.data, t, self.left)
        return _flagged(_answer(self.process, expectation, t, alive, failed), status)


def _checked(target: Target, expectation: Expectation) -> Curve:
    if not (isinstance(target, Curve) and target.name == "reliability"):
        asked = repr(target.name if isinstance(target, Curve) else target)[:80]
    elif not _is_moment(expectation):
        asked = "quantiles, intervals, probabilities or the means of other functions"
    else:
        return target
    raise ValueError(f"an extended process's posterior cannot estimate {asked}; {_AVAILABLE}")


def _is_moment(expectation: Expectation) -> bool:
    if isinstance(expectation, Mean):
        return expectation.function is None
    if isinstance(expectation, LogMeanExp):
        return expectation.scale != "odds"
    return isinstance(expectation, Variance)


def _from_birth(data: Lifetimes) -> list[Condition]:
    if data.entry is None:
        return []
    need = "it must be 0: an extended process needs units that were observed from new"
    return [Condition("entry", data.entry, (data.entry == 0) | (data.counts == 0), need)]


def _status(process: ExtendedProcess, data: Lifetimes) -> Array:
    def one(*leaves: Array) -> Array:
        lives = jax.tree.unflatten(structure, leaves)
        return first_failure(
            unless(lives.valid, Status.INVALID_DATA),
            unless(process.valid, Status.INVALID_PARAMETER),
            unless(all_hold(_from_birth(lives)), Status.UNDEFINED),
        )

    leaves, structure = jax.tree.flatten(data)
    batched = one
    for _ in range(data.times.ndim - 1):  # a posterior that came out of vmap
        batched = jax.vmap(batched)
    return batched(*leaves)


@eqx.filter_jit
def _count(
    process: ExtendedProcess, data: Lifetimes, t: Array, left: bool
) -> tuple[Array, Array, Array]:
    """How many units outlast `t`, how many fail by then, and whether all are one or the other."""
    at = jnp.reshape(t, (-1, 1))
    times, fails, counts = data.times[None], data.failed[None], data.counts[None]
    upper = times if data.upper is None else data.upper[None]
    is_dead = fails & ((upper < at) if left else (upper <= at))
    is_alive = (times >= at) & ~is_dead

    def total(rows: Array) -> Array:
        return jnp.sum(jnp.where(rows, counts, 0.0), axis=-1).reshape(t.shape)

    alive, failed = total(is_alive), total(is_dead)
    status = first_failure(
        _status(process, data),
        unless((t >= 0) & (t < jnp.inf), Status.INVALID_PARAMETER),
        unless(total(~fails & ~is_alive) == 0, Status.EARLY_SUSPENSION),
        unless(total(~is_dead & ~is_alive) == 0, Status.UNDEFINED),
    )
    return jnp.where(status == 0, alive, 0.0), jnp.where(status == 0, failed, 0.0), status


@eqx.filter_jit
def _flagged(estimate: Estimate, status: Array) -> Estimate:
    return Estimate.of(estimate.value, estimate.error, first_failure(status, estimate.status))


def _answer(
    process: ExtendedProcess, expectation: Expectation, t: Array, alive: Array, failed: Array
) -> Estimate:
    if isinstance(expectation, Variance):
        return reliability_moments(process, t, alive, failed)[1]
    if isinstance(expectation, Mean) and expectation.scale == "value":
        return reliability_moments(process, t, alive, failed)[0]
    return _other_moments(process, expectation, t, alive, failed)


@eqx.filter_jit
def _other_moments(
    process: ExtendedProcess, expectation: Mean | LogMeanExp, t: Array, alive: Array, failed: Array
) -> Estimate:
    return over_times(functools.partial(_other_moment, process, expectation), t, alive, failed)


def _other_moment(
    process: ExtendedProcess, expectation: Mean | LogMeanExp, t: Array, x: Array, m: Array
) -> Estimate:
    marginal = Marginal(process, t, m)
    exponent, status = marginal.exponent, unless(True, Status.OK)
    if isinstance(expectation, LogMeanExp):
        rate = jnp.asarray(expectation.rate, float)
        if expectation.scale == "value":
            return marginal.estimate(rice_moments.log_mean_exp(exponent, x, m, rate), log=True)
        exists = x + rate > exponent.cut
        status = unless(exists, Status.DOES_NOT_EXIST)
        moment = rice_moments.log_power(exponent, x, m, jnp.where(exists, rate, 1.0))
        estimate = marginal.estimate(moment, log=True, allowed=tolerance() * jnp.abs(rate))
    elif expectation.scale == "log":
        moment = rice_moments.mean_log(exponent, x, m)
        estimate = marginal.estimate(moment, log=True, allowed=tolerance())
    else:
        # With no failure the mean odds are the sum of L(k) / L(x) over k > x, which is not
        # computed. It diverges unless L falls faster than 1/k, as judged here at k = 1e12.
        decay = 1e12 * exponent.derivatives(as_complex(1e12))[0][0].real
        unsummed = jnp.where(decay <= 1, int(Status.DOES_NOT_EXIST), int(Status.UNDEFINED))
        status = jnp.where(m > 0, 0, unsummed)
        estimate = marginal.estimate(rice_moments.mean_odds(exponent, x, jnp.maximum(m, 1.0)))
    return _flagged(estimate, first_failure(marginal.status, status))


@posterior_for(ExtendedProcess)
def _posterior(process: ExtendedProcess, data: Any) -> ExtendedProcessPosterior:
    if not isinstance(data, Lifetimes):
        raise TypeError(f"ExtendedProcess takes Lifetimes as its data, got {type(data).__name__}")
    enforce(_from_birth(data), "ExtendedProcess")
    return ExtendedProcessPosterior(process, data)
