"""The general posterior: Gauss-Legendre quadrature over one or two unknown parameters."""

import dataclasses
from collections.abc import Callable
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
from bayesrel_jax.numerics import averages, integration
from bayesrel_jax.numerics.checks import as_real, is_traced
from bayesrel_jax.numerics.expectations import Expectation, Mean, Quantity
from bayesrel_jax.numerics.grid import Grid, build_fine_grid, build_grid
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless
from bayesrel_jax.numerics.transforms import Staged, any_in_batch, stop_gradient
from bayesrel_jax.numerics.verdict import Verdict


class _Element(eqx.Module):
    """One element of a target, as a function of the coordinates."""

    chart: Chart
    target: Target
    index: Array | None

    def __call__(self, *u: Array) -> Quantity:
        target, model = self.target, self.chart.model_at(*u)
        if self.index is None:
            return evaluate(target, model)
        if isinstance(target, Curve) and target.at.ndim:
            return evaluate(Curve(target.name, jnp.ravel(target.at)[self.index]), model)
        return jax.tree.map(lambda x: x.ravel()[self.index], evaluate(target, model))


def _example(chart: Chart) -> Model:
    """The shapes of a plain model."""
    return eqx.filter_eval_shape(_model_at_origin, chart)


def _model_at_origin(chart: Chart) -> Model:
    return chart.model_at(*jnp.zeros(chart.dimension))


def _each(
    chart: Chart, target: Target, task: Callable[[_Element, Any], Verdict], extra: Any
) -> Verdict:
    """Run `task` on each element of the target in turn, with that element of `extra`."""
    shape = jax.eval_shape(lambda: evaluate(target, _model_at_origin(chart)).value).shape
    if not shape:
        return task(_Element(chart, target, None), extra)
    flat = jnp.arange(np.prod(shape)), jax.tree.map(jnp.ravel, extra)
    results = jax.lax.map(lambda pair: task(_Element(chart, target, pair[0]), pair[1]), flat)
    return jax.tree.map(lambda x: x.reshape(shape), results)


def _if_needed(first: Verdict, second: Callable[[], Verdict]) -> Verdict:
    """`second()` where the first verdict asks for it and is bettered, and else `first`."""

    def retry() -> Verdict:
        finer = second()
        better = first.retry & ((first.status != 0) | (finer.error < first.error))
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), finer, first)

    return jax.lax.cond(any_in_batch(first.retry), retry, lambda: first)


def _may_need_retry(verdict: Verdict) -> bool:
    """Outside a trace this is known, which spares compiling a finer grid that is not needed."""
    return is_traced(verdict.retry) or bool(np.any(verdict.retry))


class QuadraturePosterior(Posterior):
    """A posterior on a grid of fixed size. An answer that it cannot resolve gets a finer grid."""

    chart: Chart
    grid: Grid
    log_prior_mass: Float[Array, ""]
    status: Int[Array, ""]

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        target = self._staged(target)
        if isinstance(expectation, Mean) and expectation.function is not None:
            function = Staged(
                expectation.function, jax.ShapeDtypeStruct((), jnp.result_type(float))
            )
            expectation = dataclasses.replace(expectation, function=function)
        verdict, estimate = _first_try(self, target, expectation)
        if _may_need_retry(verdict):
            return _second_try(self, target, expectation, verdict)
        return estimate

    @property
    def log_evidence(self) -> Float[Array, ""]:
        self._refuse_batch()
        verdict, value = _evidence(self, None)
        return _evidence(self, verdict)[1] if _may_need_retry(verdict) else value

    def density(self, target: Target, x: ArrayLike) -> Float[Array, "..."]:
        """The posterior density of a scalar target at `x`, to the accuracy that a plot needs."""
        element = _Element(self.chart, self._staged(target), None)
        values = integration.density_of(self.grid, element, as_real(x, "x"))
        if is_traced(values) or np.isnan(values).any():
            fine = _fine_grid(stop_gradient(self.chart))
            values = integration.density_of(fine, element, as_real(x, "x"))
        return jnp.where(self.ok, values, jnp.nan)

    def _staged(self, target: Target) -> Target:
        self._refuse_batch()
        if isinstance(target, str | Curve) or not callable(target):
            return target
        return Staged(target, _example(self.chart))

    def _refuse_batch(self) -> None:
        if self.status.ndim:
            raise ValueError(
                "this is a batch of posteriors: ask for estimates inside jax.vmap, "
                "as in jax.vmap(lambda post: post.estimate(...))(batch)"
            )

    def _conclude(self, verdict: Verdict, *inputs: Any) -> tuple[Verdict, Estimate]:
        """Put first the failures that no grid can mend."""
        checks = [unless(getattr(x, "valid", True), Status.INVALID_PARAMETER) for x in inputs]
        earlier = first_failure(self.status, *checks)
        status = first_failure(earlier, verdict.status)
        verdict = verdict._replace(status=status, retry=verdict.retry & (earlier == 0))
        return verdict, Estimate.of(verdict.value, jax.lax.stop_gradient(verdict.error), status)


