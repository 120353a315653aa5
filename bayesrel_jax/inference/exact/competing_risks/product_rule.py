"""A product of composite Gauss-Legendre rules, for a density that may have two modes.

The general grid follows one ridge. This rule suits a density that is dear to evaluate and to
compile, and whose coordinates may swap roles: each axis is placed on its marginal.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bayesrel_jax.inference.engine.rules import POINTS, rule
from bayesrel_jax.numerics.monotone import solve_increasing

PANELS = 12
_SURVEY_POINTS = 33
# Each survey keeps what lies within this drop of the top. The early ones are too coarse to have
# seen the height of any mode, so they give up little.
_DROPS = (1e4, 2000.0, 400.0, 100.0, 50.0, 36.0, 36.0, 36.0)


def _mesh(axes: Float[Array, "d points"]) -> Float[Array, "nodes d"]:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _spaced(points: Array, heights: Array, drop: Array, count: int) -> Array:
    """`count` points over the cells that reach within `drop` of the top, closer where it is high.

    Two of them go to the ends of the widest gap between such cells, if there is one.
    """
    heights = jnp.maximum(heights[:-1], heights[1:]) - jnp.max(heights)
    live, widths = heights > -drop, jnp.diff(points)
    mass = jnp.pad(jnp.cumsum(jnp.where(live, jnp.exp(5 * heights / drop) * widths, 0.0)), (1, 0))
    inner = jnp.interp(jnp.linspace(0, 1, count - 2)[1:-1] * mass[-1], mass, points)
    ends = jnp.stack(
        [
            jnp.min(jnp.where(live, points[:-1], jnp.inf)),
            jnp.max(jnp.where(live, points[1:], -jnp.inf)),
        ]
    )
    reached = jax.lax.cummax(jnp.where(live, points[1:], ends[0]))[:-1]
    gaps = jnp.where(live[1:], points[1:-1] - reached, 0.0)
    widest = jnp.argmax(gaps)
    gap = jnp.stack([reached[widest], points[widest + 1]])
    spare = jnp.where(gaps[widest] > 0, gap, (ends + jnp.stack([inner[0], inner[-1]])) / 2)
    return jnp.sort(jnp.concatenate([ends, inner, spare]))


class ProductRule(eqx.Module):
    """The panels of each axis. Arrays of values have the nodes on their first axis."""

    edges: Float[Array, "d edges"]

    @classmethod
    def placed(
        cls, log_density: Callable[[Array], Array], low: Array, high: Array
    ) -> "ProductRule":
        """Close in on the mass between `low` and `high`. `log_density` takes many points."""
        size, spaced = len(low), jax.vmap(_spaced, (0, 0, None, None))

        def survey(axes: Array, drop: Array) -> tuple[Array, Array]:
            values = log_density(_mesh(axes)).reshape((_SURVEY_POINTS,) * size)
            values = jnp.where(jnp.isnan(values), -jnp.inf, values)
            profiles = jnp.stack(
                [jnp.moveaxis(values, i, 0).reshape(_SURVEY_POINTS, -1).max(1) for i in range(size)]
            )
            # An end that is still high was cut too short: move it out again.
            cut = profiles[:, :: _SURVEY_POINTS - 1] > profiles.max(axis=1, keepdims=True) - drop
            room = (axes[:, -1:] - axes[:, :1]) * jnp.asarray([[-0.25, 0.25]])
            ends = axes[:, :: _SURVEY_POINTS - 1] + jnp.where(cut, room, 0.0)
            axes = axes.at[:, :: _SURVEY_POINTS - 1].set(
                jnp.clip(ends, low[:, None], high[:, None])
            )
            closer = spaced(axes, profiles, drop, _SURVEY_POINTS)
            return closer, jnp.stack([axes, profiles])

        start = jnp.linspace(low, high, _SURVEY_POINTS, axis=1)
        axes, profiles = jax.lax.scan(survey, start, jnp.asarray(_DROPS))[1][-1]
        last = jnp.asarray(_DROPS[-1])
        return cls(spaced(axes, profiles, last, PANELS + 1))

    @property
    def _widths(self) -> Float[Array, "d panels"]:
        return jnp.diff(self.edges, axis=1)

    def _along(self, on_panel: Array) -> Float[Array, "d points"]:
        return (self._widths[..., None] * on_panel[None, None]).reshape(len(self.edges), -1)

    def nodes(self) -> Float[Array, "nodes d"]:
        return _mesh(
            self._along(jnp.asarray(rule().nodes, float))
            + jnp.repeat(self.edges[:, :-1], POINTS, 1)
        )

    def weights(self) -> Float[Array, " nodes"]:
        return jnp.prod(_mesh(self._along(jnp.asarray(rule().weights, float))), axis=1)

    def marginals(self, values: Float[Array, " nodes"]) -> Float[Array, "d panels points"]:
        """For each axis: the integral over the other one, per unit of a panel's width."""
        weights = self._along(jnp.asarray(rule().weights, float))
        if len(weights) == 2:
            square = values.reshape(weights.shape[1], -1)
            values = jnp.stack([(square * weights[1:]).sum(1), (square.T * weights[:1]).sum(1)])
        return values.reshape(-1, PANELS, POINTS)

    def error(self, values: Float[Array, " nodes"]) -> Float[Array, ""]:
        """An estimated bound on the integral's error, and on what lies just past the ends."""
        marginals = self.marginals(values)
        beyond = jnp.abs(marginals[:, 0, 0]) + jnp.abs(marginals[:, -1, -1])
        return jnp.sum(rule().error(marginals) * self._widths) + jnp.sum(beyond)

    def cdf(self, density: Float[Array, " nodes"]) -> Callable[[Array], Array]:
        """The function that gives each coordinate's probability of being at most its argument."""
        marginals = self.marginals(density) * self._widths[..., None]
        before = jnp.pad(jnp.cumsum(rule().integral(marginals), axis=1), ((0, 0), (1, 0)))

        def one(u: Array, edges: Array, before: Array, marginal: Array) -> Array:
            panel = jnp.sum(edges[1:-1] <= u)
            x = jnp.clip((u - edges[panel]) / (edges[panel + 1] - edges[panel]), 0.0, 1.0)
            return before[panel] + jnp.sum(rule().weights_up_to(x) * marginal[panel])

        return lambda u: jax.vmap(one)(u, self.edges, before, marginals)

    def quantile(self, density: Float[Array, " nodes"], p: Array) -> tuple[Array, Array]:
        """Each coordinate's quantile, and its marginal density there."""
        cdf = self.cdf(density)
        low, middle, high = self.edges[:, np.array([0, PANELS // 2, -1])].T
        u = solve_increasing(lambda u: cdf(u) - p, low, high, middle)
        return u, jax.jvp(cdf, (u,), (jnp.ones_like(u),))[1]

    def scatter(self, key: PRNGKeyArray, nodes: Array) -> Float[Array, "draws d"]:
        """A uniform point in the cell of each given node. A cell's size is its node's weight."""
        sizes = self._along(jnp.asarray(rule().weights, float))
        tops = _mesh(self.edges[:, :1] + jnp.cumsum(sizes, axis=1))[nodes]
        return tops - jax.random.uniform(key, tops.shape) * _mesh(sizes)[nodes]
