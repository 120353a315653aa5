"""M(x, m) = E[exp(-x H) (1 - exp(-H))^m], for H >= 0 with a known Laplace transform L.

The binomial expansion of M cancels catastrophically. It equals the Nørlund-Rice integral

    M = (1 / 2πi) ∫ B(x - z, m + 1) L(z) dz,

up any path that passes between the poles x, ..., x + m of the beta function and the cut of L on
the negative axis. The path used here leaves the real axis at the saddle point and then keeps
downhill, so that the integrand neither grows nor oscillates much. It is made of straight panels,
each with a Gauss-Kronrod rule. The lower half is the mirror image of the upper.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bayesrel_jax.numerics.complex_functions import (
    as_complex,
    exp_and_expm1,
    harmonic_sum,
    log1p,
    log_rising_ratio,
    reciprocal,
    rounded,
    size,
)

# The 15-point Kronrod rule and the 7-point Gauss rule within it, from the end to the centre.
_HALF_RULE = np.array(
    [
        [0.9914553711208126, 0.022935322010529225, 0.0],
        [0.9491079123427585, 0.06309209262997855, 0.1294849661688697],
        [0.8648644233597691, 0.10479001032225018, 0.0],
        [0.7415311855993944, 0.14065325971552592, 0.27970539148927667],
        [0.5860872354676911, 0.1690047266392679, 0.0],
        [0.4058451513773972, 0.19035057806478541, 0.3818300505051189],
        [0.20778495500789847, 0.20443294007529889, 0.0],
        [0.0, 0.20948214108472783, 0.4179591836734694],
    ]
)
_RULE = np.concatenate([_HALF_RULE * [-1, 1, 1], _HALF_RULE[-2::-1]])
_NODES, _KRONROD, _GAUSS = (1 + _RULE[:, 0]) / 2, _RULE[:, 1] / 2, _RULE[:, 2] / 2

_MOST_PANELS = 112  # panels about double in length, so these span 33 orders of magnitude
_BISECTIONS = 26  # places the saddle to 1e-5, well inside its width for m up to 1e9
_LEAN = 0.65  # the sine of the path's largest angle to the vertical; past 45°, a peak turns uphill
# A panel's length, as a multiple of the distance to a singularity, of the integrand's e-folding
# length, and of its Gaussian width. Each holds the Gauss rule to about 1e-9.
_CLEARANCE, _FOLDINGS, _WIDTHS = 1.1, 4.5, 1.7


class LaplaceExponent(eqx.Module):
    """Ψ(z) = -ln E exp(-z H), in two versions whose difference shows the error of the first."""

    cut: eqx.AbstractVar[Float[Array, ""]]
    """A negative number, to the right of which Ψ is analytic."""

    @abc.abstractmethod
    def change(self, start: Float[Array, ""], step: Complex[Array, " k"]) -> Complex[Array, "2 k"]:
        """Ψ(start + step) - Ψ(start), with its digits kept when the step is small."""

    @abc.abstractmethod
    def derivatives(self, z: Complex[Array, ""]) -> tuple[Complex[Array, " 2"], Array]:
        """Both versions of Ψ′(z), and the first version of Ψ″(z)."""


class Integral(NamedTuple):
    """M = B(gap, m + 1) L(vertex) scale, and three means of R = exp(-H) under the integrand.

    They are of R - c, (R - c)² and ln R, with c = gap / (gap + m + 1).
    A leading axis of 2 holds the versions of the exponent. Errors leave out their difference.
    """

    vertex: Float[Array, ""]
    gap: Float[Array, ""]
    scale: Float[Array, " 2"]
    scale_error: Float[Array, ""]  # relative
    means: Float[Array, "2 3"]
    mean_errors: Float[Array, " 3"]


def _norm(z: Array) -> Array:
    return jnp.sqrt(z.real**2 + z.imag**2)


def _beta_slope(a: Array, m: Array) -> tuple[Array, Array]:
    """The sums of 1/(a + j) and of its square over j = 0, ..., m; close enough to steer by."""
    first, spread = reciprocal(a), as_complex(m) * reciprocal(a + 0.5)
    slope = first + log1p(spread)
    return slope, first * first + spread * reciprocal(a + as_complex(m + 0.5))


def _saddle(exponent: LaplaceExponent, x: Array, m: Array, active: Array) -> Array:
    """The real minimum of the integrand, held off the cut by the barrier 1 / (z - cut)."""
    width = x - exponent.cut

    def point(v: Array) -> tuple[Array, Array, Array]:
        gap, clearance = width * jax.nn.sigmoid(v), width * jax.nn.sigmoid(-v)
        # Measure from the end that loses fewer digits.
        z = jnp.where(
            clearance - exponent.cut < gap + jnp.abs(x), exponent.cut + clearance, x - gap
        )
        return z, gap, clearance

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        middle = (low + high) / 2
        z, gap, clearance = point(middle)
        pull = exponent.derivatives(as_complex(z))[0][0].real + 1 / clearance
        too_near = 1 / gap + jnp.log1p(m / (gap + 0.5)) > pull
        return jnp.where(too_near, middle, low), jnp.where(too_near, high, middle), count + 1

    # The gap is at least 1 / Ψ′, taken to be above 1e-17, and the barrier bounds it above.
    start = (-40 - jnp.maximum(jnp.log(width), 0.0), jnp.log(m + 2), jnp.int32(0))
    low, _, _ = jax.lax.while_loop(lambda s: active & (s[2] < _BISECTIONS), halve, start)
    return point(low)[0]


class _Problem(NamedTuple):
    exponent: LaplaceExponent
    m: Array
    vertex: Array
    gap: Array
    drop: Array  # Ψ(x) - Ψ(vertex)
    active: Array


class _Walk(NamedTuple):
    end: Array  # of the path so far, relative to the vertex
    step: Array  # from there to the end of the next panel
    sums: Array
    errors: Array
    tails: Array
    panels: Array
    going: Array


def _next_step(problem: _Problem, zeta: Array, weight: Array, share: Array) -> Array:
    """The panel that starts at `zeta`.

    There, `weight` is the size of the rest of the integral relative to the part that is done, and
    `share` is how much of the integrand is not the subtracted constant.
    """
    exponent, m, vertex, gap, _, _ = problem
    slope, bend = _beta_slope(as_complex(gap) - zeta, m)
    first, second = exponent.derivatives(as_complex(vertex) + zeta)
    downhill = (as_complex(share) * first[0] - slope).real
    rate = jnp.maximum(_norm(slope - first[0]), (1 - share) * _norm(slope))
    curvature = jnp.sqrt(size(bend) + size(second))
    lean = jnp.clip(downhill / jnp.sqrt(rate**2 + curvature**2), -_LEAN, _LEAN)
    lean = jnp.where(zeta.imag == 0, 0.0, lean)
    room = jnp.minimum(gap - zeta.real, vertex - exponent.cut + zeta.real)
    distance = jnp.sqrt(jnp.maximum(room, 0.0) ** 2 + zeta.imag**2)
    # The Gauss rule's error goes as the 14th power of the length, and matters less in the tail.
    slack = jnp.where(weight < 1, jnp.minimum(weight ** (-1 / 18), 2.5), 1.0)
    smooth = 1 / jnp.maximum(rate / _FOLDINGS, curvature / _WIDTHS)
    length = slack * jnp.minimum(_CLEARANCE * distance, smooth)
    return jax.lax.complex(length * lean, length * jnp.sqrt(1 - lean**2))


def _columns(a: Array, count: Array, zeta: Array) -> Array:
    """1, and the three means of `Integral` under Beta(a - ζ, count).

    The integral makes the law of R a mixture of these, with complex weights.
    """
    mean_log = -harmonic_sum(as_complex(a) - zeta, count)
    a, count = as_complex(a), as_complex(count)
    inverse = reciprocal(a + count - zeta)
    deviation = -count * reciprocal(a + count) * zeta * inverse
    variance = (a - zeta) * inverse * (count * inverse) * reciprocal(a + count + 1 - zeta)
    return jnp.stack([jnp.ones_like(zeta), deviation, deviation * deviation + variance, mean_log])


def _advance(problem: _Problem, walk: _Walk) -> _Walk:
    exponent, m, vertex, gap, drop, _ = problem
    eps = float(jnp.finfo(gap.dtype).eps)
    step = walk.step
    zeta = walk.end + step * as_complex(rounded(_NODES))
    log_beta = -log_rising_ratio(gap, m + 1, -zeta)[None]
    change = exponent.change(vertex, zeta)

    # A constant integrates to 0. Where L is nearly flat, that part would swamp the rest, so
    # L(x) is subtracted. Elsewhere it is not, as it would stop the path from leaning right.
    flat = drop[0] < 0.5
    constant = as_complex(jnp.expm1(-drop))[:, None]
    exponentials, excesses = exp_and_expm1(
        jnp.stack([log_beta - jnp.where(flat, 0.0, change), -jnp.where(flat, change, 0.0)])
    )
    outer, factor = exponentials[0], jnp.where(flat, excesses[1] - constant, 1.0)
    columns = _columns(gap, m + 1, zeta)
    terms = (outer * factor * step)[:, None] * columns[None]
    sums = jnp.sum(terms.imag * _KRONROD[None, None], axis=-1)

    terms, outer, factor, change, columns, log_beta, constant = jax.lax.stop_gradient(
        (terms[0], outer[0], factor[0], change[0], columns, log_beta[0], constant[0, 0].real)
    )
    heights = size(outer) * (size(factor) + jnp.where(flat, -constant, 0.0))
    sizes = heights[None] * size(columns)
    amounts = sizes * size(step) * _KRONROD[None]
    rounding = eps * jnp.sum(amounts * (2 + size(log_beta) + size(change))[None], axis=-1)
    # On an analytic integrand, the Kronrod rule's relative error is about the Gauss rule's to the
    # power 24/14. The power 3/2 and a factor of 30 leave a margin.
    gauss = size(jnp.sum(terms * as_complex(_KRONROD - _GAUSS)[None], axis=-1))
    errors = rounding + gauss * jnp.fmin(1.0, 30 * jnp.sqrt(gauss / jnp.sum(amounts, axis=-1)))
    # The integrand falls as 1/z² or faster, so its size times the distance bounds the rest.
    end = walk.end + step
    tails = sizes[:, -1] * size(end)
    total = walk.sums + sums
    going = tails[0] > max(eps, 1e-13) * jnp.abs(total[0, 0])
    share = jnp.where(flat, jnp.exp(jnp.minimum(-change[-1].real - jnp.log1p(constant), 0)), 1)
    panels = walk.panels + 1
    going &= panels < _MOST_PANELS
    weight = tails[0] / jnp.abs(total[0, 0])
    step = _next_step(*jax.lax.stop_gradient((problem, end, weight, share)))
    return _Walk(end, step, total, walk.errors + errors, tails, panels, going)


def _start(problem: _Problem) -> _Walk:
    zeros, one = jnp.zeros(4), jnp.ones(())
    sums = jnp.stack([zeros, zeros])
    step = _next_step(jax.lax.stop_gradient(problem), as_complex(0.0), one, one)
    return _Walk(as_complex(0.0), step, sums, zeros, zeros, jnp.int32(0), problem.active)


@eqx.filter_custom_jvp
def _walk(problem: _Problem) -> tuple[Array, Array]:
    """Add panels until the rest is negligible. Returns the sums and their errors."""
    walk = jax.lax.while_loop(lambda w: w.going, lambda w: _advance(problem, w), _start(problem))
    return walk.sums, walk.errors + walk.tails


@_walk.def_jvp
def _walk_jvp(primals: Any, tangents: Any) -> Any:
    """Reverse mode cannot pass through a while loop, so derivatives take its steps in a scan."""

    def scanned(problem: _Problem) -> tuple[Array, Array]:
        @jax.checkpoint
        def body(walk: _Walk, _: None) -> tuple[_Walk, None]:
            # Under vmap a finished walk is advanced all the same: keep that away from overflow.
            safe = jax.tree.map(lambda a, b: jnp.where(walk.going, a, b), walk, start)
            return jax.lax.cond(walk.going, lambda: _advance(problem, safe), lambda: walk), None

        start = _start(problem)
        walk, _ = jax.lax.scan(body, start, length=_MOST_PANELS)
        return walk.sums, jax.lax.stop_gradient(walk.errors + walk.tails)

    return eqx.filter_jvp(scanned, primals, tangents)


def integrate(
    exponent: LaplaceExponent,
    x: Float[Array, ""],
    m: Float[Array, ""],
    wanted: Bool[Array, ""],
) -> Integral:
    """M(x, m), for any x above the cut and a whole m.

    With m = 0, M is L(x) and there are no means. Unless `wanted`, no work is done. What is
    missing has an infinite error.
    """
    active = wanted & (m > 0)
    frozen, at = jax.lax.stop_gradient((exponent, x))
    vertex = jnp.where(active, _saddle(frozen, at, m, active), x)
    gap = jnp.where(active, x - vertex, 1.0)
    drop = exponent.change(vertex, as_complex(gap)[None])[:, 0].real
    sums, errors = _walk(_Problem(exponent, m, vertex, gap, drop, active))
    found = active & jnp.all(sums[:, 0] > 0) & jnp.all(jnp.isfinite(errors))
    total = jnp.where(found, sums[:, 0], math.pi)
    means = jnp.where(found, sums[:, 1:], 0.0) / total[:, None]
    scale_error = jnp.where(found, errors[0] / total[0], jnp.where(wanted & (m == 0), 0, jnp.inf))
    mean_errors = jnp.where(found, (errors[1:] + jnp.abs(means[0]) * errors[0]) / total[0], jnp.inf)
    return Integral(vertex, gap, total / math.pi, scale_error, means, mean_errors)


def log_ratio(
    exponent: LaplaceExponent, top: Integral, bottom: Integral, shift: Array, m: Array, less: Array
) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """ln[M(x + shift, m - less) / M(x, m)] and its error, from the two integrals; `less` is 0 or 1.

    Only differences are formed: ln M itself may be too large to hold the ratio's digits.
    """
    # Both changes are taken upwards from the lower point, where they keep their digits.
    move = jnp.where(m == 0, shift, top.vertex - bottom.vertex)
    start = jnp.where(move < 0, top.vertex, bottom.vertex)
    sign = jnp.where(move < 0, -1.0, 1.0)
    change = sign * exponent.change(start, as_complex(sign * move)[None])[:, 0].real
    widening = jnp.where(m == less, top.gap - bottom.gap, shift - move)
    start = jnp.where(widening < 0, top.gap, bottom.gap)
    sign = jnp.where(widening < 0, -1.0, 1.0)
    beta = sign * log_rising_ratio(start, m + 1, as_complex(sign * widening)[None])[0].real
    scales = jnp.log(top.scale / bottom.scale)
    value = scales - change - beta
    value += less * jnp.log1p(top.gap / jnp.maximum(m, 1.0))
    size = jnp.abs(change[0]) + jnp.abs(beta) + jnp.abs(scales[0]) + jnp.where(m > 0, 1.0, 0.0)
    error = top.scale_error + bottom.scale_error + 4 * float(jnp.finfo(m.dtype).eps) * size
    return value, error
