"""Differences of ln Γ that keep their digits at large arguments, and moment matching by them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from bayesrel_jax.numerics.special import stirling_remainder

# Arguments are raised by this much, after which Stirling's series serves.
_SHIFT = 10
_MAX_NEWTON_STEPS = 50  # it takes about five


def _offsets(like: Array, count: int) -> Array:
    """0, 1, ..., along a new first axis. A sum over it compiles far quicker than a loop."""
    return jnp.arange(count, dtype=like.dtype).reshape(-1, *[1] * like.ndim)


def log_gamma_ratio(x: ArrayLike, d: ArrayLike) -> Array:
    """ln Γ(x + d) - ln Γ(x), for positive x and x + d. Accurate for huge x and for tiny d."""
    x, d = jnp.broadcast_arrays(jnp.asarray(x, float), jnp.asarray(d, float))
    low, step = jnp.where(d < 0, x + d, x), jnp.where(d < 0, -d, d)
    shifted = jnp.sum(jnp.log1p(step[None] / (low[None] + _offsets(x, _SHIFT))), axis=0)
    z = low + _SHIFT
    before, after = stirling_remainder(z[None] + _offsets(x, 2) * step[None])
    ratio = (z - 0.5) * jnp.log1p(step / z) + step * (jnp.log(z + step) - 1) - shifted
    return jnp.where(d < 0, -1.0, 1.0) * (ratio + (after - before))


def log_gamma_curvature(x: Array, s: Array) -> Array:
    """ln Γ(x + 2s) - 2 ln Γ(x + s) + ln Γ(x), for positive x and s.

    For G of gamma shape a, this is ln(1 + cv²) of G^s at x = a, and of G^-s at x = a - 2s.
    """
    x, s = jnp.broadcast_arrays(x, s)
    z = x[None] + _offsets(x, _SHIFT + 1)
    bends = jnp.log1p((s[None] / z) * (s[None] / (z + 2 * s[None])))
    leading = s * jnp.log1p(2 * s / z[-1]) - (z[-1] + s + 0.5) * bends[-1]
    low, middle, high = stirling_remainder(z[-1:] + _offsets(x, 3) * s[None])
    return jnp.sum(bends, axis=0) + leading + (low - 2 * middle + high)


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
    by_x, by_s = jax.grad(lambda *both: jnp.sum(log_gamma_curvature(*both)), (0, 1))(x, s)
    return x, (d_curvature - by_s * d_s) / by_x
