"""A small product rule for the Weibull shape and scale, with a bound on what it leaves out.

The coordinates are x = ln shape and w = ln(G / r), where G = Σ (age / scale)^shape and r is the
number of failures. In them the likelihood is a function of x times exp[-r (exp(w) - 1 - w)], and
it is smooth, so the trapezoid rule converges geometrically. The priors here are log-concave in the
logarithm of their parameter. That makes each line log-concave, and so bounds its tails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from bayesrel_jax import priors
from bayesrel_jax.models.weibull import Exposure
from bayesrel_jax.numerics.special import stirling_gap

PRIORS = (
    priors.Exponential,
    priors.Gamma,
    priors.InverseGamma,
    priors.Jeffreys,
    priors.LogNormal,
    priors.Nakagami,
)
# Nodes on each axis, and how far the log density falls at its ends. On a normal density, every
# other node alone is then good to 1e-15, which leaves room for the skew of a few failures.
_NODES, _DROP = 48, 27.0
# The search for the shape starts on this range of x. Three zooms resolve a million failures.
_WIDEST, _ZOOMS = (-12.0, 10.0), 3


class _LogPrior(NamedTuple):
    """The log density of y = ln(parameter), less its maximum.

    It is -weight × (exp(z) - 1 - z) with z = power × (y - centre), or for a power of 0, the normal
    -weight × (y - centre)² / 2. A weight of 0 is flat.
    """

    weight: Any
    centre: Any
    power: int

    @classmethod
    def of(cls, prior: Any) -> "_LogPrior":
        if isinstance(prior, priors.Jeffreys):
            return cls(jnp.zeros(()), 0.0, 0)
        if isinstance(prior, priors.LogNormal):
            return cls(prior.sigma**-2, prior.mu, 0)
        exponential = isinstance(prior, priors.Exponential)
        weight, centre, power = (1.0, prior.scale, 1) if exponential else prior._form()
        return cls(weight, jnp.log(centre), power)

    def expand(self, y: Array) -> tuple[Array, Array, Array]:
        """The value, the slope, and minus the curvature."""
        d, p = y - self.centre, self.power
        if p == 0:
            return -self.weight * d * d / 2, -self.weight * d, self.weight * jnp.ones_like(d)
        e = jnp.exp(p * d)
        return self.weight * (1 + p * d - e), self.weight * p * (1 - e), self.weight * p * p * e

    def highest(self, tilt: float) -> Array:
        """The maximum of the log density plus tilt × y; infinite if there is none."""
        if tilt == 0:
            return jnp.zeros(())
        if self.power == 0:
            return tilt * self.centre + tilt**2 / (2 * self.weight)
        q = 1 + tilt / (self.weight * self.power)
        return jnp.where(q > 0, tilt * self.centre + self.weight * (xlogy(q, q) - q + 1), jnp.inf)


class Plane(NamedTuple):
    """The rule for one posterior: a line of scales for each shape.

    Attributes:
        log_weights: Normalised.
        log_ends: For the first and last shape, a bound on the log weight of any such line, but for
            the factor `_LogPrior.highest`.
    """

    log_shapes: Float[Array, "lines 1"]
    log_scales: Float[Array, "lines nodes"]
    log_weights: Float[Array, "lines nodes"]
    log_ends: Float[Array, " 2"]


@jax.jit
def place(data: Exposure, shape_prior: Any, scale_prior: Any) -> Plane:
    """Place the rule. Nothing here need succeed: `average` finds out if it has not."""
    on_shape, on_scale = _LogPrior.of(shape_prior), _LogPrior.of(scale_prior)
    r, steps = data.failures, jnp.linspace(0.0, 1.0, _NODES)

    def profile(x: Array) -> tuple[Array, Array]:
        """The log density at w = 0 without the scale's prior, and ln scale there."""
        shape = jnp.exp(x)
        level = jax.vmap(data.log_total)(shape) - jnp.log(r)
        height = (r - 1) * x + shape * data.log_failures - r * level + on_shape.expand(x)[0]
        return height, jnp.log(data.reference) + level / shape

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, height, y = state
        best = jnp.argmax(height)
        # The bound on the tails is loose by as much as the scale's prior is below its highest.
        tilted = on_scale.highest(1.0)
        slack = jnp.where(tilted < jnp.inf, jnp.maximum(tilted - y[best], 0.0), 0.0)
        floor = height[best] - _DROP - slack + on_scale.expand(y[best])[0]
        cell, kept = x[1] - x[0], height >= floor
        low = jnp.maximum(jnp.min(jnp.where(kept, x, jnp.inf)) - cell, x[0])
        high = jnp.minimum(jnp.max(jnp.where(kept, x, -jnp.inf)) + cell, x[-1])
        x = low + (high - low) * steps
        return x, *profile(x)

    flat = jnp.zeros_like(r) * steps  # a level start, which the first pass keeps whole
    start = (flat + jnp.linspace(*_WIDEST, _NODES), flat, flat + on_scale.centre)
    x, height, y = jax.lax.fori_loop(0, 1 + _ZOOMS, zoom, start)
    stretch = jnp.exp(-x)

    def line(w: Array, y: Array = y, stretch: Array = stretch) -> tuple[Array, Array, Array]:
        value, slope, bend = on_scale.expand(y - w * stretch)
        e = jnp.exp(w)
        return value + r * (1 + w - e), r * (1 - e) - slope * stretch, r * e + bend * stretch**2

    def climb(_: int, w: Array) -> Array:
        slope, bend = line(w)[1:]
        return w + jnp.minimum(slope / bend, 1.0)

    pull = on_scale.expand(jnp.zeros_like(y) + on_scale.centre)[2] * stretch
    mode = jax.lax.fori_loop(0, 5, climb, pull * (y - on_scale.centre) / (r + pull * stretch))
    top, _, bend = line(mode)

    def descend(_: int, w: Array) -> Array:
        # Newton's method on the logarithm of the fall, which an exponential wall does not slow.
        value, slope = jax.vmap(line)(w)[:2]
        fall = top[None] - value
        return w + jnp.maximum(jnp.log(fall / _DROP), 1 - _DROP / fall) * fall / slope

    reach = jnp.sqrt(2 * _DROP / bend)
    low, high = jax.lax.fori_loop(0, 3, descend, jnp.stack([mode - reach, mode + reach]))
    w = low[:, None] + (high - low)[:, None] * steps[None]
    height -= jnp.max(height + top)
    log_steps = jnp.log((high - low) / (_NODES - 1))
    log_weights = (height + log_steps)[:, None] + line(w, y[:, None], stretch[:, None])[0]
    log_total = jnp.log(jnp.sum(jnp.exp(log_weights)))
    log_ends = height[:: _NODES - 1] - stirling_gap(r) - log_total
    log_scales = y[:, None] - w * stretch[:, None]
    return Plane(x[:, None], log_scales, log_weights - log_total, log_ends)


