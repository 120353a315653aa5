"""Composite Gauss-Legendre grids over a density in one or two coordinates.

With two, each node of the outer coordinate has an inner rule of its own, placed on the
conditional density. The grid so follows a correlation, or a curved ridge, however strong.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.quadrature import rules
from bayesrel_jax.numerics.quadrature.placement import (
    Axis,
    Resolution,
    Terms,
    find_peak,
    place,
    refine,
    scaled_exp,
)
from bayesrel_jax.numerics.transforms import map_elements, stop_gradient

# On a normal density, the drops from 1 to 45 are about 1.3 deviations apart. The last two put
# nodes far out, yet short of where the density's logarithm overflows, to catch a divergence.
_LINE = Resolution(drops=(1, 3.5, 8, 15, 26, 45, 1e4, 1e300), probes=33, zooms=24)
_FINE_LINE = _LINE._replace(spare=128, splits=64)
_PLANE = Resolution(drops=(1.5, 6, 14, 28), probes=9, zooms=12)
_FINE_INNER = Resolution(
    drops=(0.1, 0.6, 1.5, 3, 5.5, 9, 14, 21, 32, 50, 100, 1e4), probes=9, zooms=24
)
# Close drops, since the probability of a tail can turn sharply along the outer coordinate.
_FINE_OUTER = Resolution(
    drops=(0.15, 0.5, 1, 1.6, 2.3, 3, 3.8, 4.7, 5.7, 7, 8.5, 11, 15, 26, 45, 1e4, 1e300),
    probes=17,
    zooms=24,
    spare=16,
    splits=8,
)

# Nodes are taken in batches of about this many numbers, so that large data sets fit in memory.
_WORKING_SET = 2**22

Integrands = Callable[..., list[Terms]]
"""Takes the coordinates of one point. Returns functions whose means the grid must resolve."""


class Density(eqx.Module):
    """An unnormalised density on one or two unbounded coordinates, the outer one first."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def log_density(self, *u: Array) -> Float[Array, ""]:
        """The log density at one point."""

    @abc.abstractmethod
    def breakpoints(self, *outer: Array) -> Float[Array, " points"]:
        """Where panels must end along the coordinate that follows those given."""


class Grid(eqx.Module):
    """Placed axes, and the log density at their nodes.

    Values on a grid have the shape (panels, points), or that twice over for two coordinates.
    """

    outer: Axis
    inner: Axis | None
    points: tuple[Array, ...]
    factors: tuple[Array, ...]  # as `Axis.nodes` gives them
    log_density: Array

    @classmethod
    def of(cls, outer: Axis, inner: Axis | None, log_density: Array) -> "Grid":
        lines = [outer.nodes()]
        if inner is not None:
            lines.append(jax.vmap(jax.vmap(Axis.nodes))(inner))
        points, factors = zip(*lines, strict=True)
        return cls(outer, inner, points, factors, log_density)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.points)

    def weights(self) -> Array:
        """The weight of each node."""
        outer, *inner = (f * jnp.broadcast_to(rules.weights(), f.shape) for f in self.factors)
        return outer[..., None, None] * inner[0] if inner else outer


def along(values: Array) -> Array:
    """The integral of each line, from values that include their factors."""
    return jnp.sum(rules.integral(values), axis=-1)


def at_nodes(function: Callable[..., Any], points: tuple[Array, ...], cost: int = 1) -> Any:
    """`function` at every node, where one call holds about `cost` numbers in memory."""
    outer, *inner = points
    if not inner:
        return map_elements(function, outer, outer.ndim, _WORKING_SET // cost)

    def on_line(line: tuple[Array, Array]) -> Any:
        return at_nodes(lambda u: function(line[0], u), (line[1],), cost)

    line_size = inner[0].size // outer.size
    return map_elements(on_line, (outer, inner[0]), outer.ndim, _WORKING_SET // (cost * line_size))


def cost_of(density: Density) -> int:
    """Roughly how many numbers one evaluation of `density` holds in memory."""
    return max(leaf.size for leaf in jax.tree.leaves(density) if eqx.is_array(leaf))


@program
def build_grid(density: Density) -> Grid:
    """The standard grid: 360 nodes for one coordinate and 180² for two, plus breakpoints."""
    density = stop_gradient(density)
    if density.dimension == 2:
        return _plane(density, None, _PLANE, _PLANE)
    breakpoints = density.breakpoints()
    axis = place(_slice(density), breakpoints, _LINE)
    # Densities with up to two breakpoints get one shape of grid, and so share compiled code.
    return _line(density, None, axis, _LINE._replace(spare=max(0, 2 - breakpoints.size)))


@program
def build_fine_grid(density: Density, grid: Grid, integrands: Integrands | None) -> Grid:
    """A larger grid, split where the density, or its product with the integrands, needs it."""
    density, integrands = stop_gradient((density, integrands))
    if density.dimension == 2:
        return _plane(density, integrands, _FINE_OUTER, _FINE_INNER)
    return _line(density, integrands, grid.outer, _FINE_LINE)


def _slice(density: Density, *outer: Array) -> Callable[[Array], Array]:
    """The log density along the last coordinate."""
    return lambda u: at_nodes(lambda u: density.log_density(*outer, u), (u,), cost_of(density))


def _terms(
    density: Density, integrands: Integrands | None, outer: tuple[Array, ...], u: Array
) -> tuple[Terms, Array]:
    """The density and its products with the integrands along a line, and the log density."""
    log_p = _slice(density, *outer)(u)
    log, sign = [log_p], [jnp.ones_like(log_p)]
    if integrands is not None:
        for term in at_nodes(lambda u: integrands(*outer, u), (u,)):
            log.append(log_p + term.log)
            sign.append(jnp.nan_to_num(term.sign))
    return Terms(jnp.stack(log), jnp.stack(sign)), log_p


def _line(density: Density, integrands: Integrands | None, axis: Axis, size: Resolution) -> Grid:
    axis, log_p = refine(axis, lambda u: _terms(density, integrands, (), u), size)
    return Grid.of(axis, None, log_p)


def _plane(
    density: Density, integrands: Integrands | None, outer: Resolution, inner: Resolution
) -> Grid:
    line_cost = cost_of(density) * rules.POINTS * 2 * (len(inner.drops) + 1)

    @jax.jit  # used twice, traced once
    def rough_marginal(u: Array) -> Array:
        peak = find_peak(_slice(density, u), density.breakpoints(u), inner)
        return peak.height + jnp.log(peak.width)  # Laplace's approximation

    def marginal_terms(u: Array) -> tuple[Terms, tuple[Axis, Array]]:
        axis = place(_slice(density, u), density.breakpoints(u), inner)
        nodes, factor = axis.nodes()
        terms, log_p = _terms(density, integrands, (u,), nodes)
        values, top = scaled_exp(terms.log, axis=(1, 2))
        totals = along(terms.sign * values * factor[None])
        return Terms(top + jnp.log(jnp.abs(totals)), jnp.sign(totals)), (axis, log_p)

    def evaluate(u: Array) -> tuple[Terms, tuple[Axis, Array]]:
        terms, kept = at_nodes(marginal_terms, (u,), line_cost)
        return Terms(*(jnp.moveaxis(part, -1, 0) for part in terms)), kept

    axis = place(lambda u: at_nodes(rough_marginal, (u,), line_cost), density.breakpoints(), outer)
    axis, (inner_axes, log_p) = refine(axis, evaluate, outer)
    return Grid.of(axis, inner_axes, log_p)
