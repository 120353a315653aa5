"""JAX's own random draws, in forms that a CPU can vectorise.

On a CPU, JAX runs Threefry as a loop that writes its state to memory after every four rounds, and
calls the C library for each normal draw and each power. Here the random bits are the same, and
what is made of them differs only by rounding. Powers and logarithms of round numbers, such as the
times of inspections, stay JAX's own: 2.0 ** 3 must be 8.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from bayesrel_jax.numerics.layout import computed_once
from bayesrel_jax.numerics.rewriting import in_double, rewritten
from bayesrel_jax.numerics.vector_log import LOGS, _log, horner, is_wanted

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)

# erfinv(x) / x is a polynomial in the root of _SHIFT - ln(1 - x²), which is at most _SHIFT + 36.1.
_SHIFT, _DEGREE = 4.0, 38
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 36.1)


def with_vector_draws(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, quicker under `vmap`. It cannot be differentiated."""
    rules: dict[str, Any] = {
        "random_bits": _bits,
        "random_fold_in": _fold_in,
        "random_split": _split,
        "bitcast_convert_type": _uniform,
        "erf_inv": in_double(_erf_inv),
    }
    return rewritten(function, {**LOGS, **rules}, spare_round=True) if is_wanted() else function


def _uniform(words: Array, *, new_dtype: Any) -> Array | None:
    """Where words become floats, so that the readers of a draw do not each run the cipher."""
    if jnp.result_type(words) != np.uint64 or new_dtype != np.float64:
        return None
    return computed_once(jax.lax.bitcast_convert_type(words, new_dtype))


def _bits(key: PRNGKeyArray, *, bit_width: int, shape: tuple[int, ...]) -> Array | None:
    if not _is_usual(key, shape) or bit_width != 64:
        return None
    high, low = _threefry(jax.random.key_data(key), _counters(shape))
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def _split(key: PRNGKeyArray, *, shape: tuple[int, ...]) -> PRNGKeyArray | None:
    return _fold_in(key, _counters(shape)) if _is_usual(key, shape) else None


def _fold_in(key: PRNGKeyArray, counters: Array) -> PRNGKeyArray | None:
    if not _is_usual(key, jnp.shape(counters)):
        return None
    # As floats the words can be stored, so that each draw from the key does not derive it again.
    words = [
        computed_once(half.astype(np.float64)).astype(np.uint32)
        for half in _threefry(jax.random.key_data(key), counters)
    ]
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def _is_usual(key: PRNGKeyArray, shape: tuple[int, ...]) -> bool:
    """Whether this is one key of JAX's default kind, and 32 bits can count the draws."""
    default = getattr(jax.config, "jax_threefry_partitionable", False)
    single = str(jax.random.key_impl(key)) == "threefry2x32" and not key.shape
    return default and single and math.prod(shape) < 2**32


def _counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)


@jax.jit
def _threefry(key: UInt32[Array, "2"], counters: UInt32[Array, "..."]) -> tuple[Array, Array]:
    """The high and the low word for each counter."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = keys[0], counters + keys[1]
    for step in range(1, 6):
        for turn in _ROTATIONS[(step - 1) % 2]:
            high += low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        high, low = high + keys[step % 3], low + (keys[(step + 1) % 3] + step)
    return high, low


@functools.cache
def _erf_inv_terms() -> list[float]:
    from scipy import special

    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    w = ((_LOW + _HIGH + nodes * (_HIGH - _LOW)) / 2) ** 2 - _SHIFT
    x = np.sqrt(-np.expm1(-w))
    exact = np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x)))
    return list(map(float, np.linalg.solve(np.vander(nodes), exact / x)))


@jax.jit
def _erf_inv(x: Array) -> Array:
    root = jnp.sqrt(_SHIFT - _log((1 - x) * (1 + x)))
    y, terms = (2 * root - (_LOW + _HIGH)) * (1 / (_HIGH - _LOW)), _erf_inv_terms()
    # Three short chains of steps run side by side, where one long one would wait on itself.
    high, middle, low = (horner(terms[i::3], y * y * y) for i in range(3))
    ratio = (high * y + middle) * y + low
    return x * jnp.where(jnp.abs(x) == 1, jnp.inf, ratio)
