"""Gauss-Legendre rules: their nodes, their error estimates, and polynomials through their values.

A panel is the interval [0, 1] with the Gauss nodes of a rule, and a guard node of weight zero just
inside each end. A cell is the stretch between two neighbouring nodes. Arrays of values have a
panel's points on their last axis.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from bayesrel_jax.numerics.arrays import matmul, namespace, trailing
from bayesrel_jax.numerics.precision import by_precision

ORDER = 16
"""The order of the panels of an adaptive grid."""

POINTS = ORDER + 2

# In a rule of higher order, a value inside a cell is interpolated from this many nodes about it.
_WINDOW = 14


@dataclasses.dataclass(frozen=True)
class Rule:
    """A rule with `order` Gauss nodes, whose guards are `guard` from the panel's ends."""

    order: int
    guard: float

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The points, ascending."""
        gauss = (legendre.leggauss(self.order)[0] + 1) / 2
        return np.concatenate([[self.guard], gauss, [1 - self.guard]])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weights, which sum to 1."""
        return np.pad(legendre.leggauss(self.order)[1] / 2, 1)

    def _to_series(self, vandermonde: Any) -> np.ndarray:
        """From values at the points to the series through those at the Gauss nodes."""
        at_gauss = vandermonde(2 * self.nodes[1:-1] - 1, self.order - 1)
        return np.linalg.solve(at_gauss, np.eye(self.order + 2)[1:-1])

    @functools.cached_property
    def null_rules(self) -> np.ndarray:
        """Four columns that give 0 for a resolved function, and in sum bound a jump's error.

        A unit jump between Gauss nodes costs up to 0.8 / order, and leaves 0.8 / sqrt(order) or
        more in the last two Legendre coefficients. One between a guard and its neighbour costs up
        to the width of that cell, and only the guard sees it. After Berntsen and Espelid (1991).
        """
        to_legendre = self._to_series(legendre.legvander)
        fitted = legendre.legvander(2 * self.nodes - 1, self.order - 1) @ to_legendre
        surprise_at_guards = (np.eye(self.order + 2) - fitted)[[0, -1]]
        rows = [to_legendre[-2:] / np.sqrt(self.order), 2 * self.nodes[1] * surprise_at_guards]
        return np.concatenate(rows).T

    @functools.cached_property
    def _to_antiderivative(self) -> np.ndarray:
        return chebyshev.chebint(self._to_series(chebyshev.chebvander), lbnd=-1, scl=0.5)

    @functools.cached_property
    def running_weights(self) -> np.ndarray:
        """A column for each point, that integrates up to it."""
        return self.weights_up_to(self.nodes).T

    @functools.cached_property
    def windows(self) -> np.ndarray:
        """For each cell, the points from which a value in it is interpolated."""
        points = self.order + 2
        size = points if self.order <= ORDER else _WINDOW
        first = np.clip(np.arange(points - 1) + 1 - size // 2, 0, points - size)
        return first[:, None] + np.arange(size)

    @functools.cached_property
    def _window_offsets(self) -> np.ndarray:
        """Each window's points, on the scale where its cell runs from -1/2 to 1/2."""
        middles, widths = (self.nodes[1:] + self.nodes[:-1]) / 2, np.diff(self.nodes)
        return (self.nodes[self.windows] - middles[:, None]) / widths[:, None]

    @functools.cached_property
    def to_powers(self) -> np.ndarray:
        """For each cell, the map from its window's values to a polynomial, highest power first.

        Powers are safe here, as the polynomial is read only between -1/2 and 1/2.
        """

        def lagrange(offsets: np.ndarray, k: int) -> np.ndarray:
            others = np.delete(offsets, k)
            return np.poly(others) / np.prod(offsets[k] - others)

        size = self.windows.shape[1]
        columns = [[lagrange(offsets, k) for k in range(size)] for offsets in self._window_offsets]
        return np.swapaxes(columns, 1, 2)

    @functools.cached_property
    def last_term(self) -> np.ndarray:
        """For each cell, what the window's furthest point adds, per unit of the highest power."""
        return np.prod(np.sort(np.abs(self._window_offsets), axis=1)[:, :-1], axis=1)

    def integral(self, values: Any) -> Any:
        """The integral over each panel."""
        return matmul(values, self.weights)

    def error(self, values: Any) -> Any:
        """An estimated bound on the error of `integral`: what the interpolant fails to resolve.

        For a smooth integrand the true error is far smaller, roughly the square of this.
        """
        return abs(matmul(values, self.null_rules)).sum(axis=-1)

    def weights_up_to(self, x: Any) -> Any:
        """The weights that integrate the interpolant from the start of the panel to each `x`."""
        xp, s = namespace(x), 2 * x - 1
        terms = [xp.ones_like(s), s]
        while len(terms) <= self.order:
            terms.append(2 * s * terms[-1] - terms[-2])
        return matmul(xp.stack(terms, axis=-1), self._to_antiderivative)

    def spread(self, starts: Any, widths: Any) -> Any:
        """The points of panels with these starts and widths."""
        return starts[..., None] + widths[..., None] * trailing(self.nodes, starts.ndim + 1)


def rule(order: int = ORDER) -> Rule:
    """The rule of this order for the working precision."""
    # The guards are as near the ends as they can be without rounding onto them.
    guard = by_precision(double=1e-12, single=1e-4 * (ORDER / order) ** 2)
    return _rule(order, guard)


_rule = functools.cache(Rule)
