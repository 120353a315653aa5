"""Differences of ln Γ that keep their digits at large arguments, and moment matching by them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# Arguments are raised by this much, after which six terms of Stirling's series leave 6e-16.
_SHIFT = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_MAX_NEWTON_STEPS = 50  # it takes about five


def _stirling_remainder(z: Array) -> Array:
    """ln Γ(z) - (z - 1/2) ln z + z - ln √(2π)."""
    inverse = 1 / z
    total = jnp.zeros_like(inverse)
    for coefficient in reversed(_STIRLING):
        total = total * inverse * inverse + coefficient
    return total * inverse


def log_gamma_ratio(x: ArrayLike, d: ArrayLike) -> Array:
    """ln Γ(x + d) - ln Γ(x), for positive x and x + d. Accurate for huge x and for tiny d."""
    x, d = jnp.broadcast_arrays(jnp.asarray(x, float), jnp.asarray(d, float))
    # Γ(x + d)/Γ(x) is the same ratio at x + _SHIFT, over Π (1 + d/(x + k)). The product less one
    # has no cancellation when taken from the smaller argument; halves of it do not overflow.
    low, step = jnp.where(d < 0, x + d, x), jnp.where(d < 0, -d, d)
    shifted = jnp.zeros_like(x)
    for half in (range(0, _SHIFT, 2), range(1, _SHIFT, 2)):
        excess = jnp.zeros_like(x)
        for k in half:
            excess += (1 + excess) * (step / (low + k))
        shifted += jnp.log1p(excess)
    z = low + _SHIFT
    ratio = (z - 0.5) * jnp.log1p(step / z) + step * (jnp.log(z + step) - 1) - shifted
    ratio += _stirling_remainder(z + step) - _stirling_remainder(z)
    return jnp.where(d < 0, -ratio, ratio)


def log_gamma_curvature(x: Array, s: Array) -> Array:
    """ln Γ(x + 2s) - 2 ln Γ(x + s) + ln Γ(x), for positive x and s.

    For G of gamma shape a, this is ln(1 + cv²) of G^s at x = a, and of G^-s at x = a - 2s.
    """
    excess = jnp.zeros_like(x + s)
    for k in range(_SHIFT):
        excess += (1 + excess) * (s / (x + k)) * (s / (x + k + 2 * s))
    low, middle, high = x + _SHIFT, x + _SHIFT + s, x + _SHIFT + 2 * s
    leading = s * jnp.log1p(2 * s / low) - (middle - 0.5) * jnp.log1p((s / low) * (s / high))
    remainder = _stirling_remainder(low) - 2 * _stirling_remainder(middle)
    return jnp.log1p(excess) + leading + (remainder + _stirling_remainder(high))


@jax.custom_jvp
def invert_curvature(curvature: Array, s: Array) -> Array:
    """The x at which `log_gamma_curvature(x, s)` is `curvature`. Both have one shape."""

    def residual(log_x: Array) -> Array:
        return jnp.log(log_gamma_curvature(jnp.exp(log_x), s) / curvature)

    def newton(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        log_x, _, count = state
        value, slope = jax.jvp(residual, (log_x,), (jnp.ones_like(log_x),))
        return log_x - value / slope, jnp.max(jnp.abs(value / slope)), count + 1

    # The curvature is below s² (1/x + 1/x²), so Newton descends from the root of that bound.
    # Convergence is quadratic: after a step of √eps, what is left is rounding.
    start = jnp.log(s * (s + jnp.sqrt(s * s + 4 * curvature)) / (2 * curvature))
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5
    log_x, _, _ = jax.lax.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < _MAX_NEWTON_STEPS),
        newton,
        (start, jnp.ones((), start.dtype), 0),
    )
    return jnp.exp(log_x)


@invert_curvature.defjvp
def _invert_curvature_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (curvature, s), (d_curvature, d_s) = primals, tangents
    x = invert_curvature(curvature, s)
    by_x = jax.jvp(lambda x: log_gamma_curvature(x, s), (x,), (jnp.ones_like(x),))[1]
    by_s = jax.jvp(lambda s: log_gamma_curvature(x, s), (s,), (jnp.ones_like(s),))[1]
    return x, (d_curvature - by_s * d_s) / by_x
