"""Logarithms and rising factorials of complex numbers, accurate for small changes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

# Stirling's series for ln Γ, in odd powers of 1/z. Beyond |z| = 7 it is good to 1e-14.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_WORTH_VECTORISING = 1000  # elements; for fewer, the series cost more to compile than they save
_LEADING = 10  # factors taken one by one, which keeps the rest of them beyond |z| = 7


def rounded(table: np.ndarray) -> np.ndarray:
    """A copy in the caller's precision. JAX would reuse a table's first precision in the other."""
    return np.array(table, dtype=jnp.result_type(float))


def as_complex(value: ArrayLike) -> Complex[Array, "..."]:
    """`value` as a complex array of the caller's precision."""
    return jnp.asarray(value).astype(jnp.result_type(complex))


def _odd_series(x: Array, coefficients: list[float] | tuple[float, ...]) -> Array:
    """The sum of coefficients[k] x^(2k + 1), in pairs, so that the processor can overlap them."""
    power = x * x
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [a + b * power for a, b in zip(terms[::2], terms[1::2], strict=False)]
        power, terms = power * power, pairs + terms[2 * len(pairs) :]
    return terms[0] * x


def _arctangent_series(x: Array, largest: float, sign: int) -> Array:
    """atan (sign -1) or atanh (sign 1), to the last digit for |x| up to `largest`."""
    terms = math.ceil(math.log(10 * float(jnp.finfo(x.dtype).eps)) / math.log(largest**2))
    return _odd_series(x, [sign**k / (2 * k + 1) for k in range(terms)])


@jax.custom_jvp
def log1p_parts(p: Float[Array, "..."], q: Float[Array, "..."]) -> tuple[Array, Array]:
    """The real and imaginary parts of ln(1 + p + iq), where |1 + p + iq|² is a normal float."""
    if p.size >= _WORTH_VECTORISING:
        return _log1p_by_series(p, q)
    return jnp.log1p(p * (2 + p) + q * q) / 2, jnp.arctan2(q, 1 + p)


def log1p(z: Array) -> Array:
    """ln(1 + z), where |1 + z| is not small. It compiles to a fraction of what `jnp.log1p` does."""
    return jax.lax.complex(*log1p_parts(z.real, z.imag))


def _log1p_by_series(p: Array, q: Array) -> tuple[Array, Array]:
    """Arithmetic alone: on the CPU, `log1p` and `arctan2` are not vectorised."""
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


def reciprocal(z: Array) -> Array:
    """1 / z by one real division, where |z|² is in range."""
    scale = 1 / (z.real**2 + z.imag**2)
    return jax.lax.complex(z.real * scale, -z.imag * scale)


def size(z: Array) -> Array:
    """Between |z| and √2 |z|, and cheaper than either."""
    return jnp.abs(z.real) + jnp.abs(z.imag)


def exp_and_expm1(z: Array) -> tuple[Array, Array]:
    """exp(z) and exp(z) - 1."""
    sine, cosine, scale = jnp.sin(z.imag / 2), jnp.cos(z.imag / 2), jnp.exp(z.real)
    fall, imag = 2 * scale * sine * sine, 2 * scale * sine * cosine
    return jax.lax.complex(scale - fall, imag), jax.lax.complex(jnp.expm1(z.real) - fall, imag)


def log_rising_ratio(a: Float[Array, ""], count: Float[Array, ""], step: Array) -> Array:
    """The sum of ln[(a + step + j) / (a + j)] over j = 0, ..., count - 1, at a fixed cost.

    `a` is positive, and the vector `step` lies within 135 degrees of the positive axis. No term is
    much larger than the result, whereas the four ln Γ that it equals may be.
    """
    j = np.arange(_LEADING, dtype=float)
    rest = jnp.maximum(count - _LEADING, 0.0)
    low, high = a + _LEADING, a + _LEADING + rest
    shares = as_complex(jnp.append(jnp.where(j < count, 1 / (a + j), 0.0), 1 / high))
    ends = as_complex(jnp.stack([low, high]))
    inverses = reciprocal(ends[:, None] + jnp.append(step, 0.0)[None])
    inverse, rest = inverses[0, :-1], as_complex(rest)
    # The ratio 1 + drop would lose its digits when it is small, so its reciprocal is used there.
    drop = -rest * shares[-1] * step * inverse
    near = size(drop) < 0.5
    rise = rest * step * inverses[0, -1] * inverses[1, :-1]
    arguments = jnp.concatenate(
        [shares[:, None] * step[None], (rest * inverse)[None], jnp.where(near, drop, rise)[None]]
    )
    ones = jnp.ones_like(step)[None]
    last = [rest * ones, step[None], as_complex(jnp.where(near, low - 0.5, 0.5 - low))[None]]
    factors = jnp.concatenate([jnp.repeat(ones, _LEADING, axis=0), *last])
    stirling = jnp.diff(_odd_series(inverses, _STIRLING), axis=0)[0]
    return jnp.sum(factors * log1p(arguments), axis=0) + (stirling[:-1] - stirling[-1])


def harmonic_sum(start: Array, count: Float[Array, ""]) -> Array:
    """The sum of 1 / (start + j) over j = 0, ..., count - 1: the slope of `log_rising_ratio`."""
    j = np.arange(_LEADING, dtype=float)
    rest = jnp.maximum(count - _LEADING, 0.0)
    offsets = jnp.append(np.append(j, _LEADING), _LEADING + rest)
    inverses = reciprocal(as_complex(offsets)[:, None] + start[None])
    ends = inverses[_LEADING:]
    slopes = [(2 * k + 1) * coefficient for k, coefficient in enumerate(_STIRLING)]
    corrections = ends * (0.5 + _odd_series(ends, slopes))
    leading = jnp.sum(jnp.where((j < count)[:, None], inverses[:_LEADING], 0.0), axis=0)
    return leading + log1p(as_complex(rest) * ends[0]) + (corrections[0] - corrections[1])
