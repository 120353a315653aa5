"""A small rule for a smooth density with one peak: evenly spaced nodes, stretched for its skew.

Where the integrand dies away at both ends, the trapezoid rule converges geometrically, and its
error can be read off the highest frequencies that the nodes carry. That bound holds for kinks and
jumps too, yet on a nearly normal density 32 nodes bring it below 1e-6.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from bayesrel_jax.numerics.quadrature.placement import LogDensity, Peak, known, reach

# Beyond each end, probes run from this multiple of its distance from the peak out to the end of
# the floating-point range, at these fractions of the way on a log scale.
_FIRST_PROBE, _LADDER = 1.4, np.array([0.0, 0.15, 0.45, 1.0])
PROBES = _LADDER.size
# The last probe stands for an endless tail, and so is given this log width.
_ENDLESS = 50.0
_MOST_STEPS = 40


class Size(NamedTuple):
    """A rule's nodes, how far the log density falls at its ends, and the rounds to find those."""

    nodes: int
    drop: float
    rounds: int


class Line(NamedTuple):
    """A placed rule. Node t, from -1 to 1, lies at centre + scale (exp(skew t) - 1)."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    skew: Float[Array, ""]

    def at(self, t: Array) -> Array:
        """The coordinate at `t`."""
        return self.centre + self.scale * (jnp.exp(self.skew * t) - 1)

    def points(self, count: int, landmarks: Array) -> tuple[Array, Array]:
        """Points and their log widths: the nodes, the probes outward on each side, the landmarks.

        A landmark is somewhere that another peak might be. One among the nodes gets no width.
        """
        t = jnp.linspace(-1.0, 1.0, count)
        nodes, log_step = self.at(t), jnp.log(self.scale * self.skew * 2 / (count - 1))
        sides, ends = jnp.asarray([-1.0, 1.0]), jnp.stack([nodes[0], nodes[-1]])
        near = jnp.log(_FIRST_PROBE * jnp.abs(ends - self.centre))[:, None]
        far = jnp.log(reach() - sides * self.centre)[:, None]
        logs = near + (far - near) * jnp.asarray(_LADDER[None], float)
        probes = self.centre + sides[:, None] * jnp.exp(logs)
        widths = jnp.pad(logs[:, 1:], ((0, 0), (0, 1)), constant_values=_ENDLESS)
        outside = ((landmarks < ends[0]) | (landmarks > ends[1])) & (jnp.abs(landmarks) < reach())
        points = [nodes, probes.ravel(), jnp.where(outside, landmarks, self.centre)]
        log_widths = [
            log_step + self.skew * t,
            widths.ravel(),
            jnp.where(outside, near[0], -jnp.inf),
        ]
        return jnp.concatenate(points), jnp.concatenate(log_widths)


def climb(log_density: LogDensity, start: Array, width: Array) -> Peak:
    """Find a peak by Newton's method on three points a deviation apart, kept inside a bracket."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, low, high, centre, _, width = state
        left, middle, right = known(log_density(centre + width * jnp.asarray([-1.0, 0.0, 1.0])))
        low = jnp.maximum(low, jnp.where(right > middle, centre, -jnp.inf))
        low = jnp.maximum(low, jnp.where(middle > left, centre - width, -jnp.inf))
        high = jnp.minimum(high, jnp.where(left > middle, centre, jnp.inf))
        high = jnp.minimum(high, jnp.where(middle > right, centre + width, jnp.inf))
        slope, curvature = (right - left) / 2, 2 * middle - left - right
        shift, ratio = slope / curvature, jax.lax.rsqrt(curvature)  # both in widths
        newton = centre + width * shift
        # On a steep wall a parabola makes slow progress: stride on, or else halve the bracket.
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(shift) < 8 * ratio)
        done = trusted & (jnp.abs(shift) < 0.8 * ratio) & (ratio > 0.5) & (ratio < 3)
        closed = high - low < jnp.inf
        stride = jnp.where(right > left, 2.0, jnp.where(left > right, -2.0, 0.0)) * width
        centre = jnp.where(trusted, newton, jnp.where(closed, (low + high) / 2, centre + stride))
        otherwise = jnp.where(closed, (high - low) / 6, 2 * width)
        width = jnp.where(trusted, width * jnp.clip(ratio, 0.1, 3.0), otherwise)
        centre, width = jnp.clip(centre, 1 - reach(), reach() - 1), jnp.minimum(width, reach() / 4)
        height = jnp.where(done, middle + slope * shift / 2, middle)
        return count + 1, done, low, high, centre, height, width

    endless = jnp.full_like(start, jnp.inf)
    first: Any = (jnp.asarray(0), jnp.asarray(False), -endless, endless, start, endless, width)
    return Peak(*jax.lax.while_loop(lambda s: ~s[1] & (s[0] < _MOST_STEPS), step, first)[4:])


