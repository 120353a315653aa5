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
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from bayesrel_jax.numerics.complex_functions import as_complex, log_rising_ratio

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


Statistic = Callable[[Array, Array, Array], Array]
"""Given a, N and ζ, some means under Beta(a - ζ, N), stacked on a new first axis."""


class Integral(NamedTuple):
    """M = B(gap, m + 1) L(vertex) scale, and the means of a `Statistic` under the integrand.

    A leading axis of 2 holds the versions of the exponent. Errors leave out their difference.
    """

    vertex: Float[Array, ""]
    gap: Float[Array, ""]
    scale: Float[Array, " 2"]
    scale_error: Float[Array, ""]  # relative
    means: Float[Array, "2 j"]
    mean_errors: Float[Array, " j"]


def _beta_slope(a: Array, m: Array) -> tuple[Array, Array]:
    """The sums of 1/(a + j) and of its square over j = 0, ..., m; close enough to steer by."""
    first = 1 / a + jnp.log1p(m / (a + 0.5))
    return first, (1 / a) ** 2 + m / (a + 0.5) / (a + m + 0.5)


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
        too_near = _beta_slope(gap, m)[0] > pull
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
    end: Array  # relative to the vertex
    height: Array  # the integrand's size there
    share: Array  # of that size, the part that is not the subtracted constant
    sums: Array
    errors: Array
    tails: Array
    panels: Array
    going: Array


def _next_panel(problem: _Problem, walk: _Walk) -> Array:
    """The step from the end of the path so far."""
    exponent, m, vertex, gap, _, _ = problem
    zeta = walk.end
    slope, bend = _beta_slope(as_complex(gap) - zeta, as_complex(m))
    first, second = exponent.derivatives(as_complex(vertex) + zeta)
    downhill = (as_complex(walk.share) * first[0] - slope).real
    rate = jnp.maximum(jnp.abs(slope - first[0]), (1 - walk.share) * jnp.abs(slope))
    curvature = jnp.sqrt(jnp.abs(bend) + jnp.abs(second))
    lean = jnp.clip(downhill / jnp.hypot(rate, curvature), -_LEAN, _LEAN)
    lean = jnp.where(walk.panels == 0, 0.0, lean)
    room = jnp.minimum(gap - zeta.real, vertex - exponent.cut + zeta.real)
    distance = jnp.hypot(jnp.maximum(room, 0.0), zeta.imag)
    # The Gauss rule's error goes as the 14th power of the length, and matters less in the tail.
    weight = walk.height * jnp.abs(zeta) / jnp.abs(walk.sums[0, 0])
    slack = jnp.where(weight < 1, jnp.minimum(weight ** (-1 / 18), 2.5), 1.0)
    smooth = 1 / jnp.maximum(rate / _FOLDINGS, curvature / _WIDTHS)
    length = slack * jnp.minimum(_CLEARANCE * distance, smooth)
    return jax.lax.complex(length * lean, length * jnp.sqrt(1 - lean**2))


def _advance(problem: _Problem, statistic: Statistic, walk: _Walk) -> _Walk:
    exponent, m, vertex, gap, drop, _ = problem
    eps = float(jnp.finfo(gap.dtype).eps)
    step = _next_panel(*jax.lax.stop_gradient((problem, walk)))
    zeta = walk.end + step * as_complex(_NODES)
    log_beta = -log_rising_ratio(gap, m + 1, -zeta)[None]
    change = exponent.change(vertex, zeta)

    # A constant integrates to 0. Where L is nearly flat, that part would swamp the rest, so
    # L(x) is subtracted. Elsewhere it is not, as it would stop the path from leaning right.
    flat = drop[0] < 0.5
    constant = as_complex(jnp.expm1(-drop))[:, None]
    factor = jnp.where(flat, jnp.expm1(-jnp.where(flat, change, 0.0)) - constant, 1.0)
    outer = jnp.exp(log_beta - jnp.where(flat, 0.0, change))
    columns = jnp.concatenate([jnp.ones_like(log_beta), statistic(gap, m + 1, zeta)])
    terms = ((outer * factor * step)[:, None] * columns[None]).imag
    sums = jnp.sum(terms * _KRONROD[None, None], axis=-1)

    terms, outer, factor, change, columns, log_beta, constant = jax.lax.stop_gradient(
        (terms[0], outer[0], factor[0], change[0], columns, log_beta[0], constant[0, 0])
    )
    size = jnp.abs(outer) * (jnp.abs(factor) + jnp.where(flat, jnp.abs(constant), 0.0))
    sizes = size[None] * jnp.abs(columns)
    rounding = eps * (4 + jnp.abs(log_beta) + jnp.abs(change)) * jnp.abs(step) * _KRONROD
    errors = jnp.abs(jnp.sum(terms * (_KRONROD - _GAUSS)[None], axis=-1))
    errors += jnp.sum(sizes * rounding[None], axis=-1)
    # The integrand falls as 1/z² or faster, so its size times the distance bounds the rest.
    end = walk.end + step
    reach = jnp.abs(end)
    tails = 2 * sizes[:, -1] * reach
    total = walk.sums + sums
    going = tails[0] > max(eps, 1e-13) * jnp.abs(total[0, 0])
    share = jnp.where(flat, jnp.exp(jnp.minimum(-change[-1].real - jnp.log1p(constant.real), 0)), 1)
    panels = walk.panels + 1
    going &= panels < _MOST_PANELS
    return _Walk(end, size[-1], share, total, walk.errors + errors, tails, panels, going)


