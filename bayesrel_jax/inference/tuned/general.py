"""A quick posterior for any model with one or two unknowns, smooth priors and a single peak.

It spends a few dozen likelihoods an unknown where `posterior` spends hundreds. An answer stands
only if its error bound meets the tolerance, and probes out to the end of the floating-point range
find no second peak and no tail that matters. If not, it tries a larger rule, then gives up.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.coordinates import Chart, ParameterChart
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.quadrature import QuadraturePosterior, _breakpoint_count
from bayesrel_jax.inference.targets import Target, evaluate
from bayesrel_jax.inference.tuned.registry import tuned_for
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.models.distribution import Distribution
from bayesrel_jax.numerics.checks import as_real
from bayesrel_jax.numerics.expectations import Expectation, LogMeanExp, Mean, Quantile, Quantity
from bayesrel_jax.numerics.quadrature import averages, trapezoid
from bayesrel_jax.numerics.quadrature.placement import Peak, known, reach
from bayesrel_jax.numerics.quadrature.rules import by_precision, float_info
from bayesrel_jax.numerics.quadrature.trapezoid import PROBES, Line, Size
from bayesrel_jax.numerics.quadrature.verdict import tolerance
from bayesrel_jax.numerics.status import Estimate, Status, unless
from bayesrel_jax.numerics.transforms import any_in_batch

_FIRST_WIDTH = 0.2  # the deviation of a coordinate, as first guessed


def _size(larger: bool) -> Size:
    """The smaller rule suits ten failures or more, and the larger one two."""
    if larger:
        return Size(80, by_precision(double=36.0, single=24.0), 4)
    return Size(32, by_precision(double=19.0, single=14.0), 2)


def is_smooth(model: BayesianModel) -> bool:
    """Whether no prior declares the many kinks or modes that a kernel density does."""
    return all(_breakpoint_count(prior) < 4 for prior in model.priors.values())


class General(eqx.Module):
    """`data -> posterior`. The search for the peak starts at `guesses`, if there are any."""

    model: BayesianModel
    guesses: dict[str, Array]

    def __init__(self, model: BayesianModel, truth: Any) -> None:
        self.model, self.guesses = model, {}
        if type(truth) is model.family:
            self.guesses = {name: as_real(getattr(truth, name)) for name in model.unknown}

    def __call__(self, data: Any) -> Posterior:
        # Whatever of the full posterior goes unread is never compiled.
        full = posterior(self.model, _padded(self.model.family, data))
        if not isinstance(full, QuadraturePosterior) or not is_smooth(self.model):
            return full
        return quicken(full, self.guesses, getattr(data, "valid", True))


def _padded(family: type[Model], data: Any) -> Any:
    """Lifetimes in whole vectors of eight rows: a loop's ragged end can halve its speed."""
    counts_rows = family.log_likelihood is Distribution.log_likelihood
    if not counts_rows or not isinstance(data, Lifetimes) or data.times.size % 8 < 5:
        return data  # a short end costs less than the padding would
    rows = np.arange(-(-data.times.size // 8) * 8)
    real = rows < data.times.size
    padded = jax.tree.map(lambda column: column[np.where(real, rows, 0)], data)
    return eqx.tree_at(lambda d: d.counts, padded, padded.counts * real.astype(float))


def quicken(
    full: QuadraturePosterior,
    guesses: dict[str, Array],
    valid: ArrayLike,
    chart: Chart | None = None,
) -> Posterior:
    """The quick form of a posterior whose data are `valid`.

    A `chart` stands in for the posterior's own, from which its density may differ by a factor.
    """
    chart = full.chart if chart is None else chart
    grid = _lay(chart, guesses, _size(larger=False))
    status = unless(full.model.valid & valid, Status.INACCURATE)
    return _GeneralPosterior(full=full, chart=chart, guesses=guesses, grid=grid, status=status)


@tuned_for(Model)
def tuned_general(model: BayesianModel, truth: Any, *_: Any) -> General | None:
    """The quick posterior, if the priors allow."""
    return General(model, truth) if is_smooth(model) and len(model.unknown) <= 2 else None


class _Grid(NamedTuple):
    """Nodes and then probes, along one axis a coordinate.

    Attributes:
        outer: The first coordinate's rule.
        points: Each coordinate's values. The second has a row for each point of the first.
        log_density: Less its greatest value at the nodes.
        log_masses: The same, with each point's log width.
        masses: Of the nodes alone.
        single: Whether the density keeps falling along the first coordinate's probes.
    """

    outer: Line
    points: tuple[Array, ...]
    log_density: Array
    log_masses: Array
    masses: Array
    single: Array

    @property
    def nodes(self) -> tuple[slice, ...]:
        """The index of the nodes, in arrays whose last axes are the grid's."""
        return (..., *(slice(size) for size in self.masses.shape))  # type: ignore[arg-type]

    def rim(self, values: Array) -> Array:
        """Values at all other points, along one last axis."""
        size = len(self.masses)
        if self.masses.ndim == 1:
            return values[..., size:]
        parts = values[..., size:, :], values[..., :size, size:]
        return jnp.concatenate([x.reshape(*x.shape[:-2], -1) for x in parts], axis=-1)


def _over(function: Callable[..., Any], points: tuple[Array, ...]) -> Any:
    """`function` at every point, with the grid's axes last. Rows share the outer value's work."""
    if len(points) == 1:
        return jax.vmap(function, out_axes=-1)(*points)
    return jax.vmap(jax.vmap(function, (None, 0), -1), out_axes=-2)(*points)


def _hints(chart: Chart, guesses: dict[str, Array], *outer: Array) -> tuple[Array, Array]:
    """For the coordinate after `outer`: where to start, and where its prior may have a peak."""
    if not isinstance(chart, ParameterChart):
        return jnp.zeros(()), chart.breakpoints(*outer)
    name = chart.names[len(outer)]
    span = chart._range(name, chart._walk(outer)[0])
    landmarks = span.coordinate(jnp.asarray(chart.model.priors[name].breakpoints, float))
    start = jnp.zeros(())
    for guess in (*landmarks[:1], *([span.coordinate(guesses[name])] if name in guesses else [])):
        start = jnp.where(jnp.abs(guess) < reach(), guess, start)
    return start, landmarks


@eqx.filter_jit
def _lay(chart: Chart, guesses: dict[str, Array], size: Size) -> _Grid:
    @jax.jit  # so that each way of batching it shares one trace of the model
    def log_density(*u: Array) -> Array:
        return chart.log_density(*u)

    def peak_of(function: Callable[[Array], Array], *outer: Array) -> Peak:
        start = _hints(chart, guesses, *outer)[0]
        return trapezoid.climb(jax.vmap(function), start, jnp.asarray(_FIRST_WIDTH, float))

    def line_of(function: Callable[[Array], Array], *outer: Array) -> tuple[Line, Array, Array]:
        line = trapezoid.fit_line(jax.vmap(function), peak_of(function, *outer), size)
        return line, *line.points(size.nodes, _hints(chart, guesses, *outer)[1])

    def rough_marginal(u: Array) -> Array:
        peak = peak_of(functools.partial(log_density, u), u)
        return peak.height + jnp.log(peak.width)  # Laplace's approximation

    outer, u, log_widths = line_of(log_density if chart.dimension == 1 else rough_marginal)
    points: tuple[Array, ...] = (u,)
    if chart.dimension == 2:
        # Lines at the probes take longer to place, and should not keep the others waiting.
        lines = jax.jit(jax.vmap(lambda u: line_of(functools.partial(log_density, u), u)[1:]))
        inner, inner_widths = map(
            jnp.vstack, zip(*map(lines, jnp.split(u, [size.nodes])), strict=True)
        )
        points, log_widths = (u, inner), log_widths[:, None] + inner_widths

    nodes = (slice(size.nodes),) * chart.dimension
    values = _over(log_density, points)
    values -= jnp.max(values[nodes])
    log_masses = values + log_widths
    profile = known(values) if chart.dimension == 1 else known(values).max(axis=1)
    ladders = profile[size.nodes : size.nodes + 2 * PROBES].reshape(2, PROBES)
    before = jnp.stack([profile[0], profile[size.nodes - 1]])[:, None]
    # So far down, a rise is the noise of a search that did not settle, and cannot be a peak's foot.
    rises = (ladders > jnp.hstack([before, ladders[:, :-1]])) & (ladders > -200)
    return _Grid(outer, points, values, log_masses, jnp.exp(log_masses[nodes]), ~rises.any())


def _mass(grid: _Grid) -> tuple[Array, Array]:
    """The total mass, and its relative error."""
    total, error = trapezoid.integrate(grid.masses, grid.masses.ndim)
    error += jnp.sum(jnp.exp(known(grid.rim(grid.log_masses))))
    return total, jnp.where(grid.single, error / total, jnp.inf)


def _average(grid: _Grid, g: Quantity, asked: Mean | LogMeanExp) -> tuple[Array, Array]:
    """The answer and its error, from the quantity at every point."""
    axes, (total, mass_error) = grid.masses.ndim, _mass(grid)
    x = averages._averaged(asked, jax.tree.map(lambda v: v[grid.nodes], g))
    centre = x.value[(..., *(size // 2 for size in grid.masses.shape))]
    offsets = x.value - jnp.expand_dims(centre, range(-axes, 0))
    if isinstance(asked, LogMeanExp):
        offsets = jnp.expm1(asked.rate * offsets)
    offsets = jnp.where(x.saturated, jnp.nan, offsets)
    shift, error = trapezoid.integrate(offsets * jnp.broadcast_to(grid.masses, offsets.shape), axes)

    far = jax.tree.map(grid.rim, g)
    (terms,), saturated = averages.integrands(asked, far, centre[..., None])
    log_density, log_masses = (
        jnp.broadcast_to(known(grid.rim(v)), saturated.shape)
        for v in (grid.log_density, grid.log_masses)
    )
    # Where the integrand has overflowed, the density must be smaller than any float can offset.
    unknown = saturated | jnp.isnan(terms.log)
    beyond = jnp.where(log_density < -2 * reach(), 0.0, jnp.inf)
    beyond = jnp.where(unknown, beyond, jnp.exp(log_masses + terms.log))
    possible = jnp.broadcast_to(grid.log_density > -jnp.inf, g.value.shape)
    error += jnp.where(averages.within_domain(asked, g, possible), beyond.sum(axis=-1), jnp.inf)

    shift, error = shift / total, (error + mass_error * jnp.abs(shift)) / total
    # The density's own error says how far to trust an integrand that looks constant.
    error = jnp.where(mass_error < 10 * tolerance(), error, jnp.inf)
    if isinstance(asked, LogMeanExp):
        centre, shift, error = asked.rate * centre, jnp.log1p(shift), error / (1 + shift)
    return centre + shift, error + 4 * float_info().eps * jnp.abs(centre)


def _quantile(grid: _Grid, g: Callable[[Array], Array], probability: Array) -> tuple[Array, Array]:
    """The same for a quantile of a function of the first coordinate, which must be monotone."""
    total, error = _mass(grid)
    shares = grid.masses.reshape(len(grid.masses), -1).sum(axis=1) / total
    levels = jnp.stack([probability, 1 - probability])
    t, doubt = jax.vmap(trapezoid.quantile, (None, 0, None))(shares, levels, error)
    around = grid.outer.at(t[:, None] + doubt[:, None] * jnp.asarray([[0.0, -1.0, 1.0]]))
    values = jax.vmap(g)(jnp.concatenate([around.ravel(), grid.points[0][: shares.size]]))
    steps = jnp.diff(values[6:], axis=0)
    rising, falling = jnp.all(steps >= 0, axis=0), jnp.all(steps <= 0, axis=0)
    value, one, other = jnp.where(
        jnp.broadcast_to(rising, values[:3].shape), values[:3], values[3:6]
    )
    error = jnp.maximum(jnp.abs(one - value), jnp.abs(other - value))
    return value, jnp.where((rising | falling) & (doubt.max() < 0.01), error, jnp.inf)


class _GeneralPosterior(Posterior):
    full: QuadraturePosterior
    chart: Chart
    guesses: dict[str, Array]
    grid: _Grid
    status: Array

    def estimate(self, target: Target, loss: Any = None) -> Estimate:
        def on(grid: _Grid) -> Estimate:
            found = Posterior.estimate(dataclasses.replace(self, grid=grid), target, loss)
            # The tolerance is on the estimate: a loss may magnify the errors of its parts.
            good = found.ok & (found.error <= tolerance() * jnp.abs(found.value))
            return Estimate.of(found.value, found.error, unless(good, Status.INACCURATE))

        if loss is not None and not all(
            isinstance(x, Mean | LogMeanExp) for x in loss.expectations()
        ):
            return super().estimate(target, loss)
        first = on(self.grid)

        def again() -> Estimate:
            second = on(_lay(self.chart, self.guesses, _size(larger=True)))
            return jax.tree.map(functools.partial(jnp.where, first.ok), first, second)

        return jax.lax.cond(any_in_batch(~first.ok), again, lambda: first)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        chart, checked = self.chart, True
        named = (
            isinstance(chart, ParameterChart) and isinstance(target, str) and target in chart.names
        )

        def g(*u: Array) -> Quantity:
            return evaluate(target, chart.model_at(*u))

        if isinstance(expectation, Mean | LogMeanExp):
            quantity = _over(g, self.grid.points)
            value, error = _average(self.grid, quantity, expectation)
            checked = False
        elif isinstance(expectation, Quantile) and (chart.dimension == 1 or named):
            if named and isinstance(chart, ParameterChart):
                names = sorted(chart.names, key=lambda name: name != target)
                chart = dataclasses.replace(chart, names=tuple(names))
            grid, rest = (
                _lay(chart, self.guesses, _size(larger=True)),
                jnp.zeros(chart.dimension - 1),
            )
            value, error = _quantile(grid, lambda u: g(u, *rest).value, expectation.probability)
        else:
            return self.full._expect(target, expectation)
        good = (
            self.ok
            & expectation.valid
            & getattr(target, "valid", True)
            & jnp.isfinite(value + error)
        )
        if checked:
            good &= error <= tolerance() * jnp.abs(value)
        return Estimate.of(value, error, unless(good, Status.INACCURATE))

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self.full.log_evidence