def fit_line(log_density: LogDensity, peak: Peak, size: Size) -> Line:
    """The line whose ends are where the log density has fallen by about `size.drop`."""
    sides = jnp.asarray([-1.0, 1.0])

    def secant(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step on the log of the fall against the log of the distance: nearly a line."""
        before, fall_before, now = state
        fall = peak.height - known(log_density(peak.location + sides * jnp.exp(now)))
        fall = jnp.log(jnp.clip(fall, 0.1, 1e6))
        slope = jnp.clip(jnp.nan_to_num((fall - fall_before) / (now - before), nan=2.0), 1.0, 10.0)
        return now, fall, now + jnp.minimum((float(np.log(size.drop)) - fall) / slope, 1.5)

    # A normal density falls by 2 at two deviations.
    two = jnp.full(2, jnp.log(2 * peak.width))
    start = (two, jnp.full(2, np.log(2), float), two + float(np.log(size.drop / 2)) / 2)
    logs = jax.lax.fori_loop(0, size.rounds, secant, start)[2]
    left, right = jnp.minimum(logs, jnp.log((reach() - sides * peak.location) / 2))
    # Keeping the skew away from 0 spares a special case, and moves the ends by 2% at most.
    skew = jnp.where(jnp.abs(right - left) < 0.02, 0.02, right - left)
    return Line(peak.location, jnp.exp(right) / (jnp.exp(skew) - 1), skew)


@functools.cache
def _functionals(count: int) -> np.ndarray:
    j = np.arange(count)
    # The highest frequency alone is blind to a kink midway between nodes; 0.9 of it is not. The
    # end nodes bound what lies between them and the first probes.
    waves = [np.ones(count), (-1.0) ** j / 2, np.cos(0.9 * np.pi * j), np.sin(0.9 * np.pi * j)]
    return np.stack([*waves, *(np.eye(count)[[0, -1]] * count / 5)], axis=1)


def _apply(values: Array, table: np.ndarray | Array) -> Array:
    return jnp.dot(values, jnp.asarray(table, float), precision=jax.lax.Precision.HIGHEST)


def integrate(masses: Array, axes: int) -> tuple[Array, Array]:
    """The sum over the last `axes` axes of nodes, the outer one first, and a bound on its error."""
    error = None
    for _ in range(axes):
        parts = _apply(masses, _functionals(masses.shape[-1]))
        own = functools.reduce(jnp.add, jnp.unstack(jnp.abs(parts[..., 1:]), axis=-1))
        masses, error = parts[..., 0], own if error is None else own + error.sum(axis=-1)
    assert error is not None
    return masses, error


@functools.cache
def _cumulative(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Maps from masses to their running integral: at nodes, and as a polynomial in each cell."""

    def integral_of_sinc(x: np.ndarray) -> np.ndarray:
        return 0.5 + special.sici(np.pi * x)[0] / np.pi

    j, x = np.arange(count), np.polynomial.chebyshev.chebpts1(10) / 2
    offsets = j[None, :] - j[:, None]
    in_cells = integral_of_sinc(offsets.T[:-1, :, None] + 0.5 + x)
    return integral_of_sinc(offsets), in_cells @ np.linalg.inv(np.vander(x)).T


def quantile(
    shares: Float[Array, " nodes"], probability: Array, error: Array
) -> tuple[Array, Array]:
    """The t below which `shares` hold this probability, and its doubt if they err by `error`."""
    at_nodes, in_cells = _cumulative(shares.size)
    cell = jnp.clip(jnp.sum(_apply(shares, at_nodes) <= probability) - 1, 0, shares.size - 2)
    terms = _apply(shares, jnp.asarray(in_cells, float)[cell])
    value: Callable[[Array], Array] = functools.partial(jnp.polyval, terms, unroll=terms.size)

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = state[0]
        level, slope = jax.jvp(value, (x,), (jnp.ones_like(x),))
        miss = level - probability
        return jnp.clip(x - miss / slope, -0.5, 0.5), (jnp.abs(miss) + error) / jnp.abs(slope)

    x, doubt = jax.lax.fori_loop(0, 5, newton, (jnp.zeros_like(error), error))
    step = 2 / (shares.size - 1)
    return (cell.astype(float) + 0.5 + x) * step - 1, doubt * step