def _start(problem: _Problem, statistic: Statistic) -> _Walk:
    probe = jax.eval_shape(statistic, problem.gap, problem.m, as_complex(_NODES))
    zeros, one = jnp.zeros(1 + probe.shape[0]), jnp.ones(())
    sums = jnp.stack([zeros, zeros])
    return _Walk(as_complex(0.0), one, one, sums, zeros, zeros, jnp.int32(0), problem.active)


@eqx.filter_custom_jvp
def _walk(problem: _Problem, *, statistic: Statistic) -> tuple[Array, Array]:
    """Add panels until the rest is negligible. Returns the sums and their errors."""
    walk = jax.lax.while_loop(
        lambda w: w.going, lambda w: _advance(problem, statistic, w), _start(problem, statistic)
    )
    return walk.sums, walk.errors + walk.tails


@_walk.def_jvp
def _walk_jvp(primals: Any, tangents: Any, *, statistic: Statistic) -> Any:
    """Reverse mode cannot pass through a while loop, so derivatives take the same steps in a scan."""

    def scanned(problem: _Problem) -> tuple[Array, Array]:
        @jax.checkpoint
        def body(walk: _Walk, _: None) -> tuple[_Walk, None]:
            # Under vmap a finished walk is advanced all the same: keep that away from overflow.
            safe = jax.tree.map(lambda a, b: jnp.where(walk.going, a, b), walk, start)
            return jax.lax.cond(
                walk.going, lambda: _advance(problem, statistic, safe), lambda: walk
            ), None

        start = _start(problem, statistic)
        walk, _ = jax.lax.scan(body, start, length=_MOST_PANELS)
        return walk.sums, jax.lax.stop_gradient(walk.errors + walk.tails)

    return eqx.filter_jvp(scanned, primals, tangents)


def integrate(
    exponent: LaplaceExponent,
    x: Float[Array, ""],
    m: Float[Array, ""],
    statistic: Statistic,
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
    sums, errors = _walk(_Problem(exponent, m, vertex, gap, drop, active), statistic=statistic)
    found = active & jnp.all(sums[:, 0] > 0) & jnp.all(jnp.isfinite(errors))
    total = jnp.where(found, sums[:, 0], math.pi)
    means = jnp.where(found, sums[:, 1:], 0.0) / total[:, None]
    scale_error = jnp.where(found, errors[0] / total[0], jnp.where(wanted & (m == 0), 0, jnp.inf))
    mean_errors = jnp.where(found, (errors[1:] + jnp.abs(means[0]) * errors[0]) / total[0], jnp.inf)
    return Integral(vertex, gap, total / math.pi, scale_error, means, mean_errors)


def log_ratio(
    exponent: LaplaceExponent, top: Integral, bottom: Integral, shift: Array, m: Array, less: int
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
    beta = sign * log_rising_ratio(start, m + 1, as_complex(sign * widening)).real
    scales = jnp.log(top.scale / bottom.scale)
    value = scales - change - beta
    if less:
        value += jnp.log((top.gap + m) / m)
    size = jnp.abs(change[0]) + jnp.abs(beta) + jnp.abs(scales[0]) + jnp.where(m > 0, 1.0, 0.0)
    error = top.scale_error + bottom.scale_error + 4 * float(jnp.finfo(m.dtype).eps) * size
    return value, error
