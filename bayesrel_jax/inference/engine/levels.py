"""A quantity laid along a grid's sweeps, ready to be cut at any level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesrel_jax.inference.engine.crossings import Below
from bayesrel_jax.inference.engine.measure import Measure
from bayesrel_jax.inference.engine.quantiles import Spread, Straightening
from bayesrel_jax.inference.engine.sweeps import (
    Sweep,
    cross_nodes,
    cross_sweep,
    own_sweep,
    transposed,
)
from bayesrel_jax.inference.engine.weigh import at_nodes
from bayesrel_jax.numerics.arrays import namespace
from bayesrel_jax.numerics.expectations import Quantity
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.numerics.transforms import remembering_last

Function = Callable[..., Quantity]
"""A quantity at one point, from its coordinates. A pytree, so that it can be differentiated."""


class Levels(NamedTuple):
    """A straightened quantity on each sweep. The `cross` one is there only where it is needed.

    Attributes:
        lost: The probability that the quantity is NaN, which counts as error.
    """

    line: Straightening
    spread: Spread
    lost: Any
    own: Sweep
    own_values: Any
    cross: Sweep | None
    cross_values: Any

    def below(self, level: Any, crosswise: Any) -> Below:
        """P(v <= level), from one sweep."""

        def along() -> Below:
            return self.own.below(self.own_values, level)

        def across() -> Below:
            assert self.cross is not None
            return self.cross.below(self.cross_values, level)

        if self.cross is None:
            found = along()
        elif namespace(crosswise) is np:
            found = across() if crosswise else along()
        else:
            found = jax.lax.cond(crosswise, across, along)
        return found._replace(error=found.error + self.lost)


# A report asks one posterior for many quantiles.
_own_sweep = remembering_last(own_sweep)
_cross_sweep = remembering_last(cross_sweep)
_cross_nodes = remembering_last(cross_nodes)
values_at = remembering_last(at_nodes, count=2)
"""A quantity at nodes. Its median, its mean and the ends of its interval all need the same."""


def levels_of(measure: Measure, function: Function) -> Levels:
    """Evaluate a quantity on a grid's own sweep."""
    g = values_at(function, measure.grid.nodes)
    xp, line = namespace(g), Straightening.of(g, measure.grid.log_density > -np.inf)
    v = line.forward(g)
    lost = xp.where(xp.isnan(v), measure.shares, 0.0).sum()
    v = xp.nan_to_num(v)
    return Levels(line, Spread.of(measure.shares, v), lost, _own_sweep(measure), v, None, None)


def ready_for(
    levels: Levels, measure: Measure, function: Function, level: Any
) -> tuple[Levels, Any]:
    """`levels`, with the cross sweep if that may be needed at `level`; and whether to use it."""
    if measure.grid.dimension == 1:
        return levels, np.False_
    xp, v, error = namespace(levels, level), levels.own_values, levels.below(level, np.False_).error
    flat = xp.all(v == v[..., :1, :1])  # along every line, so that none is ever crossed
    if xp is np and error < tolerance() / 100 and not flat:
        return levels, np.False_
    if levels.cross is None:
        cross = _cross_sweep(measure)
        if xp is np and flat:  # then it needs no new nodes
            values = np.broadcast_to(v[..., 0, 0], cross.running.shape)
        else:
            g = values_at(function, _cross_nodes(measure))
            values = transposed(xp.nan_to_num(levels.line.forward(g)))
        levels = levels._replace(cross=cross, cross_values=values)
    return levels, flat | ~(error <= levels.below(level, np.True_).error)
