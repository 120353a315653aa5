"""Composite Gauss-Legendre grids over a density in one or two coordinates.

With two, each node of the outer coordinate has an inner rule of its own, placed on the
conditional density. The grid so follows a correlation, or a curved ridge, however strong.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.numerics import rules
from bayesrel_jax.numerics.placement import (
    Axis,
    Resolution,
    Terms,
    find_peak,
    place,
    refine,
    scaled_exp,
)
from bayesrel_jax.numerics.transforms import map_elements

# On a normal density, the drops from 1 to 45 are about 1.3 deviations apart. The last two put
# nodes far out, yet short of where the density's logarithm overflows, to catch a divergence.
_LINE = Resolution(drops=(1, 3.5, 8, 15, 26, 45, 1e4, 1e300), probes=33, zooms=24)
_FINE_LINE = _LINE._replace(spare=128, splits=64)
_PLANE = Resolution(drops=(1.5, 6, 14, 28), probes=9, zooms=12)
_FINE_INNER = Resolution(
    drops=(0.1, 0.6, 1.5, 3, 5.5, 9, 14, 21, 32, 50, 100, 1e4), probes=9, zooms=24
)
_FINE_OUTER = _LINE._replace(probes=17, spare=24, splits=8)

# Nodes are taken in batches of about this many numbers, so that large data sets fit in memory.
_WORKING_SET = 2**22

Integrands = Callable[..., Terms]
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


class Integral(NamedTuple):
    """An integral, its error on the grid, and what may lie beyond the computable range.

    `rising` is the part of `beyond` where the integrand is not falling as it leaves that range.
    """

    value: Array
    error: Array
    beyond: Array
    rising: Array


class Grid(eqx.Module):
    """Placed axes, and the log density at their nodes.

    Values on a grid have the shape (panels, points), or that twice over for two coordinates.
    """

    outer: Axis
    inner: Axis | None
    log_density: Array

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return 1 if self.inner is None else 2

    def nodes(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """Each coordinate's nodes, and each one's factors, as `Axis.nodes` gives them."""
        if self.inner is None:
            return tuple(zip(self.outer.nodes(), strict=True))  # type: ignore[return-value]
        inner = jax.vmap(jax.vmap(Axis.nodes))(self.inner)
        return tuple(zip(self.outer.nodes(), inner, strict=True))  # type: ignore[return-value]

    def weights(self) -> Array:
        """The weight of each node."""
        outer, *inner = (f * jnp.broadcast_to(rules.weights(), f.shape) for f in self.nodes()[1])
        return outer[..., None, None] * inner[0] if inner else outer

    def integrate(self, values: Array, unknown: Array, *, closed: bool = False) -> Integral:
        """Integrate `values`, which cannot be trusted where `unknown`.

        Past the ends of the axes they are unknown too, unless `closed`.
        """
        size = jnp.where(unknown, 0.0, jnp.abs(values))
        error = beyond = rising = jnp.zeros_like(values)
        for factor in reversed(self.nodes()[1]):
            escaping, growing = _frontier(size, unknown, closed)
            error = _along(error * factor) + jnp.sum(rules.error(values * factor), axis=-1)
            beyond, rising = _along(beyond * factor) + escaping, _along(rising * factor) + growing
            values, size = _along(values * factor), _along(size * factor)
            unknown = jnp.any(unknown, axis=(-2, -1)) & (size == 0)
        return Integral(values, error, beyond, rising)


def _along(values: Array) -> Array:
    return jnp.sum(rules.integral(values), axis=-1)


def _frontier(size: Array, unknown: Array, closed: bool) -> tuple[Array, Array]:
    """The mass that may follow the last known nodes of each line, and the part that is rising."""
    flat = (*size.shape[:-2], -1)
    margin = [(0, 0)] * (size.ndim - 2) + [(1, 1)]
    size = jnp.pad(size.reshape(flat), margin)
    unknown = jnp.pad(unknown.reshape(flat), margin, constant_values=not closed)
    here, before, after = size[..., 1:-1], size[..., :-2], size[..., 2:]
    last, first = unknown[..., 2:], unknown[..., :-2]
    level = 0.999  # allows for rounding in a flat tail, which diverges like a logarithm
    rising = (last & (here >= level * before)) | (first & (here >= level * after))
    # A tail that has become negligible within reach falls by e in less than this distance.
    length = 50.0
    return tuple(length * jnp.sum(jnp.where(m, here, 0.0), axis=-1) for m in (last | first, rising))  # type: ignore[return-value]


def at_nodes(function: Callable[..., Any], points: tuple[Array, ...], cost: int = 1) -> Any:
    """`function` at every node, where one call holds about `cost` numbers in memory."""
    outer, *inner = points
    if not inner:
        return map_elements(function, outer, outer.ndim, _WORKING_SET // cost)

    def along(line: tuple[Array, Array]) -> Any:
        return at_nodes(lambda u: function(line[0], u), (line[1],), cost)

    line_size = inner[0].size // outer.size
    return map_elements(along, (outer, inner[0]), outer.ndim, _WORKING_SET // (cost * line_size))


def cost_of(density: Density) -> int:
    """Roughly how many numbers one evaluation of `density` holds in memory."""
    return max(leaf.size for leaf in jax.tree.leaves(density) if eqx.is_array(leaf))


def build_grid(density: Density) -> Grid:
    """The standard grid: 324 nodes for one coordinate and 180² for two, plus breakpoints."""
    if density.dimension == 1:
        return _build(density, None, _LINE, None)
    return _build(density, None, _PLANE, _PLANE)


def build_fine_grid(density: Density, integrands: Integrands | None) -> Grid:
    """A larger grid, split where the density, or its product with the integrands, needs it."""
    if density.dimension == 1:
        return _build(density, integrands, _FINE_LINE, None)
    return _build(density, integrands, _FINE_OUTER, _FINE_INNER)


def _build(
    density: Density, integrands: Integrands | None, outer: Resolution, inner: Resolution | None
) -> Grid:
    cost = cost_of(density)

    def log_density(*fixed: Array) -> Callable[[Array], Array]:
        return lambda u: at_nodes(lambda u: density.log_density(*fixed, u), (u,), cost)

    def terms_on_line(*fixed: Array, u: Array) -> tuple[Terms, Array]:
        """The density, and its products with the integrands."""
        log_p = log_density(*fixed)(u)
        log, sign = [log_p], [jnp.ones_like(log_p)]
        if integrands is not None:
            extra = at_nodes(lambda u: integrands(*fixed, u), (u,))
            log += [log_p + term for term in jnp.unstack(extra.log, axis=-1)]
            sign += jnp.unstack(extra.sign, axis=-1)
        return Terms(jnp.stack(log), jnp.nan_to_num(jnp.stack(sign))), log_p

    if inner is None:
        axis = place(log_density(), density.breakpoints(), outer)
        axis, log_p = refine(axis, lambda u: terms_on_line(u=u), outer)
        return Grid(axis, None, log_p)

    def rough_marginal(u: Array) -> Array:
        peak = find_peak(log_density(u), density.breakpoints(u), inner)
        return peak.height + jnp.log(peak.width)  # Laplace's approximation

    def marginal_terms(u: Array) -> tuple[Terms, tuple[Axis, Array]]:
        axis = place(log_density(u), density.breakpoints(u), inner)
        nodes, factor = axis.nodes()
        terms, log_p = terms_on_line(u, u=nodes)
        values, top = scaled_exp(terms.log, axis=(1, 2))
        totals = _along(terms.sign * values * factor[None])
        return Terms(top + jnp.log(jnp.abs(totals)), jnp.sign(totals)), (axis, log_p)

    line_cost = cost * rules.POINTS * 2 * (len(inner.drops) + 1)

    def evaluate(u: Array) -> tuple[Terms, tuple[Axis, Array]]:
        terms, kept = at_nodes(marginal_terms, (u,), line_cost)
        return Terms(*(jnp.moveaxis(part, -1, 0) for part in terms)), kept

    axis = place(lambda u: at_nodes(rough_marginal, (u,), line_cost), density.breakpoints(), outer)
    axis, (inner_axes, log_p) = refine(axis, evaluate, outer)
    return Grid(axis, inner_axes, log_p)
