"""The general posterior: the engine behind the interface that every posterior has."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes, padded
from bayesrel_jax.inference.engine import answer
from bayesrel_jax.inference.engine.chart import Chart, ParameterChart, log_prior_mass
from bayesrel_jax.inference.engine.measure import Measure
from bayesrel_jax.inference.engine.scale_chart import ScaleChart
from bayesrel_jax.inference.posterior import Posterior, posterior_for, refuse_batch
from bayesrel_jax.inference.targets import Curve, Target, evaluate
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.models.censoring import reads_counts
from bayesrel_jax.numerics.arrays import on_host, stage
from bayesrel_jax.numerics.checks import as_real, is_traced
from bayesrel_jax.numerics.expectations import Expectation, Mean, Quantity
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless
from bayesrel_jax.numerics.transforms import Staged, remembering_last
from bayesrel_jax.priors import Jeffreys

_FEW_ROWS = 3  # such posteriors take the finest grids, where padding would cost more than compiling
_SHORTER = 0.85  # of the range, which leaves a model's arithmetic 45 powers of ten to spare
_PLATEAU = 150.0  # a distance in a logarithm over which no ordinary tail lasts


class Element(eqx.Module):
    """One element of a target, by its flat index, as a function of the coordinates."""

    chart: Chart
    target: Target
    index: Any = None

    def __call__(self, *u: Array) -> Quantity:
        direct = self.chart.parameter(self.target, *u) if isinstance(self.target, str) else None
        if direct is not None:
            return Quantity(direct, None)
        g = evaluate(self.target, self.chart.model_at(*u))
        return g if self.index is None else jax.tree.map(lambda x: x.ravel()[self.index], g)


_whole = remembering_last(lambda chart, target: Element(chart, target))


def _element(chart: Chart, target: Target, index: Any) -> Element:
    if isinstance(target, Curve) and target.at.ndim:
        points = jnp.ravel(target.at) if is_traced(index) else target.at.ravel()
        return Element(chart, Curve(target.name, points[index]))
    return Element(chart, target, index)


@program  # only its shapes are used; this saves tracing it each time
def _any_model(chart: Chart) -> Model:
    return chart.model_at(*jnp.zeros(chart.dimension))


@program
def _any_value(chart: Chart, target: Target) -> Array:
    return evaluate(target, _any_model(chart)).value


class QuadraturePosterior(Posterior):
    """A posterior on a grid. An answer that the grid cannot resolve gets a finer one.

    On a `ScaleChart` the grid is the shape's alone, and a plane is placed only for other targets.
    """

    chart: Chart
    measure: Measure
    status: Int[Array, ""]

    @property
    def model(self) -> BayesianModel:
        """The model and its priors."""
        return self.chart.model

    def _serving(self, target: Target | None) -> tuple[Chart, Measure]:
        refuse_batch(self.status)
        if not isinstance(self.chart, ScaleChart):
            return self.chart, self.measure
        if target is None or (isinstance(target, str) and target == self.chart.names[0]):
            return _marginal(self.chart), self.measure
        return self.chart, _joint_measure(self)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        chart, measure = self._serving(target)
        target = _staged(chart, target)
        if isinstance(expectation, Mean) and expectation.function is not None:
            number = jax.ShapeDtypeStruct((), jnp.result_type(float))
            function = Staged(expectation.function, number)
            expectation = dataclasses.replace(expectation, function=function)
        shape = shape_of(chart, target)
        verdict = _answer_each(chart, measure, target, expectation, shape)
        valid = expectation.valid & (target.valid if isinstance(target, Curve) else True)
        status = first_failure(self.status, unless(valid, Status.INVALID_PARAMETER), verdict.status)
        return _estimate(verdict.value, verdict.error, status)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        verdict = answer.log_mass(*self._serving(None))
        return _evidence(verdict.value, first_failure(self.status, verdict.status), self.model)

    def density(self, target: Target, x: ArrayLike) -> Float[Array, "..."]:
        """The posterior density of a scalar target at `x`, to the accuracy that a plot needs."""
        chart, measure = self._serving(target)
        element = Element(chart, _staged(chart, target))
        values = answer.density_at(chart, measure, element, as_real(x, "x"))
        return jax.device_put(np.where(np.asarray(self.status) == 0, values, np.nan))


_marginal = remembering_last(ScaleChart.marginal)


@remembering_last
def _joint_measure(post: QuadraturePosterior) -> Measure:
    return _measure(post.chart, post.status)


def shape_of(chart: Chart, target: Target) -> tuple[int, ...]:
    """That of a target's value."""
    if isinstance(target, str) and target in chart.model.unknown:
        return ()
    return eqx.filter_eval_shape(_any_value, chart, target).shape


def _staged(chart: Chart, target: Target) -> Target:
    # The package's own targets hold their numbers as leaves, and read nothing else.
    if type(target).__module__.startswith("bayesrel_jax.") or not callable(target):
        return target
    return Staged(target, eqx.filter_eval_shape(_any_model, chart))


@stage
def _answer_each(
    chart: Chart, measure: Measure, target: Target, asked: Expectation, shape: tuple[int, ...]
) -> answer.Verdict:
    """Answer for each element of a target that has the given shape."""
    if not shape:
        # A user's function is staged anew for each question, so only ours is ever met again.
        return answer.answer(chart, measure, _whole(chart, target), asked)

    def one(index: Any) -> answer.Verdict:
        return answer.answer(chart, measure, _element(chart, target, index), asked)

    indices = np.arange(math.prod(shape), dtype=np.int32)
    if indices.size and not is_traced(chart):
        return jax.tree.map(lambda *parts: np.reshape(parts, shape), *map(one, indices))
    return jax.tree.map(lambda x: x.reshape(shape), jax.lax.map(one, indices))


