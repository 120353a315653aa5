"""A frame that many data sets share, and that follows a curved ridge or a widening funnel.

It is read off one typical posterior's own grid. The first coordinate is centred on the peak. The
second is measured from the conditional peak, in conditional widths: both bend with the first.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bayesrel_jax.inference.engine.frames import Box, Lattice
from bayesrel_jax.inference.engine.measure import Measure
from bayesrel_jax.inference.engine.refine import scaled_exp
from bayesrel_jax.inference.engine.rules import rule
from bayesrel_jax.inference.engine.weigh import Nodes
from bayesrel_jax.numerics.precision import reach

# A density to this power has the place and the width of the peak, and little of a long tail.
_SHARPNESS = 4
# The bends are series of this degree in x / √(x² + _BEND_RANGE²), for x widths from the centre.
_DEGREE, _BEND_RANGE = 8, 12.0
# Lines are fitted down to this far below the peak: as far as other data sets' mass is found.
_DEPTH, _POOLED_DEPTH = 80.0, 30.0
_MOST_LOG_WIDENING = 5.0


class BentFrame(NamedTuple):
    """The chart's coordinates from standard ones z, by way of x = shifts + spreads z.

    Attributes:
        centre, width: The typical posterior's peak along the first coordinate, which is x = 0 ± 1.
        bends: The series of the second one's conditional peak, and of the logarithm of its width.
    """

    centre: float
    width: float
    bends: np.ndarray | None
    shifts: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, measure: Measure) -> "BentFrame":
        """The frame in which this posterior is about standard."""
        grid, dimension = measure.grid, measure.grid.dimension
        log_marginal = grid.log_density
        if dimension == 2:
            values, top = scaled_exp(grid.log_density, axis=(2, 3))
            log_marginal = top + np.log(rule().integral(values * grid.factors[1]).sum(axis=-1))
        centre, width = _peaks(grid.nodes[0], grid.factors[0], log_marginal)
        frame = cls(centre, width, None, np.zeros(dimension), np.ones(dimension))
        if dimension == 1:
            return frame

        peaks, widths = _peaks(grid.nodes[1], grid.factors[1], grid.log_density)
        fall = (np.nanmax(log_marginal) - log_marginal) / _DEPTH
        used = (fall < 1) & (widths > 0)
        x = (grid.nodes[0][used] - centre) / width
        return frame._replace(bends=_bends(x, peaks[used], widths[used], fall[used]))

    def following(self, z: Nodes, shares: np.ndarray) -> "BentFrame":
        """Bent to hold many posteriors, given by their `shares` at `z`. The first is its own.

        Far out, a line's mass comes from unusual data sets, whose ridges lie elsewhere.
        """
        masses = shares.sum(axis=2) + 1e-300
        offsets = (shares * z[1]).sum(axis=2) / masses * self.spreads[1]
        own = offsets[0, masses[0].argmax()]  # a long tail draws a mean away from its peak
        pooled = masses.sum(axis=0)
        shift = (masses * offsets).sum(axis=0) / pooled - own
        scatter = np.sqrt((masses * (offsets - own - shift) ** 2).sum(axis=0) / pooled)
        # Where one data set has all the mass, others like it would be about as far off again.
        scatter = np.maximum(np.maximum(scatter, scatter[pooled.argmax()]), abs(shift) / 3)
        fall = np.log(pooled.max() / pooled) / _POOLED_DEPTH
        used = fall < 1
        peaks, widths = self._line(z[0][used])
        peaks, widths = peaks + widths * shift[used], widths * np.hypot(1.0, scatter[used])
        x = self.shifts[0] + self.spreads[0] * z[0][used]
        return self._replace(bends=_bends(x, peaks, widths, fall[used]))

    def _line(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second coordinate's peak and width, where the first standard one is `z`."""
        assert self.bends is not None
        peak, log_width = (_basis(self.shifts[0] + self.spreads[0] * z) @ self.bends).T
        usual = (_basis(np.zeros(1)) @ self.bends)[0, 1]
        widening = np.clip(log_width - usual, -_MOST_LOG_WIDENING, _MOST_LOG_WIDENING)
        return peak, np.exp(usual + widening)

    def coordinates(self, z: Nodes, limits: Any = (-np.inf, np.inf)) -> Nodes:
        """The chart's coordinates at standard ones. Outside the `limits`, lines bend no further."""
        x = [shift + spread * part for shift, spread, part in zip(*self[3:], z, strict=True)]
        u = [self.centre + self.width * x[0]]
        if len(z) == 2:
            peak, width = self._line(np.clip(z[0], *limits))
            u.append(peak[:, None] + width[:, None] * x[1])
        return tuple(np.clip(part, -reach(), reach()) for part in u)

    def log_stretch(self, z: Nodes, limits: Any = (-np.inf, np.inf)) -> Any:
        """The logarithm of the Jacobian of `coordinates`, less a constant."""
        return 0.0 if len(z) == 1 else np.log(self._line(np.clip(z[0], *limits))[1])[:, None]

    def lattice(self, box: Box) -> Lattice:
        """A box's nodes and probes on the chart."""
        (z, log_factors), limits = box.nodes(), box.limits[0]
        far_z, log_volumes = box.probes(self.spreads * self.width)
        if len(z) == 2:
            # Each line has probes for its own width, so that only the last is out of range.
            widths = self._line(np.clip(far_z[0], *limits))[1]
            lines = [box.probes(self.spreads * [self.width, width]) for width in widths]
            far_z = far_z[0], np.array([line[0][1][i] for i, line in enumerate(lines)])
            log_volumes = np.array([line[1][i] for i, line in enumerate(lines)])
        return Lattice(
            self.coordinates(z),
            log_factors + self.log_stretch(z),
            self.coordinates(far_z, limits),
            log_volumes + self.log_stretch(far_z, limits),
        )


def _peaks(u: np.ndarray, factors: np.ndarray, log_density: np.ndarray) -> tuple[Any, Any]:
    """The place and the width of each line's peak."""

    def mean(values: Any) -> Any:
        return (weights * values).sum(axis=(-2, -1)) / weights.sum(axis=(-2, -1))

    weights = scaled_exp(_SHARPNESS * log_density, axis=(-2, -1))[0] * factors * rule().weights
    place = mean(u)
    return place, np.sqrt(_SHARPNESS * mean((u - place[..., None, None]) ** 2))


def _basis(x: np.ndarray) -> np.ndarray:
    return chebyshev.chebvander(x / np.hypot(x, _BEND_RANGE), _DEGREE)


def _bends(x: np.ndarray, peaks: np.ndarray, widths: np.ndarray, fall: np.ndarray) -> np.ndarray:
    basis, trust = _basis(x), np.exp(-3 * fall)
    series = _fitted(basis, peaks, trust / widths), _fitted(basis, np.log(widths), trust)
    return np.stack(series, axis=1)


def _fitted(basis: np.ndarray, values: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """By least squares. A slight penalty on high degrees keeps the series tame outside."""
    penalty = np.diag(np.arange(_DEGREE + 1.0) ** 2 * 1e-4 * np.median(trust))
    rows, wanted = (
        np.vstack([basis * trust[:, None], penalty]),
        np.pad(values * trust, (0, len(penalty))),
    )
    return np.linalg.lstsq(rows, wanted)[0]
