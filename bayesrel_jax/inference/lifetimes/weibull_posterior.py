"""The Weibull posterior with shape and scale unknown: a quick rule first, then the general one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.lifetimes.weibull_plane import PRIORS, Plane, average, place
from bayesrel_jax.inference.lifetimes.weibull_scale_free import scale_free_posterior
from bayesrel_jax.inference.posterior import Posterior, posterior_for
from bayesrel_jax.inference.quadrature import QuadraturePosterior, quadrature_posterior
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.weibull import Weibull, exposure
from bayesrel_jax.numerics.checks import is_traced
from bayesrel_jax.numerics.expectations import Expectation, Mean, Variance
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature.verdict import tolerance
from bayesrel_jax.numerics.status import Estimate, Status, unless
from bayesrel_jax.numerics.transforms import differentiable_as, stop_gradient
from bayesrel_jax.priors import Jeffreys


class WeibullPosterior(Posterior):
    """Means and variances of the shape, the scale and R(t) come from a small rule.

    The general quadrature answers everything else, takes any data set for which that rule cannot
    vouch, and supplies all derivatives.
    """

    model: BayesianModel
    data: Lifetimes
    plane: Plane
    resolved: Bool[Array, ""]

    @property  # type: ignore[misc]
    def status(self) -> Int[Array, ""]:  # type: ignore[override]
        if self.resolved.ndim:
            return jax.vmap(lambda one: one.status)(self)
        quick = jnp.zeros_like(self.resolved, jnp.int32)
        return _unless(self.resolved, quick, _general_status, (self.model, self.data))

    def _general(self) -> Any:
        self._refuse_batch()
        return _general_posterior(self.model, self.data)

    def _refuse_batch(self) -> None:
        if self.resolved.ndim:
            QuadraturePosterior._refuse_batch(self)  # type: ignore[arg-type]

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        if not _is_quick(target, expectation):
            return self._general()._expect(target, expectation)
        self._refuse_batch()
        quick, good = _quick(*stop_gradient((self, target, expectation)))
        question = (self.model, self.data, target, expectation)
        found = _unless(good, quick, _general_answer, question)
        return _with_derivatives(found, question) if is_traced(question) else found

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self._general().log_evidence

    def density(self, target: Target, x: ArrayLike) -> Float[Array, "..."]:
        """The posterior density of a scalar target at `x`, to the accuracy that a plot needs."""
        return self._general().density(target, x)


def _general_posterior(model: BayesianModel, data: Lifetimes) -> Any:
    if type(model.priors["scale"]) is Jeffreys and data.upper is None:
        return scale_free_posterior(model, data)
    return quadrature_posterior(model, data)


def _general_status(model: BayesianModel, data: Lifetimes) -> Array:
    return _general_posterior(model, data).status


def _general_answer(model: BayesianModel, data: Lifetimes, target: Any, asked: Any) -> Estimate:
    return _general_posterior(model, data)._expect(target, asked)


def _general_value(question: tuple[Any, ...], _: None) -> Array:
    return _general_answer(*question).value


@program
def _with_derivatives(found: Estimate, question: tuple[Any, ...]) -> Estimate:
    value = differentiable_as(found.value, _general_value, question, None)
    return Estimate(value, found.error, found.status)


def _unless(good: Array, quick: Any, slow: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """`quick` if it is `good`, and otherwise `slow(*arguments)`."""
    if not is_traced(good):
        return quick if good else slow(*arguments)
    return _branch(good, quick, slow, arguments)


@program
def _branch(good: Array, quick: Any, slow: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    arrays, rest = eqx.partition(stop_gradient(arguments), eqx.is_array)

    # One data set at a time, so that a batch pays in time and memory only for those that need it.
    @jax.custom_batching.sequential_vmap
    def choose(good: Array, quick: Any, arrays: Any) -> Any:
        return jax.lax.cond(good, lambda: quick, lambda: slow(*eqx.combine(arrays, rest)))

    return choose(good, quick, arrays)


def _is_quick(target: Target, asked: Expectation) -> bool:
    parameter = isinstance(target, str) and target in ("shape", "scale")
    curve = isinstance(target, Curve) and target.name == "reliability"
    plain = isinstance(asked, Mean) and asked.function is None and asked.scale == "value"
    return (parameter or curve) and (plain or isinstance(asked, Variance))


@program
def _quick(post: WeibullPosterior, target: Any, asked: Expectation) -> tuple[Estimate, Array]:
    plane, prior = post.plane, post.model.priors["scale"]

    def moment(values: Array, shape_power: float, scale_power: float) -> tuple[Array, Array]:
        mean, error = average(plane, prior, values, (shape_power, scale_power))
        if isinstance(asked, Mean):
            return mean, error
        squares = (values - mean) ** 2
        return average(plane, prior, squares, (2 * shape_power, 2 * scale_power), mean**2)

    def reliability(t: Array) -> tuple[Array, Array]:
        log_age = jnp.log(jnp.maximum(t - post.model.known["location"], 0.0))
        log_hazard = jnp.exp(plane.log_shapes) * (log_age - plane.log_scales)
        return moment(jnp.exp(-jnp.exp(log_hazard)), 0, 0)

    good = post.resolved
    if isinstance(target, Curve):
        value, error = (
            x.reshape(target.at.shape) for x in jax.lax.map(reliability, target.at.ravel())
        )
        value, good = jnp.minimum(value, 1.0), good & target.valid
    elif target == "shape":
        value, error = moment(jnp.exp(plane.log_shapes), 1, 0)
    else:
        value, error = moment(jnp.exp(plane.log_scales), 0, 1)
    error += 64 * jnp.finfo(value.dtype).eps * value  # rounding in the logarithms
    found = Estimate.of(value, error, unless(error <= tolerance() * value, Status.INACCURATE))
    return found, good & jnp.all(found.ok)


@program
def _place(model: BayesianModel, data: Lifetimes) -> tuple[Plane, Array]:
    summary = exposure(data, model.known["location"])
    plane = place(summary, model.priors["shape"], model.priors["scale"])
    _, missing = average(plane, model.priors["scale"], jnp.ones(()), (0, 0))
    return plane, data.valid & model.valid & summary.possible & (missing <= tolerance())


@posterior_for(Weibull)
def _weibull_posterior(model: BayesianModel, data: Lifetimes, **options: Any) -> Posterior | None:
    if options or model.family is not Weibull or model.unknown != ("shape", "scale"):
        return None
    smooth = all(type(prior) in PRIORS for prior in model.priors.values())
    if not smooth or data.upper is not None or data.entry is not None:
        return _general_posterior(model, data)
    plane, resolved = _place(*stop_gradient((model, data)))
    return WeibullPosterior(model=model, data=data, plane=plane, resolved=resolved)  # type: ignore[call-arg]
