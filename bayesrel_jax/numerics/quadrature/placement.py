"""Placing a fixed number of panels to fit one log density on the real line.

The line is cut at the density's peak, where it has fallen by set amounts on either side, and at
any given breakpoints. The outermost panels run on to the end of the floating-point range, with
nodes spaced geometrically, so that a divergent tail is seen. Nothing here is differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrel_jax.numerics.quadrature import rules

LogDensity = Callable[[Float[Array, " points"]], Float[Array, " points"]]


def reach() -> float:
    """Coordinates are logarithms, and lie within this of 0, so that their exponentials exist."""
    return rules.by_precision(double=700.0, single=85.0)


class Resolution(NamedTuple):
    """The static size of a rule.

    Attributes:
        drops: Panels end where the log density is this far below its peak.
        probes: Points in each round of the search for the peak.
        zooms: The most rounds of that search.
        spare: Panels kept back for splitting the worst ones.
        splits: The most rounds of splitting.
    """

    drops: tuple[float, ...]
    probes: int
    zooms: int
    spare: int = 0
    splits: int = 0


class Axis(eqx.Module):
    """Panels with the given `edges` in t, where u = centre + scale sinh(t), a scale to a side."""

    centre: Float[Array, ""]
    scales: Float[Array, "2"]
    edges: Float[Array, " panels+1"]

    def at(self, t: Array) -> tuple[Array, Array]:
        """u and du/dt."""
        scale, growth = jnp.where(t < 0, self.scales[0], self.scales[1]), jnp.exp(t)
        u = self.centre + scale * (growth - 1 / growth) / 2
        return jnp.clip(u, -reach(), reach()), scale * (growth + 1 / growth) / 2

    def nodes(self) -> tuple[Float[Array, "panels points"], Float[Array, "panels points"]]:
        """Each node, and the factor that turns a density in u into one on its own panel."""
        start, width = self.edges[:-1, None], jnp.diff(self.edges)[:, None]
        u, slope = self.at(start + width * rules.nodes()[None])
        return u, slope * width


class Peak(NamedTuple):
    """Where a log density is greatest, its value there, and roughly its standard deviation."""

    location: Float[Array, ""]
    height: Float[Array, ""]
    width: Float[Array, ""]


def known(log_values: Array) -> Array:
    """Log values with -inf in place of NaN and +inf, which say nothing of the true size."""
    return jnp.where(log_values < jnp.inf, log_values, -jnp.inf)


def find_peak(log_density: LogDensity, breakpoints: Array, resolution: Resolution) -> Peak:
    """Zoom a grid in on its best point. It needs no start, no derivative and no unit."""
    spread = np.sinh(np.linspace(-1, 1, resolution.probes | 1) * np.arcsinh(reach()))
    # The shift keeps panels from ending at round numbers, which is where users cut a distribution.
    first = jnp.asarray(np.clip(spread + np.pi / 100, -reach(), reach()), float)
    if breakpoints.size:
        # A density may vanish at its breakpoints, so look between them as well.
        cuts = jnp.sort(jnp.clip(jnp.nan_to_num(breakpoints), -reach(), reach()))
        first = jnp.sort(jnp.concatenate([first, cuts, (cuts + jnp.roll(cuts, 1)) / 2]))
    steps = jnp.linspace(-1.0, 1.0, first.size)

    def zoom(state: tuple[Array, Array, Peak, Array]) -> tuple[Array, Array, Peak, Array]:
        count, grid, _, _ = state
        values = known(log_density(grid))
        best = jnp.argmax(values)
        location, height = grid[best], values[best]
        below, above = jnp.sum(grid < location) - 1, jnp.sum(grid <= location)
        beside = jnp.clip(jnp.stack([below, above]), 0, grid.size - 1)
        left, right = jnp.abs(grid[beside] - location)
        fall = jnp.sum(height - values[beside])
        # For a normal density the two falls sum to (spacing / deviation)².
        width = (left + right) / 2 / jnp.sqrt(jnp.clip(jnp.nan_to_num(fall), 0.01, 1e4))
        grid = location + steps * jnp.where(steps < 0, left, right)
        return count + 1, grid, Peak(location, height, width), fall > 1

    start = (jnp.asarray(0), first, Peak(*jnp.zeros(3)), jnp.asarray(True))
    return jax.lax.while_loop(lambda s: s[3] & (s[0] < resolution.zooms), zoom, start)[2]


def place(log_density: LogDensity, breakpoints: Array, resolution: Resolution) -> Axis:
    """Panels that fit `log_density`. Breakpoints that are NaN or out of reach are passed over."""
    peak = find_peak(log_density, breakpoints, resolution)
    info = rules.float_info()
    centre = jnp.clip(peak.location, 1 - reach(), reach() - 1)
    sides = jnp.asarray([[-1.0], [1.0]])
    room = reach() - sides * centre
    drops = jnp.asarray(np.minimum([resolution.drops], float(info.max) ** 0.8), float)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        middle = jnp.sqrt(near * far)
        values = log_density((centre + sides * middle).ravel()).reshape(middle.shape)
        inside = peak.height - known(values) < drops
        return jnp.where(inside, middle, near), jnp.where(inside, far, middle)

    # Bisect each distance on a log scale. Eight steps come within about 5%, which is ample.
    nearest = jnp.clip(peak.width / 30, float(info.eps) ** 2, 0.01)
    shape = (2, drops.size)
    bracket = jnp.broadcast_to(nearest, shape), jnp.broadcast_to(room / 2, shape)
    distances, _ = jax.lax.fori_loop(0, 8, halve, bracket)

    # The map is nearly straight across the bulk, and turns geometric in the tails.
    scales = 2 * distances[:, :1]
    edges = [(sides * jnp.arcsinh(jnp.hstack([distances, room]) / scales)).ravel()]
    offsets = jnp.where(jnp.abs(breakpoints) < reach(), breakpoints - centre, 0.0)
    edges.append(jnp.arcsinh(offsets / jnp.where(offsets < 0, scales[0, 0], scales[1, 0])))
    return Axis(centre, scales[:, 0], jnp.sort(jnp.concatenate([*edges, jnp.zeros(1)])))


class Terms(NamedTuple):
    """Values of any size and sign, as sign * exp(log)."""

    log: Array
    sign: Array


def refine(
    axis: Axis, evaluate: Callable[[Array], tuple[Terms, Any]], resolution: Resolution
) -> tuple[Axis, Any]:
    """Halve the worst panels until every term is resolved, or the spare ones run out.

    `evaluate` takes nodes of shape (panels, points), and returns the terms there, stacked along a
    first axis, and anything else of use. The final axis is returned with that second result.
    """
    if resolution.spare:
        spare = jnp.zeros(resolution.spare)  # these panels wait, empty, at the centre
        axis = Axis(axis.centre, axis.scales, jnp.sort(jnp.concatenate([axis.edges, spare])))
    if not resolution.splits:
        return axis, evaluate(axis.nodes()[0])[1]
    evaluate = jax.jit(evaluate)  # so that it is traced once, for its shapes and for the loop
    goal = rules.by_precision(double=1e-12, single=1e-6)
    most = max(1, resolution.spare // 8)  # panels halved in a round

    def with_edges(edges: Array) -> Axis:
        return Axis(axis.centre, axis.scales, edges)

    def split(state: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        count, _, edges, _ = state
        u, factor = with_edges(edges).nodes()
        terms, kept = evaluate(u)
        values = terms.sign * scaled_exp(terms.log, axis=(1, 2))[0] * factor[None]
        mass = jnp.sum(rules.integral(jnp.abs(values)), axis=1, keepdims=True)
        badness = jnp.max(rules.error(values) / jnp.where(mass > 0, mass, 1.0), axis=0)
        worst, chosen = jax.lax.top_k(badness, most)
        # An empty panel's edge is a duplicate, and so is free to move.
        free = jnp.nonzero(jnp.diff(edges) == 0, size=most, fill_value=edges.size)[0]
        wanted = worst > jnp.maximum(goal, worst[0] / 100)
        middles = (edges[chosen] + edges[chosen + 1]) / 2
        moved = edges.at[jnp.where(wanted, free, edges.size)].set(middles, mode="drop")
        return count + 1, edges, jnp.sort(moved), kept

    def unfinished(state: tuple[Array, Array, Array, Any]) -> Array:
        count, used, proposed, _ = state
        return (count == 0) | ((count <= resolution.splits) & jnp.any(used != proposed))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, axis.nodes()[0])[1])
    start = (jnp.asarray(0), axis.edges, axis.edges, blank)
    _, edges, _, kept = jax.lax.while_loop(unfinished, split, start)
    return with_edges(edges), kept


def scaled_exp(log_values: Array, axis: tuple[int, ...] | None = None) -> tuple[Array, Array]:
    """exp(log_values - top), and top: their maximum, or 0 if none is finite."""
    log_values = known(log_values)
    top = jax.lax.stop_gradient(jnp.max(log_values, axis=axis, keepdims=True))
    top = jnp.where(top > -jnp.inf, top, 0.0)
    return jnp.exp(log_values - top), jnp.squeeze(top, axis)