def average(
    plane: Plane, scale_prior: Any, values: Array, powers: tuple[float, float], extra: Any = 0.0
) -> tuple[Array, Array]:
    """The mean of `values` at the nodes, and an estimated bound on its error.

    Beyond the rule, the values must be at most shape^powers[0] × scale^powers[1] + extra.
    """
    weights = jnp.exp(plane.log_weights)
    mean = jnp.sum(weights * values)
    terms = weights * (values - mean)
    signs = 1.0 - 2.0 * (jnp.arange(float(_NODES)) % 2)
    # Using every other node of an axis changes the mean by this much: far more than the error.
    aliasing = jnp.abs(jnp.sum(terms * signs[None])) + jnp.abs(jnp.sum(terms * signs[:, None]))
    # A line with too few nodes for its peak shows in the total weight, whatever the values are.
    unresolved = jnp.abs(jnp.sum(weights * signs[None])) + jnp.abs(
        jnp.sum(weights * signs[:, None])
    )

    def left_out(shape_power: float, scale_power: float) -> Array:
        tilted = plane.log_weights + shape_power * plane.log_shapes + scale_power * plane.log_scales
        last, before = tilted[:, :: _NODES - 1], tilted[:, 1 :: _NODES - 3]
        # Past its end, a log-concave line falls at least as fast as a geometric series.
        along = jnp.sum(jnp.where(last < before, jnp.exp(last) / jnp.expm1(before - last), jnp.inf))
        ends = plane.log_ends + shape_power * plane.log_shapes[:: _NODES - 1, 0]
        across = jnp.sum(jnp.exp(ends + _LogPrior.of(scale_prior).highest(scale_power)))
        return along + _NODES * across  # as if the bound stayed level for another whole axis

    tails = left_out(*powers) + (jnp.abs(mean) + extra) * left_out(0, 0)
    return mean, aliasing + unresolved * jnp.sum(jnp.abs(terms)) + tails