@program
def _estimate(value: Array, error: Array, status: Array) -> Estimate:
    return Estimate.of(value, jax.lax.stop_gradient(error), status)


@program
def _evidence(log_mass: Array, status: Array, model: BayesianModel) -> Array:
    return Estimate.of(log_mass - log_prior_mass(model), status=status).value


def _measure(chart: Chart, earlier: ArrayLike) -> Measure:
    """`earlier` is a status that is known without a grid, and takes precedence over its own."""
    measure = answer.measure_posterior(chart)
    return measure._replace(status=first_failure(earlier, measure.status))


def on_chart(chart: Chart, data: Any, *, earlier: ArrayLike = 0) -> QuadraturePosterior:
    """The posterior on `chart`, which was made from `data`."""
    earlier = first_failure(
        unless(getattr(data, "valid", True), Status.INVALID_DATA),
        unless(chart.model.valid, Status.INVALID_PARAMETER),
        earlier,
    )
    measure = _measure(chart.marginal() if isinstance(chart, ScaleChart) else chart, earlier)
    status = jax.device_put(measure.status) if on_host(measure) else measure.status
    return QuadraturePosterior(chart=chart, measure=measure, status=status)


def in_bucket(model: BayesianModel, data: Any) -> Any:
    """Concrete life data with the least padding that lets them share a program with others."""
    if type(data) is not Lifetimes or not reads_counts(model.family) or not on_host(data):
        return data
    (real,) = np.nonzero(np.asarray(data.counts) != 0)
    if 0 < real.size < data.times.size:
        data = jax.tree.map(lambda column: np.asarray(column)[real], data)
    return padded(data) if data.times.size > _FEW_ROWS else data


def chart_for(model: BayesianModel, data: Any) -> Chart:
    """The chart on which the scale integrates out, if there is one; else that of the parameters."""
    chart = ParameterChart.of(model, data)
    names = model.family._shape_and_scale(chart.summary)
    if names is None or model.unknown != names or type(model.priors[names[1]]) is not Jeffreys:
        return chart
    return ScaleChart(model, chart.summary, names)


def check_unknowns(model: BayesianModel) -> None:
    """Raise unless the engine can integrate over this model's unknown parameters."""
    name, unknown = model.family.__name__, model.unknown
    if not unknown:
        raise ValueError(f"every parameter of {name} is known: give at least one a prior")
    if len(unknown) > 2:
        raise ValueError(
            f"at most two parameters can be unknown, but {', '.join(unknown)} of {name} have "
            "priors: give the others numbers"
        )


def quadrature_posterior(model: BayesianModel, data: Any) -> QuadraturePosterior:
    """The posterior on the chart of the parameters themselves."""
    check_unknowns(model)
    chart = ParameterChart.of(model, data)
    return on_chart(chart, chart.summary if hasattr(chart.summary, "valid") else data)


@posterior_for(Model)
def _engine_posterior(model: BayesianModel, data: Any, **options: Any) -> Posterior | None:
    if options.pop("method", None) is not None:
        return None
    if options:
        name = model.family.__name__
        raise TypeError(f"the posterior of {name} takes no option {', '.join(options)}")
    check_unknowns(model)
    data = in_bucket(model, data)
    chart: Any = chart_for(model, data)
    checked = chart.summary if hasattr(chart.summary, "valid") else data
    proper = chart.summary.informative if isinstance(chart, ScaleChart) else True
    post = on_chart(chart, checked, earlier=unless(proper, Status.IMPROPER_POSTERIOR))
    return _best_placed(post, checked) if on_host(post) else post


def _best_placed(post: QuadraturePosterior, data: Any) -> QuadraturePosterior:
    """`post`, or the same posterior on another chart if that serves it better."""

    def with_changes(**changes: Any) -> QuadraturePosterior:
        return on_chart(dataclasses.replace(post.chart, **changes), data)

    # A model's own arithmetic may underflow just short of the range's end, while mass is left.
    if post.measure.status == Status.NOT_FINITE and isinstance(post.chart, ParameterChart):
        shorter = with_changes(stretch=_SHORTER)
        post = shorter if shorter.measure.status == 0 else post
    if _suits_other_order(post):
        other = with_changes(names=post.chart.names[::-1])
        resolved = post.measure.status != 0 or other.measure.error <= tolerance()
        if other.measure.status == 0 and resolved:
            return other
    return post


def _suits_other_order(post: QuadraturePosterior) -> bool:
    """Whether a plane might be better placed with its coordinates exchanged."""
    measure = post.measure
    if measure.grid.dimension == 1:
        return False
    if measure.status == 0:
        return measure.error > tolerance() or _has_inner_plateau(measure)
    return measure.status in (Status.NOT_FINITE, Status.INACCURATE)


def _has_inner_plateau(measure: Measure) -> bool:
    """Whether more mass lies far out on the inner axis than on the outer, as under a vague prior.

    A target stops changing along such a plateau, which is then far easier to take across the lines.
    """
    shares, (outer, inner) = measure.shares, measure.grid.nodes
    far_outer = shares[abs(outer - measure.grid.axes[0].centre) > _PLATEAU].sum()
    far_inner = shares[abs(inner - measure.grid.axes[1].centre[..., None, None]) > _PLATEAU].sum()
    return far_inner > max(far_outer, tolerance())
