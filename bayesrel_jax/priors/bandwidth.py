"""Rules for the bandwidth of a kernel density."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from bayesrel_jax.numerics.checks import is_traced
from bayesrel_jax.priors.arithmetic import real
from bayesrel_jax.priors.base import Prior
from bayesrel_jax.priors.burr import Burr
from bayesrel_jax.priors.fitting import fit

# ∫K² / (∫u²K)² for each kernel K. The best bandwidth is proportional to its fifth root.
KERNEL_CONSTANTS = {"gaussian": 1 / (2 * math.sqrt(math.pi)), "epanechnikov": 15.0}

_NODES = 2**14 + 1  # of the trapezoidal rule for ∫f″²; odd, so that every other one is a rule too
_REACH = 230.0  # it comes within exp(-230) = 1e-100 of an edge, where 1/gap² is still in range
_TOLERANCE = 1e-6


def choose_bandwidth(points: Array, rule: str | Prior, kernel: str) -> ArrayLike:
    """The bandwidth that `rule` gives `kernel` on `points`."""
    if isinstance(rule, str) and rule not in ("silverman", "amise"):
        raise ValueError(
            f"KernelDensity: bandwidth is {rule!r}, but it must be a number, 'silverman', "
            "'amise' or a prior"
        )
    if points.size < 2 or (not is_traced(points) and points.min() == points.max()):
        raise ValueError(
            "KernelDensity: a bandwidth rule needs two or more distinct points; give a number"
        )
    constant = KERNEL_CONSTANTS[kernel]
    if isinstance(rule, str) and rule == "silverman":
        return _silverman(points) * (constant / KERNEL_CONSTANTS["gaussian"]) ** 0.2
    if is_traced((points, rule)):
        raise ValueError(
            "KernelDensity: an AMISE bandwidth is found on the host; build the prior outside "
            "jit, vmap and grad, or give a number or 'silverman'"
        )
    reference = rule if isinstance(rule, Prior) else _fitted_burr(points)
    return math.exp((math.log(constant / points.size) - _log_roughness(reference, points)) / 5)


def _silverman(points: Array) -> ArrayLike:
    """Silverman's rule for a Gaussian kernel: 0.9 min(sd, IQR / 1.34) n^(-1/5)."""
    xp = jnp if is_traced(points) else np
    sd = points.std(ddof=1)
    robust = (xp.quantile(points, 0.75) - xp.quantile(points, 0.25)) / 1.34
    return 0.9 * xp.where(robust > 0, xp.minimum(sd, robust), sd) * points.size**-0.2


def _fitted_burr(points: Array) -> Burr:
    try:
        return fit(Burr, points).prior
    except ValueError as error:
        raise ValueError(
            "KernelDensity: bandwidth='amise' needs a Burr fit to the points; give 'silverman' "
            f"or a reference prior instead. {error}"
        ) from None


@eqx.filter_jit
def _curvature(prior: Prior, x: Array, gap: Array, unit: Array) -> tuple[Array, Array]:
    """ln f, and f″/f with x measured in `unit`."""

    def log_density(step: Array) -> Array:
        return prior._log_density_near_edge(x + step * unit, gap + step * unit)

    zero, one = jnp.zeros(()), jnp.ones(())
    (value, slope), (_, bend) = jax.jvp(
        lambda step: jax.jvp(log_density, (step,), (one,)), (zero,), (one,)
    )
    relative = bend + slope**2
    rounding = jnp.abs(relative) < 1e-13 * slope**2  # all that is left where f is straight
    return value, jnp.where(rounding | (value == -jnp.inf), 0.0, relative)


def _nodes(low: float, high: float, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """x, x - low, dx/dt and weights in t, where t maps the support onto the real line.

    The nodes are dense among the points, and thin out geometrically away from them.
    """
    if low == -math.inf:
        centre, width, reach = points.mean(), points.std(), 1e20 * points.std()
    else:
        mapped = np.log(points - low) - (np.log(high - points) if high < math.inf else 0.0)
        centre, width, reach = mapped.mean(), mapped.std(), _REACH
    s, spacing = np.linspace(-1, 1, _NODES, retstep=True)
    stretch = math.asinh(reach / width)
    t = centre + width * np.sinh(stretch * s)
    weights = width * stretch * spacing * np.cosh(stretch * s)
    if low == -math.inf:
        return t, np.full_like(t, math.inf), np.full_like(t, width), weights / width
    gap = np.exp(t) if high == math.inf else (high - low) / (1 + np.exp(-t))
    slope = gap if high == math.inf else gap / (1 + np.exp(t))
    return np.minimum(low + gap, high), gap, slope, weights


def _log_roughness(reference: Prior, points: Array) -> float:
    """ln ∫f″² over the support of the reference density f."""
    name = type(reference).__name__
    problem = f"KernelDensity: the reference {name} gives no AMISE bandwidth"
    if not reference.proper:
        raise ValueError(f"{problem}: it is improper")
    low, high = map(float, reference.support)  # type: ignore[arg-type]
    inside = np.unique(points[(points > low) & (points < high)])
    if inside.size < 2:
        raise ValueError(f"{problem}: the points lie outside its support, ({low:g}, {high:g})")

    x, gap, slope, weights = _nodes(low, high, inside)
    # Step out of any trace of the caller's first, so that the change of precision cannot reach it.
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        log_f, relative = map(np.asarray, _curvature(reference, *map(real, (x, gap, slope))))
    with np.errstate(all="ignore"):
        mass = np.sum(weights * slope * np.exp(log_f))
        logs = 2 * (log_f + np.log(np.abs(relative))) - 3 * np.log(slope)
        terms = weights * np.exp(logs - logs.max())
    total = terms.sum()
    # The coarser rule must agree, the ends must have died away, and no mass may have been missed.
    errors = [2 * terms[::2].sum() / total - 1, _NODES * (terms[0] + terms[-1]) / total, mass - 1]
    if not np.all(np.abs(errors) < _TOLERANCE):
        raise ValueError(
            f"{problem}: the integral of its squared second derivative is zero, infinite or out "
            "of reach (a Burr's alpha, or a gamma's shape, should be above 2.5). "
            "Give a smoother reference that fits the points, 'silverman' or a number."
        )
    return logs.max() + math.log(total)
