"""Answering an `Expectation` under a density: on its grid, then on a finer one if need be.

Compiling costs far more than running. So each answer is a chain of small jitted steps, of which
only the first knows the model; the others are shared by every grid of the same shape.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesrel_jax.numerics.checks import is_traced
from bayesrel_jax.numerics.expectations import Expectation, Probability, Quantile, Quantity
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature import averages, derivatives, quantiles
from bayesrel_jax.numerics.quadrature.derivatives import Function
from bayesrel_jax.numerics.quadrature.grid import Density, at_nodes, build_fine_grid
from bayesrel_jax.numerics.quadrature.measure import Measure, mean_of, measure_of
from bayesrel_jax.numerics.quadrature.placement import Terms
from bayesrel_jax.numerics.quadrature.quantiles import Layout, Straightening
from bayesrel_jax.numerics.quadrature.verdict import Verdict, judge, tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import (
    any_in_batch,
    differentiable_as,
    remembering_last,
    stop_gradient,
)

_lay_out = remembering_last(quantiles.lay_out)  # a report asks one posterior for many quantiles


def log_mass(density: Density, measure: Measure) -> Verdict:
    """The logarithm of the density's integral."""
    return _with_retry(_log_mass(density, measure), _log_mass_finely, density, measure)


def answerer(
    density: Density, measure: Measure, asked: Expectation
) -> Callable[[Function], Verdict]:
    """A function that answers `asked` of any quantity, having done the work common to all."""
    attempt = _attempter(density, measure, asked)

    def answer(function: Function) -> Verdict:
        first = attempt(function)
        return _with_retry(first, _answer_finely, density, measure, function, asked, first.value)

    return answer


def _with_retry(first: Verdict, finely: Callable[..., Verdict], *arguments: object) -> Verdict:
    """Outside a trace the need for a finer grid is known, which spares compiling one."""
    if is_traced(first.retry):
        return _retry_if_needed(first, finely, arguments)
    return _better(first, finely(*arguments)) if first.retry else first


@program
def _retry_if_needed(
    first: Verdict, finely: Callable[..., Verdict], arguments: tuple[object, ...]
) -> Verdict:
    needed = any_in_batch(first.retry)
    return jax.lax.cond(needed, lambda: _better(first, finely(*arguments)), lambda: first)


@jax.jit
def _better(first: Verdict, second: Verdict) -> Verdict:
    improved = first.retry & ((first.status != 0) | (second.error < first.error))
    return jax.tree.map(lambda a, b: jnp.where(improved, a, b), second, first)


@remembering_last
def _finer(density: Density, measure: Measure, focus: "_Focus | None" = None) -> Measure:
    return measure_of(build_fine_grid(density, measure.grid, focus))


def _log_mass(density: Density, measure: Measure) -> Verdict:
    verdict = _judge_mass(measure)
    value = differentiable_as(verdict.value, derivatives.log_mass, density, measure)
    return verdict._replace(value=value)


@program
def _judge_mass(measure: Measure) -> Verdict:
    value = measure.top + jnp.log(measure.total)
    size = jnp.maximum(jnp.abs(value), 1.0)
    return judge(value, measure.error, size, measure.status, measure.grid.dimension)


def _log_mass_finely(density: Density, measure: Measure) -> Verdict:
    return _log_mass(density, _finer(density, measure))


class _Focus(eqx.Module):
    """The integrands that a finer grid must resolve for one question."""

    function: Function
    asked: Expectation
    typical: tuple[Array, ...]
    rough_answer: Array

    def __call__(self, *u: Array) -> list[Terms]:
        asked, g = self.asked, self.function(*u)
        if not isinstance(asked, Quantile | Probability):
            centre = averages.centre_of(asked, self.function(*self.typical))
            return averages.integrands(asked, g, centre)[0]
        # A step at the crossing draws small panels to it.
        level = self.rough_answer if isinstance(asked, Quantile) else asked.bound
        return [Terms(jnp.zeros(()), jnp.where(g.value <= level, 1.0, -1.0))]


def _answer_finely(
    density: Density, measure: Measure, function: Function, asked: Expectation, rough: Array
) -> Verdict:
    # Inner rules are not split, so in two coordinates a step would only add noise.
    plain = isinstance(asked, Quantile | Probability) and density.dimension == 2
    focus = None if plain else _Focus(function, asked, measure.typical, rough)
    return _attempter(density, _finer(density, measure, focus), asked)(function)


def _attempter(
    density: Density, measure: Measure, asked: Expectation
) -> Callable[[Function], Verdict]:
    if isinstance(asked, Quantile | Probability):
        layout = _lay_out(measure)
        return lambda function: _level(density, measure, layout, function, asked)
    return lambda function: _average(density, measure, function, asked)


