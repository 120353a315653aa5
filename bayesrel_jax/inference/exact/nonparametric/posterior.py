"""The posterior of R(t) under an extended process, given how many units outlast t."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.posterior import Posterior, posterior_for
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.extended_process import ExtendedProcess
from bayesrel_jax.models.marginal_reliability import given_counts, is_available
from bayesrel_jax.numerics.checks import Condition, all_hold, enforce
from bayesrel_jax.numerics.expectations import Expectation
from bayesrel_jax.numerics.programs import program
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
    status: Int[Array, ""]
    left: bool = eqx.field(default=False, static=True)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        """NaN: each time conditions on a count of its own, so there is no joint likelihood."""
        return jnp.full(self.status.shape, jnp.nan)

    def reliability(
        self, t: ArrayLike, loss: Loss | None = None, *, left: bool = False
    ) -> Estimate:
        """The Bayes estimate of R(t). With `left`, its limit just before a failure at `t`."""
        if left:
            return dataclasses.replace(self, left=True).reliability(t, loss)
        return super().reliability(t, loss)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        t = checked_target(target, expectation).at
        alive, failed, status = count_units(self.data, self.status, t, self.left)
        return flagged(given_counts(self.process, expectation, t, alive, failed), status)


def checked_target(target: Target, expectation: Expectation) -> Curve:
    """`target`, or an error that says what can be asked in its place."""
    if not (isinstance(target, Curve) and target.name == "reliability"):
        asked = repr(target.name if isinstance(target, Curve) else target)[:80]
    elif not is_available(expectation):
        asked = "quantiles, intervals, probabilities or the means of other functions"
    else:
        return target
    raise ValueError(f"an extended process's posterior cannot estimate {asked}; {_AVAILABLE}")


def _from_birth(data: Lifetimes) -> list[Condition]:
    if data.entry is None:
        return []
    need = "it must be 0: an extended process needs units that were observed from new"
    return [Condition("entry", data.entry, (data.entry == 0) | (data.counts == 0), need)]


@program
def status_of(valid: Array, data: Lifetimes) -> Array:
    return first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(valid, Status.INVALID_PARAMETER),
        unless(all_hold(_from_birth(data)), Status.UNDEFINED),
    )


@program
def count_units(data: Lifetimes, status: Array, t: Array, left: bool) -> tuple[Array, Array, Array]:
    """How many units outlast `t`, how many fail by then, and whether all are one or the other."""
    at = jnp.reshape(t, (-1, 1))
    fails, counts = data.failed[None], data.counts[None]

    def total(rows: Array) -> Array:
        return jnp.sum(jnp.where(rows, counts, 0.0), axis=-1).reshape(t.shape)

    is_dead = fails & ((data._latest[None] < at) if left else (data._latest[None] <= at))
    failed = total(is_dead)
    # Subtracting spares a pass over the data, but float32 rounds a total above 2^24.
    alive = data.units - failed if failed.dtype == jnp.float64 else total(~is_dead)
    first_suspension = jnp.min(jnp.where(data.failed | (data.counts == 0), jnp.inf, data.times))
    straddling = 0.0 if data.upper is None else total(~is_dead & (data.times[None] < at))
    status = first_failure(
        status,
        unless((t >= 0) & (t < jnp.inf), Status.INVALID_PARAMETER),
        unless(t <= first_suspension, Status.EARLY_SUSPENSION),
        unless(straddling == 0, Status.UNDEFINED),
    )
    return jnp.where(status == 0, alive, 0.0), jnp.where(status == 0, failed, 0.0), status


@program
def flagged(estimate: Estimate, status: Array) -> Estimate:
    return Estimate.of(estimate.value, estimate.error, first_failure(status, estimate.status))


@posterior_for(ExtendedProcess)
def _posterior(process: ExtendedProcess, data: Any) -> ExtendedProcessPosterior:
    if not isinstance(data, Lifetimes):
        raise TypeError(f"ExtendedProcess takes Lifetimes as its data, got {type(data).__name__}")
    enforce(_from_birth(data), "ExtendedProcess")
    return ExtendedProcessPosterior(
        process=process, data=data, status=status_of(process.valid, data)
    )
