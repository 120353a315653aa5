"""Exact answers for one data set, from the survival function alone.

The density is its complex-step derivative. The posterior is a Chebyshev series of high degree, on a
box found for the one data set, and SciPy finds the roots. No formula is shared with a contender.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize, stats

from benchmarks._two_parameter import plan
from benchmarks._two_parameter.plan import Answers, Samples

LOG_SURVIVAL: dict[str, Callable[[Any, Any, Any], Any]] = {
    "chen": lambda a, b, t: b * (1 - np.exp(t**a)),
    "log-logistic": lambda a, b, t: -np.log(1 + (t / b) ** a),
    "burr": lambda a, b, t: -b * np.log(1 + t**a),
    "exponentiated-exponential": lambda a, b, t: np.log(1 - (1 - np.exp(-a * t)) ** b),
}
_NODES = 128
_DEPTH = 30.0  # the box holds every point whose log density is within this of the peak's


def answers(family: str, data: Samples) -> Answers:
    """The answers for each of the data sets."""
    estimates, ends = [], []
    for row in zip(*data, strict=True):
        problem = _Problem(family, *row)
        with np.errstate(all="ignore"):  # far from the peak, where the density is taken as 0
            mle, wald = problem.maximum_likelihood()
            bayes, credible = problem.bayes()
        estimates.append([mle, *bayes])
        ends.append([wald, credible])
    return Answers(np.array(estimates), np.array(ends))


class _Problem:
    """One data set. `u` and `v` are the logarithms of the two parameters."""

    def __init__(
        self, family: str, times: np.ndarray, failed: np.ndarray, removed: np.ndarray
    ) -> None:
        self.log_survival, self.case = LOG_SURVIVAL[family], plan.CASES[family]
        self.rows = [row for row in zip(times, failed, removed, strict=True) if row[1] + row[2]]

    def log_likelihood(self, u: Any, v: Any) -> np.ndarray:
        a, b, total = np.exp(u), np.exp(v), 0.0
        for time, failed, removed in self.rows:
            value = self.log_survival(a, b, time + 1e-30j)
            total = total + (failed + removed) * value.real
            if failed:
                total = total + np.log(-value.imag / 1e-30)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_posterior(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        total = self.log_likelihood(u, v)
        for log, rate in zip((u, v), self.case.prior_rates, strict=True):
            total = total + stats.gamma.logpdf(np.exp(log), plan.PRIOR_SHAPE, scale=1 / rate) + log
        return total

    def reliability(self, u: Any, v: Any) -> np.ndarray:
        return np.exp(self.log_survival(np.exp(u), np.exp(v), self.case.age))

    def maximum_likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates by target, and Wald's intervals by end and target."""

        def score(x: np.ndarray) -> np.ndarray:
            return _slopes(lambda y: self.log_likelihood(*y), x)

        def scales(x: np.ndarray) -> np.ndarray:
            return np.append(x, np.log(-np.log(self.reliability(*x))))

        def natural(y: np.ndarray) -> np.ndarray:
            return np.append(np.exp(y[:2]), np.exp(-np.exp(y[2])))

        start = np.log(self.case.truth)
        near = optimize.minimize(lambda x: -self.log_likelihood(*x), start, method="Nelder-Mead").x
        covariance = np.linalg.inv(-_slopes(score, near))
        peak = optimize.fixed_point(
            lambda x: x + covariance @ score(x), near, xtol=1e-7, method="iteration"
        )
        covariance, slopes = np.linalg.inv(-_slopes(score, peak)), _slopes(scales, peak)
        errors = np.sqrt(np.diag(slopes.T @ covariance @ slopes))
        ends = [natural(scales(peak) + z * errors) for z in stats.norm.ppf(plan.TAILS)]
        return natural(scales(peak)), np.sort(ends, axis=0)

    def bayes(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The estimates by loss and target, and the credible intervals by end and target."""
        centre, half = self._box()
        x = chebyshev.chebpts1(_NODES)
        u, v = centre[:, None] + half[:, None] * x
        log = self.log_posterior(u[:, None], v)
        # From values at the nodes to the series of their integral from -1.
        integral = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(x, _NODES - 1)), lbnd=-1)
        rule = integral.sum(axis=0)
        density = np.exp(log - log.max())
        density /= rule @ density @ rule
        reliability = self.reliability(u[:, None], v)
        targets = np.array(np.broadcast_arrays(np.exp(u)[:, None], np.exp(v), reliability))

        def mean(values: np.ndarray) -> np.ndarray:
            return np.where(density > 0, values * density, 0) @ rule @ rule

        estimates = [
            mean(targets),
            -np.log(mean(np.exp(-plan.LINEX * targets))) / plan.LINEX,
            mean(targets**-plan.ENTROPY) ** (-1 / plan.ENTROPY),
        ]
        marginals, lines = (density @ rule, rule @ density), integral @ density.T
        rises = reliability[_NODES // 2, -1] > reliability[_NODES // 2, 0]

        def parameter_below(log_level: float, axis: int) -> float:
            place = (log_level - centre[axis]) / half[axis]
            return chebyshev.chebval(place, integral @ marginals[axis])

        def reliability_below(level: float) -> float:
            place = np.zeros(_NODES)
            for step in 0.5 ** np.arange(1, 45):  # bisection along each line of constant u
                short = (self.reliability(u, centre[1] + half[1] * place) < level) == rises
                place += np.where(short, step, -step)
            before = rule @ chebyshev.chebval(place, lines, tensor=False)
            return before if rises else 1 - before

        def quantiles(p: float) -> list[float]:
            logs = [
                optimize.brentq(lambda y, k=k: parameter_below(y, k) - p, nodes[0], nodes[-1])
                for k, nodes in enumerate((u, v))
            ]
            return [*np.exp(logs), optimize.brentq(lambda y: reliability_below(y) - p, 0, 1)]

        return estimates, np.array([quantiles(p) for p in plan.TAILS])

    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """Its centre and half-widths, from a scan far around the truth."""
        offsets, step = np.linspace(-8, 8, 129, retstep=True)
        u, v = np.log(self.case.truth)[:, None] + offsets
        log = self.log_posterior(u[:, None], v)
        inside = log > log.max() - _DEPTH
        spans = np.array([u[inside.any(axis=1)][[0, -1]], v[inside.any(axis=0)][[0, -1]]])
        return spans.mean(axis=1), (spans[:, 1] - spans[:, 0]) / 2 + step


def _slopes(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """The derivative along each axis, by differences of the fourth order."""
    step = 1e-3

    def rise(move: np.ndarray) -> np.ndarray:
        return function(x + move) - function(x - move)

    return np.array([8 * rise(move) - rise(2 * move) for move in step * np.eye(2)]) / (12 * step)
