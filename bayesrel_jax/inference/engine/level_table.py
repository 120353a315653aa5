"""The distribution function of a target, on nodes that many data sets share.

Each node's weight in P(target <= level) is tabulated for a range of levels, so that a data set's
distribution function is one matrix product. Its quantiles are then read off by interpolation.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine.crossings import cross
from bayesrel_jax.inference.engine.frames import Box
from bayesrel_jax.inference.engine.quantiles import Spread, Straightening
from bayesrel_jax.numerics.arrays import matmul, namespace, pick
from bayesrel_jax.numerics.expectations import Quantity

# A quantile is interpolated from the levels at these places about the one below it, nearest first.
_STENCIL = np.array([0, 1, -1, 2, -2, 3])


def along_steepest_axis(density: Any, v: Any) -> tuple[Any, Any, Any]:
    """A plane's values as lines along the axis on which v changes more; and if that is the first.

    Level curves then cross the lines squarely, so that the mass below them varies slowly from one
    line to the next.
    """
    xp = namespace(density, v)
    first, second = (
        (abs(xp.diff(x, axis=-1)) * weight[..., 1:]).sum()
        for x, weight in ((v.T, density.T), (v, density))
    )
    swap = first > second
    return xp.where(swap, density.T, density), xp.where(swap, v.T, v), swap


def level_count(box: Box) -> int:
    """How many levels a table has. A finer rule has more."""
    return min(box.order, 112) // 2 + 3


class LevelTable(NamedTuple):
    """The `levels` of one straightened scalar target, ascending, and its usual `deviation`."""

    line: Straightening
    levels: Any
    deviation: Any

    @classmethod
    def of(cls, box: Box, g: Quantity, typical: np.ndarray) -> tuple["LevelTable", np.ndarray]:
        """From the target at the nodes, and the mean of many posteriors.

        The columns are the nodes' weights below each level, and last, in what is left in doubt.
        """
        line = Straightening.of(g, np.True_)
        straightened = line.forward(g)
        v, density = np.nan_to_num(straightened), typical.reshape(g.value.shape)
        spread = Spread.of(typical * box.weights(), v.ravel())
        # They crowd where most interval ends fall, and reach further on a finer rule.
        steps = np.linspace(-1, 1, level_count(box)) * (1.8 if box.order <= 64 else 2.4)
        levels = spread.mean + spread.deviation * 1.9 * np.sinh(steps)
        if spread.high - spread.low <= 1e-14 * (1 + abs(spread.high)):
            levels = np.full_like(levels, spread.high)
        if box.dimension == 1:
            columns = _on_lines(box, density[None], v[None], levels)[:, 0]
        else:
            density, v, swapped = along_steepest_axis(density, v)
            columns = _on_lines(box, density, v, levels) * box.rule.weights[:, None]
            columns = (np.swapaxes(columns, 1, 2) if swapped else columns).reshape(len(columns), -1)
        columns[-1] += np.where(np.isnan(straightened).ravel(), box.weights(), 0.0)
        return cls(line, levels, spread.deviation), columns.T

    def quantile(self, sums: np.ndarray, p: float, error: np.ndarray) -> tuple[Any, Any]:
        """A straightened quantile and its error, for each row of densities' `sums` on the columns.

        `error` is that of each of a row's probabilities.
        """
        from scipy.special import ndtri  # slow to import, and one data set never needs it

        if self.levels[0] == self.levels[-1]:
            return np.full(len(sums), self.levels[0]), np.zeros(len(sums))
        masses, error, count = sums[:, :-1], error + sums[:, -1], self.levels.size
        below = np.sum(masses < p, axis=1) - 1
        inside = (below >= -_STENCIL.min()) & (below < count - _STENCIL.max())
        taken = np.clip(below + _STENCIL[:, None], 0, count - 1)
        # The level is nearly a straight line in the normal score of the probability.
        near = np.clip(masses[np.arange(len(sums)), taken].astype(float), 1e-30, 1 - 1e-7)
        wanted, scores, differences = ndtri(p), ndtri(near), self.levels[taken]
        value, factor = differences[0], np.ones(len(sums))
        best, doubt, last_term = value, np.full(len(sums), np.inf), value
        for order in range(1, _STENCIL.size):  # Newton's divided differences
            differences = np.diff(differences, axis=0) / (scores[order:] - scores[:-order])
            factor = factor * (wanted - scores[order - 1])
            earlier_term, last_term = last_term, factor * differences[0]
            value = value + last_term
            if order == 1:
                per_probability = differences[0] * np.sqrt(2 * np.pi) * np.exp(wanted**2 / 2)
            # Far into a tail a score is mostly rounding, and taking it in would only do harm.
            # One term may be small by chance, so the one before it counts too.
            left_out = abs(last_term) + abs(earlier_term) / 4
            closer = (order >= 3) & (left_out < doubt)
            best, doubt = np.where(closer, value, best), np.where(closer, left_out, doubt)
        return best, np.where(inside, doubt + error * per_probability, np.inf)


def _on_lines(box: Box, density: np.ndarray, v: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """By level, line and point: the weights below the level. A last row has those in doubt."""
    rule, running = box.rule, box.rule.running_weights.T
    cells = np.diff(running, axis=0)
    below = v <= levels[:, None, None]
    crossed = below[..., :-1] != below[..., 1:]
    index = np.argmax(crossed * (abs(density @ cells.T) + 1e-300), axis=-1)
    lines = np.broadcast_to(v[:, None], (len(levels), len(v), 1, v.shape[1]))
    crossing = cross(rule, lines, levels[:, None], index)
    before = rule.weights_up_to(crossing.position(rule)) - running[index]
    part = np.where(pick(below, index)[..., None], before, cells[index] - before)
    real = pick(crossed, index)[..., None]
    weights = matmul((below[..., :-1] & below[..., 1:]) * 1.0, cells) + np.where(real, part, 0.0)
    # Only the heaviest crossing of a line is solved. The cells of any others are in doubt.
    solved = np.arange(len(cells)) == index[..., None]
    doubts = np.where(solved, crossing.doubt[..., None], 1.0) * crossed
    return np.concatenate([weights, matmul(doubts.max(axis=0), abs(cells))[None]])
