"""The peer's two ways from weights on an even grid to the ends of credible intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks._two_parameter.plan import TAILS

_LEVELS = 64


class Grid(NamedTuple):
    """Even nodes in ln a and ln b, and what is known of ln H, with H = -ln R, on them.

    Attributes:
        log_hazard: ln H at each pair of nodes.
        span: The least and the greatest ln H at which an interval may end.
        crossing: For some values of ln H, the ln b that gives each, by node of ln a and value.
    """

    log_a: np.ndarray
    log_b: np.ndarray
    log_hazard: np.ndarray
    span: tuple[float, float]
    crossing: Callable[[np.ndarray], np.ndarray]


Ends = Callable[[np.ndarray], np.ndarray]
"""From weights by data set, a and b, to ln a, ln b and ln H by data set, tail and target."""


def weighted(grid: Grid) -> Ends:
    """Weighted quantiles of the nodes, which are sorted once. They hold about two digits."""
    order = np.argsort(grid.log_hazard, axis=None)
    hazards = grid.log_hazard.ravel()[order]

    def ends(weights: np.ndarray) -> np.ndarray:
        parts = [
            _weighted_quantiles(grid.log_a, weights.sum(axis=2)),
            _weighted_quantiles(grid.log_b, weights.sum(axis=1)),
            _weighted_quantiles(hazards, weights.reshape(len(weights), -1).take(order, axis=1)),
        ]
        return np.stack(parts, axis=-1)

    return ends


def _weighted_quantiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each node's weight is spread evenly between the midpoints to its neighbours."""
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    below = np.cumsum(weights, axis=1)
    wanted = below[:, -1:] * TAILS
    node = np.stack([np.argmax(below >= tail[:, None], axis=1) for tail in wanted.T], axis=1)
    excess = (np.take_along_axis(below, node, 1) - wanted) / np.take_along_axis(weights, node, 1)
    return edges[node + 1] - excess * (edges[node + 1] - edges[node])


def tabulated(grid: Grid) -> Ends:
    """Distribution functions at fixed levels by matrix products, inverted by interpolation.

    A node's share in the mass below a point is the integral of its sinc function up to there.
    """
    a_levels, b_levels = (np.linspace(x[0], x[-1], 2 * _LEVELS) for x in (grid.log_a, grid.log_b))
    levels = np.linspace(*grid.span, _LEVELS)
    a_shares, b_shares = _shares(grid.log_a, a_levels), _shares(grid.log_b, b_levels)
    shares = _shares(grid.log_b, grid.crossing(levels)).swapaxes(0, 1).reshape(-1, _LEVELS)
    middle = grid.log_hazard[len(grid.log_a) // 2]
    if middle[0] > middle[-1]:
        shares = 1 - shares

    def ends(weights: np.ndarray) -> np.ndarray:
        of_a, of_b = weights.sum(axis=2), weights.sum(axis=1)
        mass = of_a.sum(axis=1, keepdims=True)
        parts = [
            _invert(a_levels, of_a @ a_shares / mass),
            _invert(b_levels, of_b @ b_shares / mass),
            _invert(levels, weights.reshape(len(weights), -1) @ shares / mass),
        ]
        return np.stack(parts, axis=-1)

    return ends


def _shares(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """By node and point, the integral of the node's sinc function up to the point."""
    fine = 128
    steps = np.arange(2 * fine * len(nodes) + 2) / fine
    integral = np.cumsum(np.sinc(steps - 0.5 / fine)) / fine
    integral -= integral[0]
    distance = np.add.outer(-nodes, points) / (nodes[1] - nodes[0])
    return 0.5 + np.sign(distance) * np.interp(np.abs(distance), steps, integral)


def _invert(levels: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A cubic for the level in the log odds, through the four levels around each tail."""
    tails = np.array(TAILS)
    first = (below[:, None] < tails[:, None]).sum(axis=2) - 2
    near = np.clip(first, 0, len(levels) - 4)[..., None] + np.arange(4)
    p = np.clip(np.take_along_axis(below[:, None], near, 2), 1e-12, 1 - 1e-12)
    gaps = np.log(p / (1 - p)) - np.log(tails / (1 - tails))[:, None]
    values = levels[near]
    for k in (1, 2, 3):  # Neville's recursion
        left, right = gaps[..., :-k], gaps[..., k:]
        values = (right * values[..., :-1] - left * values[..., 1:]) / (right - left)
    return values[..., 0]
