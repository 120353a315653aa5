"""Surveying lines: where a log density peaks on each, and where its panels should end.

A line is cut at the peak, where the density has fallen by set amounts on either side, and at any
breakpoints. The outermost panels run on to the end of the floating-point range, with nodes spaced
geometrically, so that a divergent tail is seen. Leading axes of every array run over the lines.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine.rules import rule
from bayesrel_jax.numerics.arrays import leading, namespace, pick, select, trailing, while_loop
from bayesrel_jax.numerics.precision import float_info, reach

_MOST_ZOOMS = 24


class Axis(NamedTuple):
    """Panels with these `edges` in t, where u = centre + scale sinh(t), with a scale to a side."""

    centre: Any
    scales: Any
    edges: Any

    def at(self, t: Any) -> tuple[Any, Any]:
        """u and du/dt."""
        xp = namespace(self, t)
        left, right = (leading(self.scales[..., side], t.ndim) for side in (0, 1))
        scale, growth = xp.where(t < 0, left, right), xp.exp(t)
        u = leading(self.centre, t.ndim) + scale * (growth - 1 / growth) / 2
        return xp.clip(u, -reach(), reach()), scale * (growth + 1 / growth) / 2

    def nodes_of(self, starts: Any, widths: Any) -> tuple[Any, Any]:
        """The nodes of some panels, and the factor that turns a density in u into one on each."""
        u, slope = self.at(rule().spread(starts, widths))
        return u, slope * widths[..., None]

    def nodes(self) -> tuple[Any, Any]:
        """`nodes_of` this axis's own panels."""
        return self.nodes_of(self.edges[..., :-1], self.edges[..., 1:] - self.edges[..., :-1])


class Summit(NamedTuple):
    """Where a log density is greatest, its value there, and roughly its standard deviation."""

    location: Any
    height: Any
    width: Any


class Survey(NamedTuple):
    """A summit, and the log density at `points`: a ladder down its left side, then its right."""

    summit: Summit
    points: Any
    values: Any

    def log_mass(self) -> Any:
        """The rough log integral of each line, by trapezoids down the ladders.

        Unlike Laplace's approximation, it sees a plateau beside the peak.
        """
        xp, (location, height, _) = namespace(self), self.summit
        sides = (*location.shape, 2, -1)
        top = xp.where(height > -np.inf, height, 0.0)[..., None]
        levels = xp.exp(xp.minimum(self.values - top, 0.0)).reshape(sides)
        distances = abs(self.points - location[..., None]).reshape(sides)
        first = distances[..., 0] * (1 + levels[..., 0]) / 2
        rest = xp.diff(distances, axis=-1) * xp.sqrt(levels[..., 1:] * levels[..., :-1])
        return height + xp.log((first + abs(rest).sum(axis=-1)).sum(axis=-1))


def known(log_values: Any) -> Any:
    """Log values with -inf in place of NaN and +inf, which say nothing of the true size."""
    return namespace(log_values).where(log_values < np.inf, log_values, -np.inf)


class _Search(NamedTuple):
    rounds: Any
    points: Any
    values: Any
    summit: Summit
    zooming: Any  # for each line, whether `points` are still closing in; if not, they are a ladder
    finished: Any


