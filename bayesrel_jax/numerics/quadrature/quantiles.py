"""The distribution of any quantity g on a grid: probabilities and quantiles, with their errors.

Along one line, P(g <= c) is the mass between the points where g crosses c. Both the crossings
and the mass come from the panels' polynomials, so g need not be monotone.

With two coordinates, the inner one is first replaced by its normal score given the outer one.
The two are then independent, and lines may run either way. Each probability is taken along the
direction that g crosses more squarely, which is the one with the smaller error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from bayesrel_jax.numerics.expectations import Quantity
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature import rules
from bayesrel_jax.numerics.quadrature.grid import along
from bayesrel_jax.numerics.quadrature.measure import Measure
from bayesrel_jax.numerics.quadrature.placement import Axis, scaled_exp

# Panel edges for the normal score. The mass beyond them, 4e-11, is counted in the error.
_SCORE_EDGES = (0.0, 1.2, 2.4, 3.4, 4.4, 5.4, 6.6)
_BEYOND_SCORES = 5e-11
# Logarithms are cut off here, well past where their exponentials underflow or overflow.
LARGEST_LOG = 1e4


class Layout(NamedTuple):
    """Points, and for each coordinate its own density on its panels; the two are independent."""

    points: tuple[Array, ...]
    densities: tuple[Array, ...]
    error: Array  # in any probability, from what `densities` do not show

    def shares(self) -> Array:
        """The probability that each point stands for."""
        outer, *inner = (y * rules.weights()[None] for y in self.densities)
        return outer[..., None, None] * inner[0][None, None] if inner else outer


@program
def lay_out(measure: Measure) -> Layout:
    """Rewrite a grid in independent coordinates."""
    grid = measure.grid
    points, factors = grid.points, grid.factors
    joint = scaled_exp(grid.log_density)[0] * factors[-1]
    if grid.inner is None:
        return Layout(points, (joint / along(joint),), measure.beyond)

    joint *= factors[0][..., None, None]
    joint /= along(along(joint))
    inner_error = along(jnp.sum(rules.error(joint), axis=-1))
    coarse = np.unique([-np.asarray(_SCORE_EDGES), _SCORE_EDGES])
    # A grid with many inner panels is a fine one, and gets as much more resolution here.
    parts = max(1, grid.log_density.shape[2] // (coarse.size - 1))
    steps = np.arange((coarse.size - 1) * parts + 1) / parts
    edges = jnp.asarray(np.interp(steps, np.arange(coarse.size), coarse), float)
    widths = jnp.diff(edges)[:, None]
    scores = edges[:-1, None] + widths * rules.nodes()[None]
    normal = jnp.exp(-(scores**2) / 2) * widths
    conditional = scaled_exp(grid.log_density, axis=(2, 3))[0] * factors[1]
    invert = jax.vmap(jax.vmap(lambda axis, y: _invert(axis, y, ndtr(scores))))
    return Layout(
        (points[0], invert(grid.inner, conditional)),
        (along(joint), normal / along(normal)),
        inner_error + measure.beyond + _BEYOND_SCORES,
    )


def _invert(axis: Axis, density: Array, probabilities: Array) -> Array:
    """The coordinate below which a line has each of the given probabilities."""
    running, terms = rules.running_integral(density), rules.antiderivative(density)
    after = jnp.cumsum(running[:, -1])

    def one(probability: Array) -> Array:
        level = probability * after[-1]
        panel = jnp.sum(after[:-1] < level)
        level -= after[panel] - running[panel, -1]
        cell = jnp.sum(running[panel, 1:-1] < level)
        x = rules.solve_in_cell(terms[panel], running[panel], cell, level)
        return axis.at(axis.edges[panel] + x * (axis.edges[panel + 1] - axis.edges[panel]))[0]

    return jax.vmap(jax.vmap(one))(probabilities)


class Straightening(NamedTuple):
    """An increasing map under which g is close to a polynomial on each panel.

    It is ln g for a `positive` quantity, and -ln(-ln g) for one that is also a `fraction`.
    """

    positive: Array
    fraction: Array

    @classmethod
    def of(cls, g: Quantity, possible: Array | bool) -> "Straightening":
        least, greatest = g.extremes(possible)
        return cls(least >= 0, (least >= 0) & (greatest <= 1))

    def forward(self, g: Quantity) -> Array:
        log = jnp.log(jnp.where(self.positive, g.value, 1.0)) if g.log is None else g.log
        twice = -jnp.log(jnp.where(self.fraction, jnp.maximum(-log, 0.0), 1.0))
        log = jnp.clip(jnp.where(self.fraction, twice, log), -LARGEST_LOG, LARGEST_LOG)
        log = jnp.where(g.value < 0, -2 * LARGEST_LOG, log)
        limit = float(rules.float_info().max) ** 0.5  # so that squares exist
        return jnp.where(self.positive, log, jnp.clip(g.value, -limit, limit))

    def backward(self, v: Array) -> Array:
        log = jnp.where(self.fraction, -jnp.exp(-jnp.where(self.fraction, v, 0.0)), v)
        return jnp.where(self.positive, jnp.exp(jnp.where(self.positive, log, 0.0)), v)


def _along_line(density: Array, v: Array, c: Array) -> tuple[Array, Array]:
    """P(v <= c) on one line of shape (panels, points), and its error."""
    running = rules.running_integral(density)
    cells, below = jnp.diff(running), v <= c
    crossed = jnp.where(below[:, :-1] != below[:, 1:], jnp.abs(cells), 0.0)
    heaviest = jnp.argmax(crossed)
    others = crossed.ravel().at[heaviest].set(0.0)
    second = jnp.argmax(others)

    def part_below(index: Array) -> tuple[Array, Array]:
        panel, cell = jnp.divmod(index, rules.POINTS - 1)
        x = rules.solve_in_cell(rules.interpolant(v[panel]), v[panel], cell, c)
        before = rules.polynomial_at(rules.antiderivative(density[panel]), x) - running[panel, cell]
        rise = jnp.abs(v[panel, cell + 1] - v[panel, cell])
        doubt = jnp.abs(cells[panel, cell]) * rules.error(v[panel]) / rise
        part = jnp.where(below[panel, cell], before, cells[panel, cell] - before)
        return part, jnp.minimum(doubt, jnp.abs(running[panel, -1]))

    real = jnp.stack([crossed.ravel()[heaviest], others[second]]) > 0
    parts, doubts = jax.vmap(part_below)(jnp.stack([heaviest, second]))
    whole_cells = jnp.sum(jnp.where(below[:, :-1] & below[:, 1:], cells, 0.0))
    probability = whole_cells + jnp.sum(jnp.where(real, parts, 0.0))
    # The density is normalised, so an error on one side counts in proportion to the other side.
    bearing = jnp.where(below.all(1), 1 - probability, jnp.where(below.any(1), 1.0, probability))
    error = jnp.sum(rules.error(density) * jnp.abs(bearing)) + jnp.sum(jnp.where(real, doubts, 0.0))
    return probability, error + jnp.sum(others) - others[second]


def probability_below(layout: Layout, v: Array, c: Array) -> tuple[Array, Array]:
    """P(v <= c) and its error, where `v` holds a value for each of the layout's points."""

    def across(outer: Array, inner: Array, v: Array) -> tuple[Array, Array]:
        given, errors = jax.vmap(jax.vmap(lambda line: _along_line(inner, line, c)))(v)
        error = jnp.sum(rules.error(outer * given) + rules.integral(outer * errors))
        return along(outer * given), error

    if len(layout.densities) == 1:
        probability, error = _along_line(layout.densities[0], v, c)
    else:
        first, second = layout.densities
        one, other = across(first, second, v), across(second, first, v.transpose(2, 3, 0, 1))
        probability = jnp.where(one[1] <= other[1], one[0], other[0])
        error = jnp.fmin(one[1], other[1])
    rounding = 4 * rules.float_info().eps * probability
    return probability, jax.lax.stop_gradient(error + layout.error + rounding)


