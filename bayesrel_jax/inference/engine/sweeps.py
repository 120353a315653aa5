"""The distribution function of a quantity on a grid, by sweeping it with lines.

With two coordinates, the lines may be the grid's own inner ones. That is poor for a quantity that
hardly changes along them, so there is a second sweep, whose lines join the points that have the
same normal score on each inner line. A probability comes from the sweep with the smaller error.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine.crossings import Below, cross, mass_below, running_masses
from bayesrel_jax.inference.engine.measure import Measure, ends_of, weights_on_lines
from bayesrel_jax.inference.engine.place import Grid
from bayesrel_jax.inference.engine.refine import scaled_exp
from bayesrel_jax.inference.engine.rules import POINTS, rule
from bayesrel_jax.inference.engine.survey import Axis
from bayesrel_jax.inference.engine.weigh import Nodes
from bayesrel_jax.numerics.arrays import leading, namespace, pick, stage, trailing
from bayesrel_jax.numerics.precision import float_info

# Panel edges for the normal score. The mass beyond them, 4e-11, is counted in the error.
_SCORE_EDGES = np.array([-6.6, -5.4, -4.4, -3.4, -2.4, -1.2, 0, 1.2, 2.4, 3.4, 4.4, 5.4, 6.6])
_BEYOND_SCORES = 5e-11


class Sweep(NamedTuple):
    """A posterior as lines, each with its own share of the probability.

    Attributes:
        running: The mass from the start of each panel to each of its points.
        tails: The mass beyond each end of each line.
        doubts: The error in the mass of each panel.
        across: The weights that sum over the lines; None if there is only one.
        error: In any probability, from what the lines do not show.
    """

    running: Any
    tails: Any
    doubts: Any
    across: Any
    error: Any

    @classmethod
    def of(cls, density: Any, tails: Any, across: Any, error: Any) -> "Sweep":
        """From a density on the panels, to be normalised."""
        running = running_masses(rule(), density)
        on_lines = (running[..., -1] - running[..., 0]).sum(axis=-1) + tails.sum(axis=-1)
        total = on_lines if across is None else (across * on_lines).sum()
        # The gaps at the guards cost each panel about the same share of its mass, but not a tail.
        in_tails = tails.sum() if across is None else (across * tails.sum(axis=-1)).sum()
        error = error + 10 * rule().guard * in_tails / total
        return cls(running / total, tails / total, rule().error(density) / total, across, error)

    def _summed(self, on_lines: Any) -> Any:
        return on_lines if self.across is None else (self.across * on_lines).sum()

    def below(self, v: Any, level: Any) -> Below:
        """P(v <= level), where `v` has a value for each point of each line."""
        xp = namespace(self, v, level)
        found = mass_below(rule(), self.running, v, level, most_crossings=2)
        on_lines = found.mass + xp.where(ends_of(v) <= level, self.tails, 0.0).sum(axis=-1)
        mass, under = self._summed(on_lines), v <= level
        # The density is normalised, so an error on one side counts in proportion to the other side.
        bearing = xp.where(under.all(axis=-1), 1 - mass, xp.where(under.any(axis=-1), 1.0, mass))
        error = self._summed(found.error + (self.doubts * abs(bearing)).sum(axis=-1))
        if self.across is not None:
            error += rule().error(on_lines).sum()
        rounding = 4 * float(float_info().eps) * mass
        return Below(mass, self._summed(found.slope), error + self.error + rounding)


@stage
def own_sweep(measure: Measure) -> Sweep:
    """Along the grid's own lines."""
    grid, values = measure.grid, scaled_exp(measure.grid.log_density)[0]
    across = None
    if grid.dimension == 2:
        factor, lengths = grid.factors[0], measure.tail_lengths[0]
        across = weights_on_lines(factor, lengths) / namespace(grid).where(factor > 0, factor, 1.0)
        values = values * leading(factor, values.ndim)
    tails = ends_of(values) * measure.tail_lengths[-1]
    return Sweep.of(values * grid.factors[-1], tails, across, measure.beyond)


