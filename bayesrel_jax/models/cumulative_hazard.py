"""An extended process's cumulative hazard H(t) = ∫ β(s) (t - s) dZ(s), as a finite sum.

A quadrature rule in s turns H into Σ load_i Z_i, with independent Z_i. Every second node gives a
coarser sum, and the difference between the two answers is the rule's error.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from bayesrel_jax.models.levy import LevyMeasure
from bayesrel_jax.numerics.complex_functions import as_complex
from bayesrel_jax.numerics.rice import LaplaceExponent

Function = Callable[[Array], Array]

# The trapezoid rule in the logit of s: evenly spaced over the decades near each end of a panel,
# where large samples and singular derivatives put their features, then doubly exponential.
_STEP = 0.25
_GRID = np.arange(-14.0, 21.75, _STEP)
# The even stretch is longer on the right, where a vague prior's features lie at 1 / (n β t).
_LEFT, _RIGHT = 0.025 * np.exp(-_GRID / 2), 0.025 * np.exp(_GRID / 2 - 4)
_LOGITS = _GRID - _LEFT + _RIGHT
_BELOW, _ABOVE = 1 / (1 + np.exp(-_LOGITS)), 1 / (1 + np.exp(_LOGITS))
_FINE = _STEP * _BELOW * _ABOVE * (1 + (_LEFT + _RIGHT) / 2)
_WEIGHTS = np.stack([_FINE, np.where(np.arange(_GRID.size) % 2 == 0, 2 * _FINE, 0.0)])


def value_and_slope(function: Function, s: Array) -> tuple[Array, Array]:
    """A function of one time and its derivative, at each of the times `s`."""

    def one(time: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: jnp.asarray(function(x), float), (time,), (jnp.ones_like(time),))

    return jnp.vectorize(one)(s)


def at_zero(function: Function, other: Array) -> Array:
    """function(0). If that is 0 its derivatives, which may be singular, are taken at `other`."""
    present = jax.lax.stop_gradient(jnp.asarray(function(jnp.zeros(())), float)) != 0
    return jnp.where(present, jnp.asarray(function(jnp.where(present, 0.0, other)), float), 0.0)


def rises(value: Array, slope: Array, s: ArrayLike) -> Array:
    """Whether a slope is not negative, allowing for rounding where the function levels off."""
    return slope * s >= -64 * float(jnp.finfo(slope.dtype).eps) * abs(value)


class Parametrisation(eqx.Module):
    """One way to state β and τ: by rising functions, of which the first carries the mass."""

    @abc.abstractmethod
    def rising(self) -> dict[str, Function]:
        """The functions that must not decrease, by name."""

    @abc.abstractmethod
    def jumps(self, s: Array, rises: list[Array], k1: Array, k2: Array) -> tuple[Array, Array]:
        """β at `s`, and the mean hazard's rise for each unit of the first function's rise.

        `rises` holds the functions' slopes, or their increments. β is NaN if no process fits.
        """

    def some_age(self) -> ArrayLike:
        """A positive time at which the functions do not overflow."""
        return 1.0


class Moments(Parametrisation):
    """The hazard's mean and variance."""

    mean: Function
    variance: Function

    def rising(self) -> dict[str, Function]:
        return {"mean": self.mean, "variance": self.variance}

    def jumps(self, s: Array, rises: list[Array], k1: Array, k2: Array) -> tuple[Array, Array]:
        mean, variance = rises
        beta = k1 / k2 * variance / jnp.where(mean > 0, mean, 1.0)
        return jnp.where((mean > 0) | (variance == 0), beta, jnp.nan), jnp.ones_like(s)


class Scaled(Parametrisation):
    """β and τ themselves."""

    beta: Function
    tau: Function

    def rising(self) -> dict[str, Function]:
        return {"tau": self.tau}

    def jumps(self, s: Array, rises: list[Array], k1: Array, k2: Array) -> tuple[Array, Array]:
        beta = jnp.where(rises[0] > 0, value_and_slope(self.beta, s)[0], 0.0)
        return jnp.where(beta >= 0, beta, jnp.nan), k1 * beta


class Pieces(NamedTuple):
    """Independent jumps of the hazard, which add up to its value at t."""

    remaining: Float[Array, " s"]  # t - s
    beta: Float[Array, " s"]
    means: Float[Array, "2 s"]  # each jump's mean, under the fine and the coarse rule
    missed: Float[Array, ""]  # the share of a function's rise that its slope does not explain
    valid: Bool[Array, ""]