def survey(log_density: Callable[[Any], Any], breakpoints: Any, probes: int) -> Survey:
    """Zoom in on each line's best point, then look down both sides.

    It needs no start, no derivative and no unit. `probes` is an even number of points a round.
    """
    xp = namespace(breakpoints)
    first = _first_probes(breakpoints, probes)
    size = first.shape[-1]

    def step(state: _Search) -> _Search:
        values = known(log_density(state.points))
        closer, summit, fall = _zoom(state.points, values)
        summit = select(state.zooming, summit, state.summit)
        zooming = state.zooming & (fall > 1) & (state.rounds < _MOST_ZOOMS)
        points = select(zooming, closer, _ladder(summit, size // 2))
        return _Search(state.rounds + 1, points, values, summit, zooming, ~xp.any(state.zooming))

    blank = xp.zeros(first.shape[:-1])
    start = _Search(
        rounds=xp.asarray(0),
        points=first,
        values=xp.zeros_like(first),
        summit=Summit(blank, blank, blank),
        zooming=blank == 0,
        finished=xp.asarray(False),
    )
    end = while_loop(lambda state: ~state.finished, step, start)
    return Survey(end.summit, end.points, end.values)


def _first_probes(breakpoints: Any, probes: int) -> Any:
    xp = namespace(breakpoints)
    spread = np.sinh(np.linspace(-1, 1, probes) * np.arcsinh(reach()))
    # The shift keeps panels from ending at round numbers, which is where users cut a distribution.
    spread = np.clip(spread + np.pi / 100, -reach(), reach())
    spread = xp.broadcast_to(xp.asarray(spread, float), (*breakpoints.shape[:-1], probes))
    if not breakpoints.shape[-1]:
        return spread
    # A density may vanish at its breakpoints, so look between them as well.
    cuts = xp.sort(xp.clip(xp.nan_to_num(breakpoints), -reach(), reach()), axis=-1)
    between = (cuts + xp.roll(cuts, 1, axis=-1)) / 2
    return xp.sort(xp.concatenate([spread, cuts, between], axis=-1), axis=-1)


def _zoom(points: Any, values: Any) -> tuple[Any, Summit, Any]:
    """New points between the best one's neighbours, the summit so far, and the fall to those."""
    xp, size = namespace(values), points.shape[-1]
    best = xp.argmax(values, axis=-1)
    location, height = pick(points, best), pick(values, best)
    before = xp.maximum(xp.sum(points < location[..., None], axis=-1) - 1, 0)
    after = xp.minimum(xp.sum(points <= location[..., None], axis=-1), size - 1)
    left, right = abs(location - pick(points, before)), abs(pick(points, after) - location)
    fall = 2 * height - pick(values, before) - pick(values, after)
    # For a normal density the two falls sum to (spacing / deviation)².
    width = (left + right) / 2 / xp.sqrt(xp.clip(xp.nan_to_num(fall), 0.01, 1e4))
    # The best point stays among the new ones, so that a narrow peak, once seen, is never lost.
    steps = np.concatenate([np.linspace(-1, 0, size // 2 + 1), np.linspace(0, 1, size // 2)[1:]])
    steps = trailing(steps, points.ndim)
    closer = location[..., None] + steps * xp.where(steps < 0, left[..., None], right[..., None])
    return closer, Summit(location, height, width), fall


def _centre_and_room(summit: Summit) -> tuple[Any, Any]:
    """The centre of an axis, and its distance from each end of the range."""
    xp = namespace(summit)
    centre = xp.clip(summit.location, 1 - reach(), reach() - 1)
    return centre, xp.stack([reach() + centre, reach() - centre], axis=-1)


def _ladder(summit: Summit, rungs: int) -> Any:
    """Points on each side: geometric out to a hundred widths, and then faster to half the room."""
    xp = namespace(summit)
    centre, room = _centre_and_room(summit)
    climb = trailing(np.linspace(0, 1, rungs), room.ndim + 1)
    width = xp.maximum(0.7 * summit.width, float(float_info().eps) ** 2)
    last = xp.log(room / 2)[..., None]
    first = xp.minimum(leading(xp.log(width), last.ndim), last - 4.6)
    distances = xp.exp(first + 4.6 * climb + (last - first - 4.6) * climb**8)
    signed = xp.concatenate([-distances[..., 0, :], distances[..., 1, :]], axis=-1)
    return centre[..., None] + signed


def axis_from(found: Survey, breakpoints: Any, drops: tuple[float, ...]) -> Axis:
    """Panels that end where the log density has fallen by `drops`, and at the breakpoints."""
    xp = namespace(found)
    centre, room = _centre_and_room(found.summit)
    distances = _distances(found, centre, drops)
    # The map is nearly straight across the bulk, and turns geometric in the tails.
    scales = 2 * distances[..., 0]
    outward = xp.arcsinh(xp.concatenate([distances, room[..., None]], axis=-1) / scales[..., None])
    offsets = xp.where(abs(breakpoints) < reach(), breakpoints - centre[..., None], 0.0)
    cuts = xp.arcsinh(offsets / xp.where(offsets < 0, scales[..., :1], scales[..., 1:]))
    edges = [-outward[..., 0, :], outward[..., 1, :], cuts, xp.zeros_like(centre)[..., None]]
    return Axis(centre, scales, xp.sort(xp.concatenate(edges, axis=-1), axis=-1))


def _distances(found: Survey, centre: Any, drops: tuple[float, ...]) -> Any:
    """On each side, how far out the log density first falls by each of `drops`.

    Between rungs the fall is taken as a power of the distance, which is exact for a normal tail and
    for an exponential one.
    """
    xp, info = namespace(found), float_info()
    sides = (*centre.shape, 2, 1, -1)
    distances = xp.maximum(abs(found.points - centre[..., None]), float(info.eps) ** 2)
    falls = xp.nan_to_num(found.summit.height[..., None] - found.values, nan=np.inf)
    x = xp.log(distances).reshape(sides)
    y = xp.log(xp.clip(falls, 1e-3, float(info.max) ** 0.9)).reshape(sides)
    wanted = trailing(np.log(np.minimum(drops, float(info.max) ** 0.8)), x.ndim - 1)
    fallen = y >= wanted[..., None]
    after = xp.argmax(fallen, axis=-1)
    before = xp.maximum(after - 1, 0)
    x0, x1, y0, y1 = pick(x, before), pick(x, after), pick(y, before), pick(y, after)
    between = x0 + (x1 - x0) * (wanted - y0) / xp.maximum(y1 - y0, 1e-3)
    inside_first = x1 - xp.minimum((y1 - wanted) / 2, 3.0)  # as on a normal density
    log_distance = xp.where(after == 0, inside_first, between)
    return xp.exp(xp.where(xp.any(fallen, axis=-1), log_distance, x[..., -1]))