def _average(
    density: Density, measure: Measure, function: Function, asked: averages.Average
) -> Verdict:
    centre, terms, saturated, status = _average_terms(measure, *stop_gradient((function, asked)))
    means = [mean_of(measure, term, saturated) for term in terms]
    verdict = averages.conclude(stop_gradient(asked), centre, means, status, density.dimension)
    inputs, fixed = (density, function, asked), (measure, [mean.matters for mean in means])
    value = differentiable_as(verdict.value, derivatives.average, inputs, fixed)
    return verdict._replace(value=value)


@program
def _average_terms(
    measure: Measure, function: Function, asked: averages.Average
) -> tuple[Array, list[Terms], Array, Array]:
    centre = averages.centre_of(asked, function(*measure.typical))
    g = at_nodes(function, measure.grid.points)
    inside = averages.within_domain(asked, g, measure.grid.log_density > -jnp.inf)
    status = first_failure(measure.status, unless(inside, Status.OUTSIDE_DOMAIN))
    return centre, *averages.integrands(asked, g, centre), status


def _level(
    density: Density,
    measure: Measure,
    layout: Layout,
    function: Function,
    asked: Quantile | Probability,
) -> Verdict:
    line, v = _straightened(layout, stop_gradient(function))
    verdict, level = _solve(layout, line, v, stop_gradient(asked), measure.status)
    inputs, fixed = (density, function, asked), (measure, line, v, level)
    return verdict._replace(
        value=differentiable_as(verdict.value, derivatives.level, inputs, fixed)
    )


@program
def _straightened(layout: Layout, function: Function) -> tuple[Straightening, Array]:
    g = at_nodes(function, layout.points)
    # Where the outer density has underflowed, the inner points mean nothing.
    placed = True if g.value.ndim == 2 else layout.densities[0][..., None, None] > 0
    line = Straightening.of(g, placed)
    return line, line.forward(g)


def _without_nan(layout: Layout, v: Array) -> tuple[Layout, Array, Array]:
    """Count the probability that `v` is NaN as error, and say whether it is negligible."""
    lost = jnp.sum(jnp.where(jnp.isnan(v), layout.shares(), 0.0))
    return layout._replace(error=layout.error + lost), jnp.nan_to_num(v), lost <= tolerance()


@program
def _solve(
    layout: Layout, line: Straightening, v: Array, asked: Quantile | Probability, status: Array
) -> tuple[Verdict, Array]:
    """The answer, and the straightened level at which the quantity was cut."""
    layout, v, finite = _without_nan(layout, v)
    if isinstance(asked, Quantile):
        level, doubt, deviation = quantiles.quantile(layout, v, asked.probability)
        value, below, above = line.backward(level + doubt * jnp.asarray([0.0, -1.0, 1.0]))
        error = jnp.maximum(above - value, value - below)
        size = jnp.abs(value) + jnp.where(line.positive, 0.0, deviation / 10)
    else:
        level = line.forward(Quantity(asked.bound, None))
        value, error = quantiles.probability_below(layout, v, level)
        value, size = jnp.clip(value, 0.0, 1.0), jnp.ones_like(value)
    status = first_failure(status, unless(finite, Status.NOT_FINITE))
    return judge(value, error, size, status, len(layout.points)), level


def density_at(density: Density, measure: Measure, function: Function, x: Array) -> Array:
    """The quantity's probability density at each of `x`; NaN where no grid resolves it."""

    def attempt(measure: Measure) -> Array:
        layout = _lay_out(measure)
        return _slopes(layout, *_straightened(layout, function), x)

    if is_traced((density, function, x)):
        raise TypeError("density is for plots, and does not work under jit, vmap or grad")
    values = attempt(measure)
    return attempt(_finer(density, measure)) if jnp.isnan(values).any() else values


@program
def _slopes(layout: Layout, line: Straightening, v: Array, at: Array) -> Array:
    layout, v, _ = _without_nan(layout, v)
    nudge = quantiles.seam_width(quantiles.moments(layout, v)[1])

    def slope_at(x: Array) -> Array:
        def beside(side: Array) -> tuple[Array, Array]:
            # Exactly where two panels meet, neither holds the crossing: so look to both sides.
            def probability(x: Array) -> tuple[Array, Array]:
                level = line.forward(Quantity(x, None))
                return quantiles.probability_below(layout, v, level + side * nudge)

            return jax.jvp(probability, (x,), (jnp.ones_like(x),), has_aux=True)[1:]

        slope, error = map(jnp.max, jax.vmap(beside)(jnp.asarray([-1.0, 1.0])))
        outside = (line.positive & (x <= 0)) | (line.fraction & (x >= 1))
        slope = jnp.where(outside, 0.0, jnp.maximum(slope, 0.0))
        return jnp.where(error <= 10 * tolerance(), slope, jnp.nan)

    return jax.lax.map(slope_at, at.ravel()).reshape(at.shape)
