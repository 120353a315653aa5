"""Wheeler's (1980) estimator of all four Johnson S_B parameters, from five quantiles."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.models.johnson_sb import JohnsonSB
from bayesrel_jax.numerics.precision import float_info, tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import stop_gradient

_STEPS = (-1.0, -0.5, 0.0, 0.5, 1.0)
# Up to this many rows, comparing every pair is quicker than sorting.
_LONGEST_UNSORTED = 128


def from_quantiles(x: Float[Array, " 5"], z: Array) -> JohnsonSB:
    """The S_B distribution with quantiles `x` at the normal scores -z, -z/2, 0, z/2 and z.

    Its parameters are NaN if the quantiles are not those of a bounded distribution.
    """
    lowest, low, middle, high, highest = x
    right = (high - middle) / (highest - high) * (highest - lowest) / (middle - lowest)
    left = (middle - low) / (low - lowest) * (highest - lowest) / (highest - middle)
    log_b = jnp.arccosh((right + left) / 4)  # each of the two is b + 1/b
    skew, b_squared = (highest - middle) / (middle - lowest), jnp.exp(2 * log_b)
    delta = z / (2 * log_b)
    gamma = -delta * jnp.log((skew - b_squared) / (1 - skew * b_squared))
    fractions = jax.nn.sigmoid((jnp.asarray(_STEPS) * z - gamma) / delta)
    centred = fractions - jnp.mean(fractions)
    scale = jnp.sum(centred * (x - middle)) / jnp.sum(centred**2)
    return JohnsonSB(gamma, delta, jnp.mean(x) - scale * jnp.mean(fractions), scale)


def _rounding(x: Float[Array, " 5"], z: Array) -> Float[Array, ""]:
    """How far rounding in `x` can move the fit: far, if the quantiles are nearly a lognormal's."""

    def free_of_units(x: Array) -> Array:
        fit = from_quantiles(x, z)
        return jnp.stack([jnp.arcsinh(fit.gamma), jnp.log(fit.delta), jnp.log(fit.scale)])

    # Each quantile is rounded as it is interpolated, and again in the ratios of its differences.
    return jnp.max(jnp.abs(jax.jacfwd(free_of_units)(x)) @ jnp.abs(x)) * 2 * float_info().eps


def _sample_quantiles(data: Lifetimes, probabilities: Array) -> Array:
    """Order statistic i stands at (i - 1/2) / n, with straight lines between."""
    times, counts = data.times, data.counts
    if times.size <= _LONGEST_UNSORTED:
        ranks = jnp.sum(jnp.where(times[:, None] <= times[None], counts[:, None], 0.0), axis=0)
    else:
        times, counts = jax.lax.sort((times, counts), num_keys=1)
        ranks = jnp.cumsum(counts)
    position = jnp.clip(probabilities * data.units + 0.5, 1.0, data.units)

    def order_statistic(i: Array) -> Array:
        return jnp.min(jnp.where(ranks[None] >= i[:, None], times[None], jnp.inf), axis=1)

    below, above = order_statistic(jnp.floor(position)), order_statistic(jnp.ceil(position))
    return below + (position - jnp.floor(position)) * (above - below)


@jax.jit
def wheeler(data: Lifetimes, probability: ArrayLike) -> tuple[JohnsonSB, Int[Array, ""]]:
    """The fit to a complete sample, whose outer quantiles are at `probability`; and its status."""
    z = ndtri(jnp.minimum(probability, 1 - 0.5 / data.units))
    quantiles = _sample_quantiles(data, ndtr(jnp.asarray(_STEPS) * z))
    model = from_quantiles(quantiles, z)
    plain = data._exact if data.entry is None else data._exact & (data.entry == 0)
    complete = jnp.all(plain | (data.counts == 0)) & (data.units >= len(_STEPS))
    status = first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(complete & model.valid, Status.UNDEFINED),
        unless(_rounding(*stop_gradient((quantiles, z))) <= tolerance(), Status.INACCURATE),
    )
    return jax.tree.map(lambda value: jnp.where(status == 0, value, jnp.nan), model), status
