"""Arithmetic for densities that are probed, and differentiated, over the whole range of floats."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from bayesrel_jax.numerics.special import log_ratio


def real(x: ArrayLike) -> Array:
    """`x` as floats of the caller's precision."""
    return jnp.asarray(x, float)


def largest() -> float:
    """The largest finite float of the caller's precision."""
    return float(jnp.finfo(jnp.result_type(float)).max)


@jax.custom_jvp
def ratio(x: Array, scale: Array) -> Array:
    """x / scale, with a derivative that does not square the scale, which could overflow."""
    return x / scale


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x, scale), (dx, dscale) = primals, tangents
    quotient = ratio(x, scale)
    return quotient, dx / scale - quotient * (dscale / scale)


def log_of_positive(x: Array, centre: ArrayLike) -> tuple[Array, Array]:
    """ln(x / centre), and a mask of where x is outside (0, inf). The logarithm is 0 there."""
    outside = (x <= 0) | (x == jnp.inf)
    return log_ratio(jnp.where(outside, real(centre), x), real(centre)), outside


def standardise(offset: Array, scale: ArrayLike) -> tuple[Array, Array]:
    """offset / scale, and a mask of where its square would overflow. The quotient is 0 there."""
    far = jnp.abs(offset) / scale > math.sqrt(largest()) / 2
    return ratio(jnp.where(far, 0.0, offset), real(scale)), far


def step_outside(x: Array, outside: Array, cdf: Array) -> Array:
    """`cdf` where x is inside (0, inf), with 0 below and 1 above."""
    return jnp.where(outside, real(x > 0), cdf)
