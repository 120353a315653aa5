"""Roots of increasing functions, elementwise and differentiable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MAX_STEPS = 200  # bisection alone would need about 60


def solve_increasing(f: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """The root of an elementwise `f` between `low` and `high`, or NaN if the search stalls.

    Newton's method, which bisects when a step leaves the bracket or is slow to shrink. The
    tolerance is absolute, which suits a logarithm.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            x, low, high, last, done, count = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
            move = -value / slope
            # Newton converges quadratically, so the step after one this small would be rounding.
            settled = jnp.isfinite(slope) & (jnp.abs(move) <= eps**0.75 * (1 + jnp.abs(x)))
            sound = (x + move > low) & (x + move < high) & (jnp.abs(move) < 0.75 * last)
            move = jnp.where(done, 0.0, jnp.where(settled | sound, move, (low + high) / 2 - x))
            done |= settled | ~(high - low > 4 * eps * (1 + jnp.abs(x)))
            return x + move, low, high, jnp.abs(move), done, count + 1

        ends = (jax.lax.stop_gradient(jnp.broadcast_to(end, x.shape)) for end in (low, high))
        state = (x, *ends, jnp.full_like(x, jnp.inf), jnp.zeros(x.shape, bool), jnp.asarray(0))
        x, *_, done, _ = jax.lax.while_loop(
            lambda state: ~jnp.all(state[4]) & (state[5] < _MAX_STEPS), step, state
        )
        return jnp.where(done, x, jnp.nan)

    low, high, start = jax.lax.stop_gradient((low, high, start))
    return jax.lax.custom_root(f, start, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
