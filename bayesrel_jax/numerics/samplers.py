"""Gamma and Poisson draws by inversion: one random word each, and no rejection loop.

`jax.random.gamma` costs more than a whole tuned posterior. For a shape that is known before
tracing, the quantile function is a short polynomial instead, fitted once on the host.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt
from scipy import special

from bayesrel_jax.numerics import vector_draws, vector_log
from bayesrel_jax.numerics.layout import computed_once, in_own_loop

# Each half of the quantile function is a polynomial in (-ln p)^(1/4), where p is the probability
# of the nearer tail. A 64-bit word gives p from 2^-65 to 1/2. These degrees keep the error in
# ln(draw) below 1e-12: the first for any shape of 1 or more, the second from the shape 16 on.
# Both give a number of terms that three divides, as `long_polynomial` needs.
_HIGH_DEGREE, _LOW_DEGREE, _NEARLY_NORMAL = 38, 20, 16
_LOW, _HIGH = math.log(2) ** 0.25, (65 * math.log(2)) ** 0.25

# Above this shape SciPy's lower tail loses digits, and the Cornish-Fisher series has all of them.
_LARGE_SHAPE = 1e5


def log_gammas(key: PRNGKeyArray, shapes: Sequence[float]) -> list[Float[Array, ""]]:
    """The logarithms of independent unit-scale gamma draws, one for each static shape (>= 1)."""
    tables = [jnp.asarray(_coefficients(shape), float) for shape in shapes]
    return _log_quantiles(vector_draws.few_words(key, len(shapes)), tables)


def log_gamma_table(shape: float) -> np.ndarray:
    """What `log_gamma_from` needs for this shape (>= 1). All tables have the same size."""
    return _coefficients(shape, _HIGH_DEGREE)


def log_gamma_from(key: PRNGKeyArray, table: Float[Array, "2 terms"]) -> Float[Array, ""]:
    """The logarithm of a gamma draw, from the key's stream 0. The table may be traced."""
    (draw,) = _log_quantiles(vector_draws.few_words(key, 1), [jnp.asarray(table, float)])
    return computed_once(draw)


def sum_of_exponentials(key: PRNGKeyArray, count: Float[Array, ""], most: int) -> Float[Array, ""]:
    """A gamma draw whose shape `count` is a traced whole number from 0 to `most`.

    It adds one draw of static shape for each binary digit of `count`.
    """
    powers = 2 ** np.arange(max(most, 1).bit_length(), dtype=np.int32)
    coefficients = np.stack([log_gamma_table(float(power)) for power in powers])
    words = vector_draws.bits(key, powers.shape)
    draws = jnp.exp(jax.vmap(_log_quantile)(words, _place_in_tail(words), coefficients))
    digits = jnp.asarray(count).astype(jnp.int32) & powers
    return jnp.sum(jnp.where(digits != 0, draws, 0.0))


def poisson(key: PRNGKeyArray, mean: Float[Array, ""], most: int) -> Float[Array, ""]:
    """A Poisson draw, as a float. Any value above `most` says only that the draw was above it.

    Under `vmap`, draws that share their mean share one table of the distribution function.
    """
    # The table runs so far past `most` that cutting it there cannot move a draw of `most` or less.
    k = jnp.arange(1.0, most + 10 * math.isqrt(most) + 40)
    log_ratios = vector_log.log(jnp.minimum(mean, 2 * k[-1]) / k)
    # Sums that run outward from the mode stay small where the mass is, which float32 needs.
    below = jnp.append(jax.lax.cumsum(jnp.maximum(log_ratios, 0.0), reverse=True), 0.0)
    above = jnp.append(0.0, jax.lax.cumsum(jnp.minimum(log_ratios, 0.0)))
    cumulative = jnp.cumsum(jnp.exp(above - below))
    level = vector_draws.uniform(key) * cumulative[-1]
    draw = jnp.searchsorted(cumulative, level, side="right").astype(float)
    return jnp.where(mean >= 0, draw, jnp.nan)


@jax.jit
def _log_quantiles(words: list[UInt[Array, ""]], tables: list[Array]) -> list[Float[Array, ""]]:
    def places_of(words: list[Array]) -> list[Array]:
        return [_place_in_tail(word) for word in words]

    places = (in_own_loop(places_of) if vector_log.is_wanted() else places_of)(words)
    return [_log_quantile(*each) for each in zip(words, places, tables, strict=True)]


@jax.jit
def _place_in_tail(word: UInt[Array, "..."]) -> Float[Array, "..."]:
    """The polynomials' variable. All bits but the lowest give the probability of the tail."""
    tail = ((word >> 1).astype(float) + 0.5) * 2.0 ** -jnp.iinfo(word.dtype).bits
    return (2 * jnp.sqrt(jnp.sqrt(-vector_log.log(tail))) - (_LOW + _HIGH)) * (1 / (_HIGH - _LOW))


@jax.jit
def _log_quantile(word: UInt[Array, ""], place: Array, table: Float[Array, "2 terms"]) -> Array:
    """The lowest bit of `word` picks a tail."""
    lower, upper = (vector_log.long_polynomial(jnp.unstack(half), place) for half in table)
    return jnp.where(word & 1, upper, lower)


@functools.lru_cache(maxsize=256)
def _coefficients(shape: float, degree: int | None = None) -> np.ndarray:
    """The polynomials for the lower and the upper half, highest power first."""
    if not shape >= 1:
        raise ValueError(f"the shape is {shape!r}, but it must be 1 or more")
    degree = degree or (_HIGH_DEGREE if shape < _NEARLY_NORMAL else _LOW_DEGREE)
    x = np.polynomial.chebyshev.chebpts1(degree + 1)
    tail = np.exp(-(((_LOW + _HIGH + x * (_HIGH - _LOW)) / 2) ** 4))
    if shape <= _LARGE_SHAPE:
        quantiles = np.stack([special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)])
    else:
        z = np.outer([1, -1], special.ndtri(tail))
        series = [
            (9 * z**5 + 256 * z**3 - 433 * z) / 38880,
            -(3 * z**4 + 7 * z**2 - 16) / 810,
            (z**3 - 7 * z) / 36,
            (z**2 - 1) / 3,
        ]
        quantiles = (
            shape + z * shape**0.5 + functools.reduce(lambda s, t: s / shape**0.5 + t, series)
        )
    return np.linalg.solve(np.vander(x), np.log(quantiles).T).T