def _peak(functions: Parametrisation, k1: Array, k2: Array, t: Array) -> Array:
    """Where β(s) (t - s) is largest, as a share of t, or a half if that is at 0.

    Data far from the prior make the integrand nearly singular there, so a panel ends there.
    """
    cells = 32

    def zoom(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = span
        shares = low + width * ((np.arange(cells) + 0.5) / cells)
        slopes = [value_and_slope(f, t * shares)[1] for f in functions.rising().values()]
        load = functions.jumps(t * shares, slopes, k1, k2)[0] * (1 - shares)
        best = shares[jnp.argmax(jnp.where(load > 0, load, 0.0))]
        return jnp.maximum(best - width / cells, 0.0), 2 * width / cells

    low, width = jax.lax.fori_loop(0, 3, zoom, (jnp.zeros(()), jnp.ones(())))
    return jnp.where((low > 0) & (low + width < 1), low + width / 2, 0.5)


def pieces(functions: Parametrisation, measure: LevyMeasure, knots: Array, t: Array) -> Pieces:
    """The hazard at one time `t`, as a sum over nodes. The first node is s = 0."""
    later = t > 0
    jumps = _pieces(functions, measure, knots, jnp.where(later, t, functions.some_age()))
    counted = later | (np.arange(jumps.beta.size) == 0)
    return Pieces(
        jnp.where(later, jumps.remaining, 0.0),
        jumps.beta,
        jnp.where(counted[None], jumps.means, 0.0),
        jnp.where(later, jumps.missed, 0.0),
        (jumps.valid | ~later) & (t >= 0) & (t < jnp.inf),
    )


def _pieces(functions: Parametrisation, measure: LevyMeasure, knots: Array, t: Array) -> Pieces:
    k1, k2 = measure._moments()
    peak = _peak(*jax.lax.stop_gradient((functions, k1, k2, t)))
    edges = jnp.concatenate([jnp.stack([0 * t, peak * t, t]), jnp.minimum(knots, t)])
    edges = jnp.sort(edges) if knots.size else edges
    widths = jnp.diff(edges)[:, None]
    s = (edges[:-1, None] + widths * _BELOW[None]).ravel()
    remaining = (t - edges[1:, None] + widths * _ABOVE[None]).ravel()
    weights = (widths[None] * _WEIGHTS[:, None]).reshape(2, -1)

    valid, missed, all_rises, amounts = jnp.asarray(True), jnp.zeros(()), [], []
    for function in functions.rising().values():
        value, slope = value_and_slope(function, s)
        first, last = at_zero(function, t), jnp.asarray(function(t), float)
        valid &= jnp.all(rises(value, slope, s) & jnp.isfinite(slope)) & (first >= 0)
        slope = jnp.maximum(slope, 0.0)
        amount = weights * slope[None]
        # A singular slope leaves mass below the first node. The two rules put it at different
        # nodes, so that they differ if β still changes down there.
        rest = last - first - jnp.sum(amount, axis=-1)
        below = jnp.clip(rest, 0.0, jnp.maximum(value[0] - first, 0.0))
        amount += below[:, None] * np.eye(s.size)[[0, 4]]
        missed = jnp.maximum(missed, jnp.abs(rest - below)[0] / jnp.where(last > 0, last, 1.0))
        all_rises.append(jnp.append(first, slope))
        amounts.append(jnp.concatenate([jnp.full((2, 1), first), amount], axis=-1))

    s = jnp.append(jnp.where(all_rises[0][0] > 0, 0.0, t), s)
    beta, factor = functions.jumps(s, all_rises, k1, k2)
    # Close to 0 one slope may underflow before the other, and such a node has no mass.
    underflow = (all_rises[0] == 0) & (s < 1e-3 * t)
    valid &= jnp.all(jnp.isfinite(beta) | underflow)
    means = amounts[0] * factor[None]
    beta = jnp.where(jnp.isfinite(beta), beta, 0.0)
    return Pieces(jnp.append(t, remaining), beta, means, jax.lax.stop_gradient(missed), valid)


class CumulativeHazard(LaplaceExponent):
    """Ψ(z) = Σ τ_i φ(z load_i)."""

    measure: LevyMeasure
    loads: Float[Array, " s"]
    taus: Float[Array, "2 s"]
    cut: Float[Array, ""]

    def __init__(self, measure: LevyMeasure, jumps: Pieces) -> None:
        # A jump with no variance is a drift, which a load this small matches to rounding, while
        # its square and the square of its reciprocal stay in range.
        least = float(jnp.finfo(jumps.beta.dtype).tiny) ** 0.4
        loads = jumps.beta * jumps.remaining
        self.measure = measure
        self.loads = jnp.where((loads > least) & jnp.any(jumps.means > 0, axis=0), loads, least)
        self.taus = jumps.means * (jumps.remaining / (measure._moments()[0] * self.loads))[None]
        # An exponent with no singularity still overflows far to the left.
        self.cut = -jnp.minimum(measure.tail_rate, 30.0) / jnp.max(self.loads)

    def change(self, start: Float[Array, ""], step: Complex[Array, " k"]) -> Complex[Array, "2 k"]:
        loads = self.loads[None]
        p, q = step.real[:, None] * loads, step.imag[:, None] * loads
        parts = self.measure._change(start * loads, p, q)
        # Four products with a vector beat two with a matrix, which the CPU hands to a library.
        sums = [[jnp.matmul(x, taus, precision="highest") for taus in self.taus] for x in parts]
        return jax.lax.complex(*(jnp.stack(part) for part in sums))

    def derivatives(self, z: Complex[Array, ""]) -> tuple[Complex[Array, " 2"], Array]:
        first, second = self.measure._derivatives(z * as_complex(self.loads))
        means = self.taus * self.loads[None]
        return (
            jnp.sum(as_complex(means) * first[None], axis=-1),
            jnp.sum(as_complex(means[0] * self.loads) * second),
        )
