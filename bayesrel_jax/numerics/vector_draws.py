"""The package's random draws: those of `jax.random`, in forms that a CPU can vectorise.

On a CPU, JAX runs Threefry as a loop that writes its state to memory after every four rounds, and
calls the C library for each normal draw. Here the random bits are the same, and what is made of
them differs only by rounding. Stored studies rely on these streams, so the step from bits to
floats is written out here, where a new default in JAX cannot move it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt, UInt32

from bayesrel_jax.numerics.layout import computed_once, in_own_loop
from bayesrel_jax.numerics.vector_log import is_wanted, log, long_polynomial

Shape = int | tuple[int, ...]

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)

# erfinv(x) / x is a polynomial in the root of _SHIFT - ln(1 - x²), which is at most _SHIFT + 36.1.
_SHIFT, _DEGREE = 4.0, 38
_LOW, _HIGH = math.sqrt(_SHIFT), math.sqrt(_SHIFT + 36.1)


def bits(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt[Array, "..."]:
    """Random words as wide as a float."""
    if not _is_usual(key, shape):
        return jax.random.bits(key, shape)
    high, low = _threefry(jax.random.key_data(key), _counters(shape))
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def few_words(key: PRNGKeyArray, count: int) -> list[UInt[Array, ""]]:
    """`bits(key, (count,))` as a list, for a count of one or two. Under `vmap` it is quicker."""
    if not _is_usual(key, (count,)):
        return list(jax.random.bits(key, (count,)))
    halves = _halves(jax.random.key_data(key), count).astype(np.uint64)
    return [(halves[2 * i] << 32) | halves[2 * i + 1] for i in range(count)]


@functools.partial(jax.jit, static_argnums=1)
def _halves(key: UInt32[Array, "2"], count: int) -> UInt32[Array, " halves"]:
    """The high and the low half of each word. A loop with no 64-bit step has twice the lanes."""

    def side_by_side(key: Array) -> Array:
        halves = [half for i in range(count) for half in _threefry(key, np.uint32(i))]
        # Selecting keeps them in one loop, where stacking would run the cipher for each.
        row, place = halves[0], jnp.arange(len(halves))
        for i, half in enumerate(halves[1:], 1):
            row = jnp.where(place == i, half, row)
        return row

    return in_own_loop(side_by_side)(key)


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """`count` independent keys."""
    if not _is_usual(key, (count,)):
        return jax.random.split(key, count)
    return _derived(key, _counters((count,)))


def fold_in(key: PRNGKeyArray, stream: int) -> PRNGKeyArray:
    """The key of one stream, which is also item number `stream` of `split`."""
    if not _is_usual(key, ()):
        return jax.random.fold_in(key, stream)
    return _derived(key, jnp.asarray(stream, np.uint32))


def uniform(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Draws from [0, 1), on a grid whose step is the float's epsilon."""
    return _unit_interval(bits(key, _as_shape(shape)))


def open_uniform(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Uniform draws moved half a step up their grid, so that none is 0 or 1."""
    draws = uniform(key, shape)
    return draws + jnp.finfo(draws.dtype).epsneg


def exponential(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Positive draws with mean 1: minus the logarithm of `open_uniform`."""
    return -log(open_uniform(key, shape))


def normal(key: PRNGKeyArray, shape: Shape = ()) -> Float[Array, "..."]:
    """Standard normal draws, by inversion."""
    draws = uniform(key, shape)
    centred = 2 * draws - (1 - float(jnp.finfo(draws.dtype).epsneg))  # never -1 or 1
    return math.sqrt(2) * (erf_inv(centred) if is_wanted() else jax.lax.erf_inv(centred))


def _as_shape(shape: Any) -> tuple[int, ...]:
    """A lone size serves as a shape, as it does in `jax.random`."""
    return tuple(shape) if np.ndim(shape) else (shape,)


@jax.jit
def _unit_interval(words: UInt[Array, "..."]) -> Float[Array, "..."]:
    """The leading bits of each word, as the fraction of a float between 1 and 2, less 1."""
    info = jnp.finfo(jnp.result_type(float))
    one = np.ones((), info.dtype).view(words.dtype)
    floats = jax.lax.bitcast_convert_type(one | (words >> (info.bits - info.nmant)), info.dtype)
    # Stored, so that the readers of a draw do not each run the cipher.
    return (computed_once(floats) if is_wanted() else floats) - 1


@jax.jit
def _derived(key: PRNGKeyArray, counters: UInt32[Array, "..."]) -> PRNGKeyArray:
    # As floats the words can be stored, so that each draw from the key does not derive it again.
    words = [
        computed_once(half.astype(np.float64)).astype(np.uint32)
        for half in _threefry(jax.random.key_data(key), counters)
    ]
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def _is_usual(key: PRNGKeyArray, shape: tuple[int, ...]) -> bool:
    """Whether our cipher serves: for one key of JAX's default kind, in float64 on a CPU."""
    if not is_wanted() or not jax.dtypes.issubdtype(
        getattr(key, "dtype", int), jax.dtypes.prng_key
    ):
        return False
    counted = getattr(jax.config, "jax_threefry_partitionable", True)
    single = str(jax.random.key_impl(key)) == "threefry2x32" and not key.shape
    return counted and single and math.prod(shape) < 2**32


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
def erf_inv(x: Array) -> Array:
    """The inverse error function of float64 numbers, within 2e-13."""
    root = jnp.sqrt(_SHIFT - log((1 - x) * (1 + x)))
    ratio = long_polynomial(_erf_inv_terms(), (2 * root - (_LOW + _HIGH)) * (1 / (_HIGH - _LOW)))
    return x * jnp.where(jnp.abs(x) == 1, jnp.inf, ratio)
