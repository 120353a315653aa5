"""Placing: a composite Gauss-Legendre grid that fits one posterior, in one or two coordinates.

With two, each node of the outer coordinate has an inner line of its own, placed on the conditional
density. The grid so follows a correlation, or a curved ridge, however strong. Nothing here is
differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from bayesrel_jax.inference.engine.chart import Chart
from bayesrel_jax.inference.engine.refine import Evaluate, Terms, refine, scaled_exp
from bayesrel_jax.inference.engine.rules import POINTS, rule
from bayesrel_jax.inference.engine.scale_chart import ScaleChart
from bayesrel_jax.inference.engine.survey import Axis, axis_from, survey
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes, weigh
from bayesrel_jax.numerics.arrays import namespace, stage
from bayesrel_jax.numerics.transforms import stop_gradient

Focus = Callable[[Nodes], list[Terms]]
"""Gives, at nodes, the functions whose means a finer grid must resolve."""


class Resolution(NamedTuple):
    """The size of a line.

    Attributes:
        drops: Panels end where the log density is this far below its peak.
        probes: Points in each round of the search for the peak.
        splits: The most rounds of halving the worst panels.
    """

    drops: tuple[float, ...]
    probes: int
    splits: int = 0


# On a normal density, the drops from 1 to 45 are about 1.3 deviations apart. The last two put
# nodes far out, yet short of where the density's logarithm overflows, to catch a divergence.
_LINE = Resolution(drops=(1, 3.5, 8, 15, 26, 45, 1e4, 1e300), probes=2 * POINTS)
_FINE_LINE = _LINE._replace(splits=64)
_PLANE = Resolution(drops=(1.5, 6, 14, 28), probes=POINTS)
_FINE_INNER = Resolution(drops=(0.3, 1.5, 4, 9, 18, 32, 60, 1e4), probes=POINTS, splits=8)
# Close drops, since the probability of a tail can turn sharply along the outer coordinate.
_FINE_OUTER = Resolution(
    drops=(0.15, 0.5, 1, 1.6, 2.3, 3, 3.8, 4.7, 5.7, 7, 8.5, 11, 15, 26, 45, 1e4, 1e300),
    probes=2 * POINTS,
    splits=10,
)


class Grid(NamedTuple):
    """Placed axes, and the log density at their nodes.

    Values on a grid have the shape (panels, points), or that twice over for two coordinates.
    `factors` turn a density in a coordinate into one on each of its panels.
    """

    axes: tuple[Axis, ...]
    nodes: Nodes
    factors: tuple[Any, ...]
    log_density: Any

    @classmethod
    def of(cls, axes: tuple[Axis, ...], log_density: Any) -> "Grid":
        nodes, factors = zip(*(axis.nodes() for axis in axes), strict=True)
        return cls(axes, nodes, factors, log_density)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.axes)


@stage
def place(chart: Chart) -> Grid:
    """The standard grid: 324 nodes for one coordinate and 180² for two, plus breakpoints."""
    chart = stop_gradient(chart)
    if chart.dimension == 1:
        return _line(chart, None, _LINE)
    return _plane(chart, None, _PLANE, _PLANE)


@stage
def place_finely(chart: Chart, focus: Focus | None) -> Grid:
    """A larger grid, split where the density, or its product with the focus, needs it."""
    chart, focus = stop_gradient((chart, focus))
    if chart.dimension == 1:
        return _without_empty_panels(_line(chart, focus, _FINE_LINE))
    return _without_empty_panels(_plane(chart, focus, _FINE_OUTER, _FINE_INNER))


def _line(chart: Chart, focus: Focus | None, size: Resolution) -> Grid:
    breakpoints = _breakpoints(chart, ())
    if breakpoints.size:
        # Data that fight a narrow prior raise a second mode, near the likelihood's own peak.
        rival = survey(lambda u: weigh(chart, (u,)).log_likelihood, breakpoints[:0], POINTS)
        breakpoints = namespace(breakpoints).append(breakpoints, rival.summit.location)
    axis, log_density = _cover(
        lambda u: weigh(chart, (u,)).log_density,
        lambda u: _integrands(chart, focus, (u,)),
        breakpoints,
        size,
    )
    return Grid.of((axis,), log_density)


def _plane(chart: Chart, focus: Focus | None, outer: Resolution, inner: Resolution) -> Grid:
    xp = namespace(chart)

    def along(lines: Any) -> Callable[[Any], Any]:
        """The log density along each line, up to a term that is constant on it."""
        if isinstance(chart, ScaleChart):
            return chart.log_density_of_total
        return lambda u: weigh(chart, (lines, u)).log_density

    def rough_marginal(lines: Any) -> Any:
        if isinstance(chart, ScaleChart):
            return weigh(chart.marginal(), (lines,)).log_density
        return survey(along(lines), _breakpoints(chart, (lines,)), inner.probes).log_mass()

    def integrals(lines: Any) -> tuple[Terms, Any]:
        def keep_terms(u: Any) -> tuple[Terms, Any]:
            terms, log_density = _integrands(chart, focus, (lines, u))
            return terms, (log_density, Terms(*(xp.moveaxis(part, 0, -1) for part in terms)))

        breakpoints = _breakpoints(chart, (lines,))
        axis, (log_density, terms) = _cover(along(lines), keep_terms, breakpoints, inner)
        logs, signs = (xp.moveaxis(part, -1, 0) for part in terms)
        values, top = scaled_exp(logs, axis=(-2, -1))
        totals = rule().integral(signs * values * axis.nodes()[1][None]).sum(axis=-1)
        return Terms(top + xp.log(abs(totals)), xp.sign(totals)), (axis, log_density)

    axis, (inner_axes, log_density) = _cover(
        rough_marginal, integrals, _breakpoints(chart, ()), outer
    )
    return Grid.of((axis, inner_axes), log_density)


def _cover(
    log_density: Callable[[Any], Any], evaluate: Evaluate, breakpoints: Any, size: Resolution
) -> tuple[Axis, Any]:
    """Survey lines by `log_density`, and lay panels on them; with what `evaluate` kept there."""
    axis = axis_from(survey(log_density, breakpoints, size.probes), breakpoints, size.drops)
    if size.splits:
        return refine(axis, evaluate, size.splits)
    return axis, evaluate(axis.nodes()[0])[1]


def _integrands(chart: Chart, focus: Focus | None, nodes: Nodes) -> tuple[Terms, Any]:
    """The density and its products with the focus; and the log density, to keep."""
    log_density = weigh(chart, nodes).log_density
    xp = namespace(log_density)
    logs, signs = [log_density], [xp.ones_like(log_density)]
    for term in [] if focus is None else focus(nodes):
        logs.append(log_density + term.log)
        signs.append(xp.nan_to_num(term.sign))
    return Terms(xp.stack(logs), xp.stack(signs)), log_density


class _Breakpoints(eqx.Module):
    chart: Chart
    inner: bool

    def __call__(self, u: Array) -> Array:
        return self.chart.breakpoints(u) if self.inner else self.chart.breakpoints()


def _breakpoints(chart: Chart, outer: Nodes) -> Any:
    """Those of the outer coordinate, or of the inner one on each of the `outer` lines."""
    xp = namespace(chart)
    lines = outer[0] if outer else xp.zeros(())
    if not chart.breakpoint_count(len(outer)):
        return xp.zeros((*lines.shape, 0))
    return at_nodes(_Breakpoints(chart, inner=bool(outer)), (lines,))


def _without_empty_panels(grid: Grid) -> Grid:
    """On the host, where shapes are free, drop the places that refinement did not need."""
    if namespace(grid) is not np:
        return grid
    axes, log_density = list(grid.axes), grid.log_density
    for depth in range(grid.dimension):
        edges = axes[depth].edges
        used = np.diff(edges, axis=-1).reshape(-1, edges.shape[-1] - 1).any(axis=0)
        axes[depth] = axes[depth]._replace(edges=edges[..., np.append(used, True)])
        axes[depth + 1 :] = [Axis(*(part[used] for part in axis)) for axis in axes[depth + 1 :]]
        log_density = np.compress(used, log_density, axis=2 * depth)
    return Grid.of(tuple(axes), log_density)
