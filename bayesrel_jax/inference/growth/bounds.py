"""Confidence bounds for the power law process, on the host in float64.

Each function takes `tail`, the probability left outside each end, and returns (lower, upper).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.numerics.checks import is_traced
from bayesrel_jax.numerics.special import log_gamma_quantile

Ends = tuple[Any, Any]

# A likelihood that has not fallen far enough within this distance in ln β has levelled off.
_REACH = 25.0


def exact_beta(free: Any, log_ratio_sum: Any, tail: float) -> Ends:
    """From β Σ ln(T/t_i) ~ Gamma(free), elementwise. A failure that ends the test is not free."""
    if is_traced((free, tail)):
        below = jnp.stack([tail, 1 - tail])
        low, high = jnp.exp(log_gamma_quantile(free, below, below[::-1]))
    else:  # nothing need be compiled
        from scipy import special

        low, high = special.gammaincinv(free, tail), special.gammainccinv(free, tail)
    return low / log_ratio_sum, high / log_ratio_sum


def cumulative_mtbf_factors(n: Any, failure_truncated: bool, tail: float) -> Ends:
    """What to multiply the MLE of the cumulative MTBF by, elementwise.

    E N(t_n) is Gamma(n). At a fixed end, n is Poisson and the bounds are Garwood's.
    """
    from scipy import special

    most = special.gammainccinv(n if failure_truncated else n + 1, tail)
    return n / most, n / special.gammaincinv(n, tail)


@functools.lru_cache(maxsize=4096)
def mtbf_factors(n: int, failure_truncated: bool, tail: float) -> Ends:
    """Crow's factors: what to multiply the MLE of the MTBF at the end of the test by."""
    from scipy import special

    def factor(probability: Callable[[float], float], falls: bool) -> float:
        """n²/w at the w where a monotone tail probability equals `tail`."""
        sign = 1 if falls else -1
        root = falling_root(
            lambda u: sign * (probability(n * n * math.exp(u)) - tail), 0.0, n**-0.5
        )
        return math.exp(-root)

    if failure_truncated:
        return (
            factor(lambda w: _product_tail(n, w, special.gammaincc), falls=True),
            factor(lambda w: _product_tail(n, w, special.gammainc), falls=False),
        )
    lower = factor(lambda w: _count_tail(n, w, np.less_equal), falls=True)
    if n == 1:
        return lower, math.inf
    return lower, factor(lambda w: _count_tail(n, w, np.greater_equal), falls=False)


def _product_tail(n: int, w: float, gamma_tail: Callable[..., Any]) -> float:
    """A tail at w of n² (estimated MTBF / true MTBF), which is Gamma(n) times Gamma(n - 1)."""
    from scipy import special

    shape = n - 1
    # y is the log of the second factor over its mean. Its density is smooth and dies away at both
    # ends, so the trapezoid rule converges geometrically.
    cut = 1e-30
    low, high = special.gammaincinv(shape, cut), special.gammainccinv(shape, cut)
    y = np.linspace(math.log(low / shape), math.log(high / shape), 400)
    density = np.exp(shape * (y - np.expm1(y)))
    tails = gamma_tail(n, w / shape * np.exp(-y))
    return float(np.trapezoid(density * tails) / np.trapezoid(density))


def _count_tail(n: int, w: float, side: np.ufunc) -> float:
    """A tail at n of the count given Σ ln(T/t_i), whose mass at j is ∝ w^j / (j! (j - 1)!)."""
    from scipy import special

    mode = math.sqrt(w)
    # The standard deviation is about √(mode/2), so this is 17 of them, and more for a small mode.
    reach = 12 * math.sqrt(mode) + 30
    j = np.arange(max(1, math.floor(mode - reach)), math.ceil(mode + reach), dtype=float)
    mass = special.softmax(np.cumsum(np.log(w / (j * np.maximum(j - 1, 1)))))
    return float(mass[side(j, n)].sum())


def falling_root(
    falling: Callable[[float], float], start: float, step: float, reach: float = _REACH
) -> float:
    """Where a falling function crosses zero; ±inf if that is beyond `reach` of `start`."""
    from scipy import optimize

    direction = 1.0 if falling(start) > 0 else -1.0
    near = start
    while abs(near - start) < reach:
        far = near + direction * step
        if direction * falling(far) <= 0:
            return float(optimize.brentq(falling, near, far, xtol=1e-13))
        near, step = far, 1.5 * step
    return direction * math.inf


def _log_total(slack: float, sign: int) -> float:
    """The y of the given sign at which e^y - 1 - y equals `slack`."""
    from scipy import optimize

    if slack == 0:
        return 0.0
    far = 2 * math.sqrt(slack) if sign > 0 else -2 - slack
    return float(optimize.brentq(lambda y: math.expm1(y) - y - slack, 0.0, far, xtol=1e-14))


_log_profile = eqx.filter_jit(PowerLawStatistics.log_profile)


def likelihood_ratio(data: PowerLawStatistics, beta: float, tail: float) -> tuple[Ends, Ends, Ends]:
    """Bounds on β, and on the current and cumulative MTBF at the latest end. `beta` is the MLE.

    With y the log of the expected total over n, ln L = (a - n b) + n (y - e^y) + a constant. So
    each β leaves a range of y inside the contour, and a bound is an extreme along the contour.
    """
    from scipy import optimize, special

    n, peak = float(data.failures), math.log(beta)

    def profile(log_beta: float) -> tuple[float, float]:
        a, b = map(float, _log_profile(data, np.asarray(math.exp(log_beta))))
        return a - n * b, b

    floor = profile(peak)[0] - special.ndtri(tail) ** 2 / 2
    low = -falling_root(lambda u: profile(-u)[0] - floor, -peak, n**-0.5)
    high = falling_root(lambda u: profile(u)[0] - floor, peak, n**-0.5)

    def extreme(current: bool, side: int) -> float:
        def log_mtbf(log_beta: float) -> float:
            height, b = profile(log_beta)
            slack = max(height - floor, 0.0) / n
            y = _log_total(slack, -side)
            return float(data.log_end) - (math.log(n) + y - b) - (log_beta if current else 0.0)

        span = max(low, peak - _REACH), min(high, peak + _REACH)
        best = optimize.minimize_scalar(
            lambda u: -side * log_mtbf(u), bounds=span, options={"xatol": 1e-6 / math.sqrt(n)}
        )
        # Along a contour that never closes, an extreme that still grows at the far end is infinite.
        for end, inward, bound in zip(span, (1, -1), (low, high), strict=True):
            if math.isinf(bound) and side * (log_mtbf(end) - log_mtbf(end + inward)) > 0.5:
                return math.exp(side * math.inf)
        return math.exp(-side * best.fun)

    return (
        (math.exp(low), math.exp(high)),
        (extreme(True, -1), extreme(True, 1)),
        (extreme(False, -1), extreme(False, 1)),
    )
