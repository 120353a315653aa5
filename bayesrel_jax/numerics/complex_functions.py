"""Logarithms and rising factorials of complex numbers, accurate for small changes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

# Stirling's series for ln Γ, in odd powers of 1/z. Beyond |z| = 7 it is good to 1e-14.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LEADING = 10  # factors taken one by one, which keeps the rest of them beyond |z| = 7


def as_complex(value: ArrayLike) -> Complex[Array, "..."]:
    """`value` as a complex array of the caller's precision."""
    return jnp.asarray(value).astype(jnp.result_type(complex))


def _odd_series(x: Array, coefficients: list[float] | tuple[float, ...]) -> Array:
    square, total = x * x, jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total * x


def _arctangent_series(x: Array, largest: float, sign: int) -> Array:
    """atan (sign -1) or atanh (sign 1), to the last digit for |x| up to `largest`."""
    terms = math.ceil(math.log(10 * float(jnp.finfo(x.dtype).eps)) / math.log(largest**2))
    return _odd_series(x, [sign**k / (2 * k + 1) for k in range(terms)])


@jax.custom_jvp
def log1p_parts(p: Float[Array, "..."], q: Float[Array, "..."]) -> tuple[Array, Array]:
    """The real and imaginary parts of ln(1 + p + iq), where |1 + p + iq|² is a normal float.

    It is written in arithmetic alone: on the CPU, `log` and `arctan2` are not vectorised.
    """
    info = jnp.finfo(p.dtype)
    real = 1 + p
    square = real * real + q * q
    # square = 2^power fraction, with the fraction between 1/√2 and √2.
    integer = np.dtype(f"int{info.bits}")
    bits = jax.lax.bitcast_convert_type(square, integer)
    power = (bits - np.array(math.sqrt(0.5), p.dtype).view(integer)) >> info.nmant
    fraction = jax.lax.bitcast_convert_type(bits - (power << info.nmant), p.dtype)
    excess = jnp.where(power == 0, p * (2 + p) + q * q, fraction - 1)
    modulus = _arctangent_series(excess / (2 + excess), 3 - math.sqrt(8), 1)
    modulus += power.astype(jnp.int32).astype(p.dtype) * (math.log(2) / 2)
    modulus = jnp.where((square >= info.tiny) & (square <= info.max), modulus, jnp.nan)

    # Turn the point by a multiple of 45 degrees, to within 22.5 degrees of the real axis.
    x, y, tangent = jnp.abs(real), jnp.abs(q), math.sqrt(2) - 1
    flat, steep = y <= tangent * x, x < tangent * y
    rise = jnp.where(flat, y, jnp.where(steep, -x, y - x))
    run = jnp.where(flat, x, jnp.where(steep, y, y + x))
    angle = _arctangent_series(rise / run, tangent, -1)
    angle += jnp.where(flat, 0.0, jnp.where(steep, math.pi / 2, math.pi / 4))
    angle = jnp.where(real < 0, math.pi - angle, angle)
    return modulus, jnp.where(q < 0, -angle, angle)


@log1p_parts.defjvp
def _log1p_parts_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (p, q), (dp, dq) = primals, tangents
    square = (1 + p) ** 2 + q**2
    x, y = (1 + p) / square, q / square
    return log1p_parts(p, q), (x * dp + y * dq, x * dq - y * dp)


def _stirling(z: Array) -> Array:
    return _odd_series(1 / z, _STIRLING)


def log_rising_ratio(a: Float[Array, ""], count: Float[Array, ""], step: Array) -> Array:
    """The sum of ln[(a + step + j) / (a + j)] over j = 0, ..., count - 1, at a fixed cost.

    `a` is positive, and the complex `step` lies within 135 degrees of the positive axis. No term
    is much larger than the result, whereas the four ln Γ that it equals may be.
    """
    j = np.arange(_LEADING, dtype=float)
    shares = as_complex(jnp.where(j < count, 1 / (a + j), 0.0))
    rest = as_complex(jnp.maximum(count - _LEADING, 0.0))
    low = as_complex(a + _LEADING)
    high, moved = low + rest, low + step
    # The ratio 1 + drop loses its digits when it is small, and is then formed as a product.
    drop = -(rest / high) * (step / moved)
    near = jnp.abs(drop) < 0.5
    product = jnp.log((low / high) * ((high + step) / moved))
    return (
        jnp.sum(jnp.log1p(step[..., None] * jax.lax.broadcast(shares, step.shape)), axis=-1)
        + step * jnp.log1p(rest / moved)
        + (low - 0.5) * jnp.where(near, jnp.log1p(jnp.where(near, drop, 0.0)), product)
        + rest * jnp.log1p(step / high)
        + (_stirling(high + step) - _stirling(moved))
        - (_stirling(high) - _stirling(low))
    )