@eqx.filter_jit
def _first_try(
    post: QuadraturePosterior, target: Target, asked: Expectation
) -> tuple[Verdict, Estimate]:
    answer = integration.answerer(post.chart, post.grid, asked)
    verdict = _each(post.chart, target, lambda element, _: answer(element), None)
    return post._conclude(verdict, target, asked)


@eqx.filter_jit
def _second_try(
    post: QuadraturePosterior, target: Target, asked: Expectation, verdict: Verdict
) -> Estimate:
    def task(element: _Element, first: Verdict) -> Verdict:
        return _if_needed(
            first,
            lambda: integration.answer_finely(post.chart, post.grid, element, asked, first.value),
        )

    return post._conclude(_each(post.chart, target, task, verdict))[1]


@eqx.filter_jit
def _fine_grid(chart: Chart) -> Grid:
    return build_fine_grid(chart, None)


@eqx.filter_jit
def _evidence(post: QuadraturePosterior, first: Verdict | None) -> tuple[Verdict, Array]:
    if first is None:
        verdict = integration.log_mass(post.chart, post.grid)
    else:
        verdict = _if_needed(
            first, lambda: integration.log_mass(post.chart, _fine_grid(stop_gradient(post.chart)))
        )
    verdict, estimate = post._conclude(verdict)
    return verdict, estimate.value - post.log_prior_mass


@eqx.filter_jit
def on_chart(chart: Chart, model: BayesianModel, data: Any) -> QuadraturePosterior:
    """Place a grid on `chart`, which is the posterior of `model` given `data`."""
    grid = build_grid(stop_gradient(chart))
    status = first_failure(
        unless(getattr(data, "valid", True), Status.INVALID_DATA),
        unless(model.valid, Status.INVALID_PARAMETER),
        averages.mass(grid).status,
    )
    return QuadraturePosterior(chart, grid, log_prior_mass(model), status)


@posterior_for(Model)
def quadrature_posterior(model: BayesianModel, data: Any, **options: Any) -> Posterior | None:
    """The posterior of any model with one or two unknown scalar parameters."""
    if options.get("method") is not None:
        return None
    name, unknown = model.family.__name__, model.unknown
    if set(options) - {"method"}:
        raise TypeError(f"the posterior of {name} takes no option {', '.join(options)}")
    if not unknown:
        raise ValueError(f"every parameter of {name} is known: give at least one a prior")
    if len(unknown) > 2:
        raise ValueError(
            f"at most two parameters can be unknown, but {', '.join(unknown)} of {name} have "
            "priors: give the others numbers"
        )
    # Breakpoints are far cheaper on the outer coordinate, where they are needed only once.
    names = tuple(sorted(unknown, key=lambda n: _breakpoint_count(model.priors[n]) < 4))
    summary = model.family._summarise(data, model.known)
    return on_chart(
        ParameterChart(model, summary, names), model, summary if hasattr(summary, "valid") else data
    )


def _breakpoint_count(prior: Any) -> int:
    return eqx.filter_eval_shape(lambda p: jnp.asarray(p.breakpoints), prior).size