def _scores(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores, and the normal density on their panels. A fine grid gets twice as many."""
    parts = 2 if min(grid.log_density.shape[::2]) >= 18 else 1
    steps = np.arange((_SCORE_EDGES.size - 1) * parts + 1) / parts
    edges = np.interp(steps, np.arange(_SCORE_EDGES.size), _SCORE_EDGES)
    scores = rule().spread(edges[:-1], np.diff(edges))
    return scores, np.exp(-(scores**2) / 2) * np.diff(edges)[:, None]


def _conditionals(measure: Measure) -> tuple[Any, Any, Any]:
    """Each inner line's density on its panels and its tails, and the unit that they are in."""
    xp, grid = namespace(measure), measure.grid
    values, top = scaled_exp(grid.log_density, axis=(2, 3))
    tails = ends_of(values) * measure.tail_lengths[1]
    return values * grid.factors[1], tails, xp.exp(xp.minimum(top - measure.top, 0.0))


@stage
def cross_sweep(measure: Measure) -> Sweep:
    """Along the outer coordinate of a plane."""
    xp, factor, (_, normal) = namespace(measure), measure.grid.factors[0], _scores(measure.grid)
    density, tails, heights = _conditionals(measure)
    marginal = heights * (rule().integral(density).sum(axis=-1) + tails.sum(axis=-1))
    inner_doubts = heights * rule().error(density).sum(axis=-1)
    inner_error = rule().integral(inner_doubts * factor).sum() / measure.total
    return Sweep.of(
        normal[..., None, None] * (marginal * factor)[None, None],
        normal[..., None] * (ends_of(marginal) * measure.tail_lengths[0])[None, None],
        xp.asarray(np.broadcast_to(rule().weights, normal.shape), float),
        inner_error + measure.beyond + _BEYOND_SCORES,
    )


@stage
def cross_nodes(measure: Measure) -> Nodes:
    """The nodes of `cross_sweep`, with the outer coordinate's axes first as on the grid."""
    grid, (scores, _) = measure.grid, _scores(measure.grid)
    density, tails, _ = _conditionals(measure)
    inner = _conditional_quantiles(grid.axes[1], density, tails, _normal_cdf(scores.ravel()))
    return grid.nodes[0], inner.reshape(*grid.nodes[0].shape, *scores.shape)


def _normal_cdf(scores: np.ndarray) -> np.ndarray:
    return np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in scores])


def _conditional_quantiles(axis: Axis, density: Any, tails: Any, probabilities: np.ndarray) -> Any:
    """On each line, the coordinate below which it has each of the given probabilities."""
    xp, lines = namespace(density), density.shape[:-2]
    running = running_masses(rule(), density)
    after = tails[..., :1] + xp.cumsum(running[..., -1], axis=-1)
    cumulative = running + (after - running[..., -1])[..., None]
    levels = trailing(probabilities, after.ndim) * (after[..., -1:] + tails[..., 1:])
    panel = xp.sum(after[..., None, :-1] < levels[..., None], axis=-1)
    on_panel = xp.take_along_axis(cumulative, panel[..., None], axis=len(lines))
    cell = xp.sum(on_panel[..., 1 : POINTS - 1] < levels[..., None], axis=-1)
    position = cross(rule(), on_panel[..., None, :], levels, cell).position(rule())
    start, stop = (pick(axis.edges[..., None, :], index) for index in (panel, panel + 1))
    return axis.at(start + position * (stop - start))[0]


def transposed(values: Any) -> Any:
    """Values at the nodes of `cross_sweep`, along its lines."""
    return values.transpose(2, 3, 0, 1)


def adrift(measure: Measure, v: Any, level: Any) -> Any:
    """The probability beyond the floating-point range that may be on either side of `level`.

    That is where `v`, at the grid's own nodes, is still moving towards the level as it leaves.
    """
    xp, middle = namespace(measure, v, level), POINTS // 2

    def drift_of(lines: Any) -> Any:
        return ends_of(lines) - xp.stack([lines[..., 0, middle], lines[..., -1, middle]], axis=-1)

    def at_risk(shares: Any, last: Any, drift: Any, noise: float) -> Any:
        moving = abs(drift) > noise * (1 + abs(last))
        not_yet_past = (level - last) * xp.sign(drift) > -1e-6 * abs(drift)
        return xp.where(moving & not_yet_past, shares, 0.0).sum()

    total = at_risk(ends_of(measure.shares), ends_of(v), drift_of(v), noise=1e-9)
    if measure.grid.dimension == 1:
        return total
    # Each inner line has nodes of its own, so it is their means that can be compared.
    weights = weights_on_lines(measure.grid.factors[1], measure.tail_lengths[1])
    weights = weights * scaled_exp(measure.grid.log_density, axis=(2, 3))[0]
    means = (weights * v).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))
    drift = xp.nan_to_num(drift_of(means), nan=0.0)[None, None]
    shares, last = ends_of(transposed(measure.shares)), ends_of(transposed(v))
    return total + at_risk(shares, last, drift, noise=1e-6)
