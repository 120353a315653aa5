"""Answering: an `Expectation` of any quantity, on the posterior's grid or else on a finer one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bayesrel_jax.inference.engine import averages, derivatives
from bayesrel_jax.inference.engine.chart import Chart
from bayesrel_jax.inference.engine.levels import Function, Levels, levels_of, ready_for, values_at
from bayesrel_jax.inference.engine.measure import Measure, mean_of, measure_of
from bayesrel_jax.inference.engine.place import place, place_finely
from bayesrel_jax.inference.engine.quantiles import quantile
from bayesrel_jax.inference.engine.refine import Terms
from bayesrel_jax.inference.engine.sweeps import adrift
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes
from bayesrel_jax.numerics.arrays import namespace, on_host, select, stage, when
from bayesrel_jax.numerics.expectations import Expectation, Probability, Quantile, Quantity
from bayesrel_jax.numerics.precision import by_precision, float_info, reach, tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import differentiable_as, remembering_last, stop_gradient


class Verdict(NamedTuple):
    """A result before it is blanked, and whether a finer grid should be tried for it.

    `landmark` is what that grid should be refined about: a centre, or a level of the quantity.
    """

    value: Any
    error: Any
    status: Any
    retry: Any
    landmark: Any


def _judge(
    found: averages.Concluded, status: Any, measure: Measure, landmark: Any, leeway: Any = 1.0
) -> Verdict:
    """Hold the error against the size of the result, unless `status` has already failed."""
    xp, info = namespace(found, status), float_info()
    error = xp.where(xp.isnan(found.error), np.inf, found.error) + float(info.eps) * abs(
        found.value
    )
    size = xp.minimum(leeway * found.size, float(info.max))
    accurate = unless(error <= tolerance() * size, Status.INACCURATE)
    retry = (status == 0) & ~(error <= _goal(measure) * size)
    return Verdict(found.value, error, first_failure(status, accurate), retry, landmark)


def _goal(measure: Measure) -> float:
    """A finer line is cheap, so one coordinate aims well inside the tolerance."""
    return by_precision(double=2e-9, single=1e-4) if measure.grid.dimension == 1 else tolerance()


def measure_posterior(chart: Chart) -> Measure:
    """The standard grid. On the host, a finer one takes its place if the density needs it."""
    measure = measure_of(place(chart))
    if on_host(measure) and measure.status == 0 and measure.error > _goal(measure):
        return _finer(chart, None)
    return measure


@remembering_last  # a report asks one posterior many questions
def _finer(chart: Chart, focus: "_Focus | None") -> Measure:
    return measure_of(place_finely(chart, focus))


def _with_retry(first: Verdict, finely: Callable[[], Verdict]) -> Verdict:
    def better() -> Verdict:
        second = finely()
        return select(
            first.retry & ((first.status != 0) | (second.error < first.error)), second, first
        )

    return when(first.retry, better, first)


@stage
def log_mass(chart: Chart, measure: Measure) -> Verdict:
    """The logarithm of the density's integral."""

    def attempt(measure: Measure) -> Verdict:
        xp = namespace(measure)
        value = measure.top + xp.log(measure.total)
        found = averages.Concluded(value, measure.error, xp.maximum(abs(value), 1.0))
        verdict = _judge(found, measure.status, measure, landmark=value)
        return verdict._replace(
            value=differentiable_as(value, derivatives.log_mass, chart, measure)
        )

    return _with_retry(attempt(measure), lambda: attempt(_finer(chart, None)))


@stage
def answer(chart: Chart, measure: Measure, function: Function, asked: Expectation) -> Verdict:
    """What is `asked` of a quantity, which is a `function` of the chart's coordinates."""
    is_level = isinstance(asked, Quantile | Probability)
    attempt: Any = _level if is_level else _average
    first = attempt(chart, measure, function, asked)

    def finely() -> Verdict:
        # On a plane a step crosses every line somewhere else, so chasing it would not help.
        plain = is_level and chart.dimension == 2
        finer = _finer(chart, None if plain else _Focus(function, asked, first.landmark))
        if finer.grid is measure.grid:  # the posterior itself already needed it
            return first
        return attempt(chart, finer._replace(status=measure.status), function, asked)

    return _with_retry(first, finely)


class _Focus(eqx.Module):
    """The integrands that a finer grid must resolve for one question."""

    function: Function
    asked: Expectation
    landmark: Any

    def __call__(self, nodes: Nodes) -> list[Terms]:
        g = at_nodes(self.function, nodes)
        if not isinstance(self.asked, Quantile | Probability):
            return averages.integrands(self.asked, averages.averaged(self.asked, g), self.landmark)[
                0
            ]
        # A step at the crossing draws small panels to it.
        xp = namespace(g)
        return [Terms(xp.zeros_like(g.value), xp.where(g.value <= self.landmark, 1.0, -1.0))]


