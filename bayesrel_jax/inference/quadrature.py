"""The general posterior: Gauss-Legendre quadrature over one or two unknown parameters."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.inference.coordinates import Chart, ParameterChart, log_prior_mass
from bayesrel_jax.inference.posterior import Posterior, posterior_for
from bayesrel_jax.inference.targets import Curve, Target, evaluate
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.numerics.checks import as_real, is_traced
from bayesrel_jax.numerics.expectations import Expectation, Mean, Quantity
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature import integration
from bayesrel_jax.numerics.quadrature.grid import build_grid
from bayesrel_jax.numerics.quadrature.measure import Measure, measure_of
from bayesrel_jax.numerics.quadrature.verdict import Verdict
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless
from bayesrel_jax.numerics.transforms import Staged

# Outside a trace, a Python loop over this many elements costs less than compiling a loop would.
_LONGEST_HOST_LOOP = 500


class _Element(eqx.Module):
    """One element of a target, by its flat index, as a function of the coordinates."""

    chart: Chart
    target: Target
    index: Array | None = None

    def __call__(self, *u: Array) -> Quantity:
        g = evaluate(self.target, self.chart.model_at(*u))
        return g if self.index is None else jax.tree.map(lambda x: x.ravel()[self.index], g)


def _element(chart: Chart, target: Target, index: Any) -> _Element:
    if isinstance(target, Curve) and target.at.ndim:
        points = jnp.ravel(target.at) if is_traced(index) else target.at.ravel()
        return _Element(chart, Curve(target.name, points[index]))
    return _Element(chart, target, index)


@program  # only its shapes are used; this saves tracing it each time
def _any_model(chart: Chart) -> Model:
    return chart.model_at(*jnp.zeros(chart.dimension))


@program
def _any_value(chart: Chart, target: Target) -> Array:
    return evaluate(target, _any_model(chart)).value


class QuadraturePosterior(Posterior):
    """A posterior on a grid of fixed size. An answer that it cannot resolve gets a finer grid."""

    model: BayesianModel
    chart: Chart
    measure: Measure
    status: Int[Array, ""]

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        target = self._staged(target)
        if isinstance(expectation, Mean) and expectation.function is not None:
            number = jax.ShapeDtypeStruct((), jnp.result_type(float))
            function = Staged(expectation.function, number)
            expectation = dataclasses.replace(expectation, function=function)
        shape = eqx.filter_eval_shape(_any_value, self.chart, target).shape
        if shape:
            verdict = _each(self.chart, self.measure, target, expectation, shape)
        else:
            answer = integration.answerer(self.chart, self.measure, expectation)
            verdict = answer(_Element(self.chart, target))
        return _conclude(
            verdict, self.status, expectation, target if isinstance(target, Curve) else None
        )

    @property
    def log_evidence(self) -> Float[Array, ""]:
        self._refuse_batch()
        return _evidence(integration.log_mass(self.chart, self.measure), self.status, self.model)

    def density(self, target: Target, x: ArrayLike) -> Float[Array, "..."]:
        """The posterior density of a scalar target at `x`, to the accuracy that a plot needs."""
        element = _Element(self.chart, self._staged(target))
        values = integration.density_at(self.chart, self.measure, element, as_real(x, "x"))
        return jnp.where(self.ok, values, jnp.nan)

    def _staged(self, target: Target) -> Target:
        self._refuse_batch()
        # The package's own targets hold their numbers as leaves, and read nothing else.
        if type(target).__module__.startswith("bayesrel_jax.") or not callable(target):
            return target
        return Staged(target, eqx.filter_eval_shape(_any_model, self.chart))

    def _refuse_batch(self) -> None:
        if self.status.ndim:
            raise ValueError(
                "this is a batch of posteriors: ask for estimates inside jax.vmap, "
                "as in jax.vmap(lambda post: post.estimate(...))(batch)"
            )


def _each(
    chart: Chart, measure: Measure, target: Target, asked: Expectation, shape: tuple[int, ...]
) -> Verdict:
    """Answer `asked` for each element of a target that has the given shape."""
    size = math.prod(shape)
    if 0 < size <= _LONGEST_HOST_LOOP and not is_traced((chart, target, asked)):
        answer = integration.answerer(chart, measure, asked)
        verdicts = [answer(_element(chart, target, np.int32(0)))]
        if not is_traced(verdicts):  # it is, inside a jit whose arguments this call does not use
            verdicts += [answer(_element(chart, target, np.int32(i))) for i in range(1, size)]
            return jax.tree.map(lambda *parts: np.reshape(parts, shape), *verdicts)
    return _compiled_loop(chart, measure, target, asked, shape)


@program
def _compiled_loop(
    chart: Chart, measure: Measure, target: Target, asked: Expectation, shape: tuple[int, ...]
) -> Verdict:
    answer = integration.answerer(chart, measure, asked)
    indices = jnp.arange(math.prod(shape))
    verdicts = jax.lax.map(lambda index: answer(_element(chart, target, index)), indices)
    return jax.tree.map(lambda x: x.reshape(shape), verdicts)


@program
def _conclude(verdict: Verdict, status: Array, asked: Expectation, curve: Curve | None) -> Estimate:
    valid = asked.valid if curve is None else asked.valid & curve.valid
    status = first_failure(status, unless(valid, Status.INVALID_PARAMETER), verdict.status)
    return Estimate.of(verdict.value, verdict.error, status)


@program
def _evidence(verdict: Verdict, status: Array, model: BayesianModel) -> Array:
    value = verdict.value - log_prior_mass(model)
    return Estimate.of(value, status=first_failure(status, verdict.status)).value


def on_chart(
    chart: Chart, model: BayesianModel, data: Any, *, earlier: ArrayLike = 0
) -> QuadraturePosterior:
    """Place a grid on `chart`, which is the posterior of `model` given `data`.

    `earlier` is a status that is known without a grid, and takes precedence over its own.
    """
    measure = measure_of(build_grid(chart))
    status = _status(data, model, earlier, measure.status)
    return QuadraturePosterior(
        model=model, chart=chart, measure=dataclasses.replace(measure, status=status), status=status
    )


@program
def _status(data: Any, model: BayesianModel, earlier: ArrayLike, status: Array) -> Array:
    return first_failure(
        unless(getattr(data, "valid", True), Status.INVALID_DATA),
        unless(model.valid, Status.INVALID_PARAMETER),
        earlier,
        status,
    )


@posterior_for(Model)
def quadrature_posterior(model: BayesianModel, data: Any, **options: Any) -> Posterior | None:
    """The posterior of any model with one or two unknown scalar parameters."""
    if options.pop("method", None) is not None:
        return None
    name, unknown = model.family.__name__, model.unknown
    if options:
        raise TypeError(f"the posterior of {name} takes no option {', '.join(options)}")
    if not unknown:
        raise ValueError(f"every parameter of {name} is known: give at least one a prior")
    if len(unknown) > 2:
        raise ValueError(
            f"at most two parameters can be unknown, but {', '.join(unknown)} of {name} have "
            "priors: give the others numbers"
        )
    # Many breakpoints are far cheaper on the outer coordinate, where they are needed only once.
    swap = len(unknown) == 2 and _breakpoint_count(model.priors[unknown[1]]) > 3
    names = unknown[::-1] if swap else unknown
    summary = model.family._summarise(data, model.known)
    checked = summary if hasattr(summary, "valid") else data
    bounding = data if model.family._bounds.__func__ is not Model._bounds.__func__ else None  # type: ignore[attr-defined]
    return on_chart(ParameterChart(model, summary, bounding, names), model, checked)


@program
def _breakpoints(prior: Any) -> Array:
    return jnp.asarray(prior.breakpoints)


def _breakpoint_count(prior: Any) -> int:
    return eqx.filter_eval_shape(_breakpoints, prior).size