def moments(layout: Layout, v: Array) -> tuple[Array, Array]:
    """The mean and deviation of `v`, less its remote tails."""
    shares = layout.shares()
    present = shares > rules.float_info().eps
    mean = jnp.sum(jnp.where(present, shares * v, 0.0))
    return mean, jnp.sqrt(jnp.sum(jnp.where(present, shares * (v - mean) ** 2, 0.0)))


def seam_width(deviation: Array) -> Array:
    """A step in `v` that clears the gap between the guard nodes of two panels."""
    return 20 * rules.nodes()[0] * deviation


class _Search(NamedTuple):
    steps: Array
    trial: Array
    bracket: Array
    sure: Array  # a bracket that holds even allowing for the errors
    error: Array
    done: Array


def quantile(layout: Layout, v: Array, p: Array) -> tuple[Array, Array, Array]:
    """The `p` quantile of `v`, its error, and the deviation of `v`.

    Newton's method on the logit of the probability, inside a bracket. Bisection takes over where
    that fails, as at a value that has a probability of its own.
    """
    eps = float(rules.float_info().eps)
    mean, deviation = moments(layout, v)
    present = layout.shares() > eps**2
    low, high = jnp.min(jnp.where(present, v, jnp.inf)), jnp.max(jnp.where(present, v, -jnp.inf))
    ends = jnp.stack([low - 2 * eps * (jnp.abs(low) + eps), high])

    def logit(x: Array) -> Array:
        return jnp.log(x / (1 - x))

    def step(state: _Search) -> _Search:
        c = state.trial
        reached, slope, error = jax.jvp(
            lambda c: probability_below(layout, v, c), (c,), (jnp.ones_like(c),), has_aux=True
        )
        miss = reached - p
        bracket = jnp.where(jnp.stack([miss < 0, miss >= 0]), c, state.bracket)
        sure = jnp.where(jnp.stack([miss < -error, miss >= error]), c, state.sure)
        newton = c - (logit(reached) - logit(p)) * reached * (1 - reached) / slope
        inside = (newton >= bracket[0]) & (newton <= bracket[1])
        # The last step squares the miss, so it need only be within the root of the rounding error.
        met = jnp.abs(miss) <= jnp.minimum(error, eps**0.5 * p * (1 - p)) + 2 * eps * p
        # Exactly where two panels meet, neither holds the crossing and there is no slope: step off.
        seam = met & ~(slope > 0)
        met, inside = met & ~seam, inside & ~seam
        collapsed = bracket[1] - bracket[0] <= 4 * eps * (jnp.max(jnp.abs(bracket)) + eps)
        fallback = jnp.where(met, c, jnp.where(collapsed, bracket[1], jnp.mean(bracket)))
        fallback = jnp.where(seam & ~collapsed, c + seam_width(deviation), fallback)
        trial = jnp.where(inside & ~collapsed, newton, fallback)
        by_slope = jnp.where(slope > 0, (jnp.abs(miss) + error) / slope, jnp.inf)
        error = jnp.minimum(by_slope, sure[1] - sure[0])
        return _Search(state.steps + 1, trial, bracket, sure, error, met | collapsed)

    guess = jnp.clip(mean + deviation * logit(p) / 1.8, low, high)  # as for a logistic shape
    start = _Search(
        jnp.asarray(0), guess, ends, ends, jnp.full_like(guess, jnp.inf), ~(low <= high)
    )
    # Bisection alone needs about 70 steps to close from the widest bracket to rounding error.
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < 100), step, start)
    return end.trial, end.error, deviation