def _average(
    chart: Chart, measure: Measure, function: Function, asked: averages.Average
) -> Verdict:
    held, grid = stop_gradient(asked), measure.grid
    g = values_at(stop_gradient(function), grid.nodes)
    x = averages.averaged(held, g)
    centre = averages.centre_at(x, measure.shares.argmax())
    terms, saturated = averages.integrands(held, x, centre)
    means = [mean_of(measure, term, saturated) for term in terms]
    inside = ~(averages.outside_domain(held, g) & (grid.log_density > -np.inf)).any()
    status = first_failure(
        measure.status, unless(inside, Status.OUTSIDE_DOMAIN), *(mean.status for mean in means)
    )
    verdict = _judge(averages.conclude(held, centre, means), status, measure, landmark=centre)
    inputs = chart, function, asked
    value = differentiable_as(verdict.value, derivatives.average, inputs, (measure, means))
    return verdict._replace(value=value)


def _level(
    chart: Chart, measure: Measure, function: Function, asked: Quantile | Probability
) -> Verdict:
    held, fixed = stop_gradient(asked), stop_gradient(function)
    levels = levels_of(measure, fixed)
    xp, line = namespace(levels, held), levels.line
    if isinstance(held, Quantile):
        p = xp.asarray(held.probability)
        levels, crosswise = ready_for(levels, measure, fixed, levels.spread.guess(p))
        enough = float(float_info().eps) ** 0.5
        level, doubt = quantile(lambda c: levels.below(c, crosswise), levels.spread, p, enough)
        found = _quantile_at(measure, levels, level, doubt)
        landmark = found.value
    else:
        landmark = xp.asarray(held.bound)
        level = line.forward(Quantity(landmark, None))
        levels, crosswise = ready_for(levels, measure, fixed, level)
        mass, _, error = levels.below(level, crosswise)
        error += adrift(measure, levels.own_values, level)
        found = averages.Concluded(xp.clip(mass, 0.0, 1.0), error, xp.ones_like(mass))
    status = first_failure(measure.status, unless(levels.lost <= tolerance(), Status.NOT_FINITE))
    verdict = _judge(found, status, measure, landmark, getattr(held, "leeway", 1.0))
    inputs, found_on = (chart, function, asked), (measure, levels, level, crosswise)
    return verdict._replace(
        value=differentiable_as(verdict.value, derivatives.level, inputs, found_on)
    )


def _quantile_at(measure: Measure, levels: Levels, level: Any, doubt: Any) -> averages.Concluded:
    xp, line = namespace(levels, level), levels.line
    value, below, above = (line.backward(level + side * doubt) for side in (0, -1, 1))
    error = xp.maximum(above - value, value - below)
    size = abs(value) + xp.where(line.positive, 0.0, levels.spread.deviation / 10)
    # A quantile that lies beyond the range of the coordinates is unknown, unless it underflows.
    beyond = adrift(measure, levels.own_values, level) > tolerance()
    vanishes = beyond & line.positive & (above < np.exp(-0.8 * reach()))
    return averages.Concluded(
        xp.where(vanishes, 0.0, value),
        xp.where(vanishes, above, xp.where(beyond, np.inf, error)),
        xp.where(vanishes, 1.0, size),
    )


def density_at(chart: Chart, measure: Measure, function: Function, x: Any) -> np.ndarray:
    """The quantity's probability density at each of `x`; NaN where no grid resolves it."""
    if not on_host((chart, function, x)):
        raise TypeError("density is for plots, and does not work under jit, vmap or grad")

    def attempt(measure: Measure) -> np.ndarray:
        levels = levels_of(measure, function)
        levels, crosswise = ready_for(levels, measure, function, levels.spread.mean)
        return np.reshape([_density(levels, crosswise, one) for one in np.ravel(x)], np.shape(x))

    with np.errstate(all="ignore"):
        values = attempt(measure)
        return attempt(_finer(chart, None)) if np.isnan(values).any() else values


def _density(levels: Levels, crosswise: Any, x: Any) -> float:
    if (levels.line.positive and x <= 0) or (levels.line.fraction and x >= 1):
        return 0.0
    level = levels.line.forward(Quantity(x, None))
    found = levels.below(level, crosswise)
    if levels.cross is not None and not found.error <= tolerance():
        crosswise = ~crosswise
        found = levels.below(level, crosswise)
    if not found.slope > 0:  # exactly where two panels meet, neither holds the crossing
        found = levels.below(level + levels.spread.nudge(), crosswise)
    density = max(found.slope, 0.0) * levels.line.slope(x)
    return density if found.error <= 10 * tolerance() else np.nan
