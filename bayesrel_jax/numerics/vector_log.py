"""Float64 logarithms that a CPU can vectorise.

XLA calls the C library for each float64 `log`, one number at a time, which also keeps the
arithmetic around it out of the vector units. These take some forty operations to compile, so they
pay where many numbers pass through them, as in a study.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


@functools.cache
def _pade() -> tuple[list[Any], list[Any]]:
    """ln(1 + f) / f as a ratio of polynomials: the 7-point Gauss rule for ∫ dx / (1 + f x).

    For 1 + f between √½ and √2 it errs by less than rounding does.
    """
    nodes, weights = np.polynomial.legendre.leggauss(7)
    factors: Any = [np.poly1d([(x + 1) / 2, 1]) for x in nodes]
    terms: Any = [
        math.prod(factors[:i] + factors[i + 1 :]) * (w / 2) for i, w in enumerate(weights)
    ]
    return np.poly1d(sum(terms)).coeffs.tolist(), np.poly1d(math.prod(factors)).coeffs.tolist()


def _split(x: Array) -> tuple[Array, Array]:
    """The k and f for which x is 2^k (1 + f), with 1 + f between √½ and √2."""
    # The shift makes the exponent's bits turn over at √2, where they would at 2.
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64) + (_bits_of(1.0) - _bits_of(0.5**0.5))
    mantissa = _float_of((bits & np.uint64(2**_MANTISSA_BITS - 1)) + _bits_of(0.5**0.5))
    # Few processors convert 64-bit integers in vectors. Written under 2^52, one is a float already.
    shifted = _float_of((bits >> _MANTISSA_BITS) | _bits_of(2.0**_MANTISSA_BITS))
    return shifted - (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), mantissa - 1


def _bits_of(number: float) -> np.uint64:
    return np.float64(number).view(np.uint64)


def _float_of(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def horner(terms: Sequence[float], x: Array) -> Array:
    """A polynomial whose terms, highest power first, become constants of the program."""
    return functools.reduce(lambda s, c: s * x + c, terms[1:], jnp.full_like(x, terms[0]))


def long_polynomial(terms: Sequence[Any], x: Array) -> Array:
    """`horner` for a number of terms that three divides.

    Three short chains of steps run side by side, where one long one would wait on itself.
    """
    high, middle, low = (horner(terms[i::3], x * x * x) for i in range(3))
    return (high * x + middle) * x + low


def is_wanted() -> bool:
    """Whether this is float64 on a CPU."""
    return jax.default_backend() == "cpu" and jnp.result_type(float) == jnp.float64


def rough_log(x: Array) -> Array:
    """ln x within 1e-11, for positive finite x. It spends no division and no test."""
    if not is_wanted():
        return jnp.log(x)
    nodes = (np.polynomial.chebyshev.chebpts1(14) + 3) * np.sqrt(0.125) - 1
    terms = np.linalg.solve(np.vander(nodes), np.log1p(nodes)).tolist()
    exponent, f = _split(x)
    return horner(terms, f) + math.log(2) * exponent


def log(x: ArrayLike) -> Array:
    """`jnp.log`, within a few units in the last place, with its special values and derivatives."""
    x = jnp.asarray(x)
    return _log(x) if is_wanted() and x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    exponent, f = _split(x)
    top, bottom = (horner(terms, f) for terms in _pade())
    top = f * top + math.log(2) * exponent * bottom
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # XLA will not repeat a division in every loop that reads its result, so it comes last.
    return jnp.where((x > 0) & (x < jnp.inf), top, special) / bottom


@_log.defjvp
def _log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The value is read off the bits of x, which have no derivative."""
    (x,), (dx,) = primals, tangents
    return _log(x), dx / x
