"""The maximum likelihood fit of a Burr XII distribution.

With a free location the likelihood has no global maximum: it is unbounded as the location rises
to the least value with alpha < 1. It also levels off towards limits that are not Burr
distributions, and an optimiser that stalls there reports success. So the search starts from many
points, and keeps only what Newton's method confirms as a strict local maximum.

The search runs in coordinates that have no unit. With y = ln(x - location) standardised to z,
alpha ln[(x - location) / scale] = a z - c. A point is (ln a, c, ln gap), where the gap is the
distance from the location to the least value. Given those, kappa has a closed form.
"""

import itertools
import math

import numpy as np

# Starts: gaps in units of the median's distance from the least value, and (ln a, c) for kappa
# near 0.3, 1 and 5.
_START_GAPS = (0.01, 0.1, 1.0, 10.0)
_START_SHAPES = ((1.3, -2.5), (0.6, 0.0), (0.3, 2.3))
# At these bounds on (ln a, c, ln gap), a Burr cannot be told from one of its limits.
_BOUNDS = np.array([(-3.0, 6.0), (-400.0, 40.0), (-25.0, 12.0)])
# A mean log-likelihood that curves less than this in some direction is a plateau, not a peak.
_LEAST_CURVATURE = 1e-8


class _Likelihood:
    """The mean log-likelihood of sorted values, at the best kappa."""

    def __init__(self, values: np.ndarray, location: float | None) -> None:
        self.least = values[0]
        excess = values - self.least
        self.unit = np.median(excess[excess > 0])
        self.excess = excess / self.unit
        self.location = location

    def _logs(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The gap, and y measured from its logarithm."""
        free = self.location is None
        gap = math.exp(point[2]) if free else (self.least - self.location) / self.unit
        return gap, np.log1p(self.excess / gap)

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Its negative, up to a constant, and the gradient of that."""
        a, c = math.exp(point[0]), point[1]
        gap, y = self._logs(point)
        sd = y.std()
        z = (y - y.mean()) / sd
        u = a * z - c
        softplus = np.logaddexp(0.0, u)
        kappa = 1 / softplus.mean()
        value = math.log(a * kappa / (sd * gap)) - c - y.mean() - 1 / kappa

        by_u = 1 - (kappa + 1) * np.exp(u - softplus)
        dy = np.expm1(-y)  # derivatives in ln gap
        dlog_sd = np.mean(z * dy) / sd
        dz = (dy - dy.mean()) / sd - z * dlog_sd
        by_gap = a * np.mean(by_u * dz) - dlog_sd - 1 - dy.mean()
        gradient = np.array([1 + a * np.mean(by_u * z), -by_u.mean(), by_gap])
        return -value, -gradient[: point.size]

    def summary(self, point: np.ndarray) -> tuple[tuple[float, ...], float, np.ndarray]:
        """(alpha, kappa, location, scale), the log-likelihood, and the CDF at each value."""
        gap, y = self._logs(point)
        alpha, c = math.exp(point[0]) / y.std(), point[1]
        softplus = np.logaddexp(0.0, alpha * (y - y.mean()) - c)
        kappa = 1 / softplus.mean()
        location = self.least - gap * self.unit if self.location is None else self.location
        scale = gap * self.unit * np.exp(y.mean() + c / alpha)
        log_likelihood = -y.size * (self.loss(point)[0] + 1 + math.log(self.unit))
        return (alpha, kappa, location, scale), log_likelihood, -np.expm1(-kappa * softplus)

    def peak_near(self, point: np.ndarray) -> np.ndarray | None:
        """The strict local maximum that Newton's method reaches from `point`, if it does."""
        low, high = _BOUNDS[: point.size].T
        width = 1e-5  # central differences of the gradient then err by about 1e-10
        for _ in range(12):
            if np.any(point <= low) or np.any(point >= high):
                break
            nudges = width * np.eye(point.size)
            rows = [self.loss(point + h)[1] - self.loss(point - h)[1] for h in nudges]
            hessian = np.array(rows) / (2 * width)
            if not np.linalg.eigvalsh(hessian)[0] > _LEAST_CURVATURE:
                break
            step = np.linalg.solve(hessian, self.loss(point)[1])
            point = point - step
            if np.abs(step).max() < 1e-7:  # the next step would be about its square
                return point
        return None


def burr_mle(
    values: np.ndarray, location: float | None = None
) -> tuple[tuple[float, ...], float, np.ndarray]:
    """The `summary` at the highest local maximum, for sorted `values`."""
    from scipy import optimize

    likelihood = _Likelihood(values, location)
    gaps = [[math.log(gap)] for gap in _START_GAPS] if location is None else [[]]
    ends = [
        optimize.minimize(
            likelihood.loss,
            np.array([*shape, *gap]),
            jac=True,
            method="L-BFGS-B",
            bounds=_BOUNDS[: 2 + len(gap)].tolist(),
            options={"ftol": 1e-14, "gtol": 1e-9, "maxiter": 300},
        )
        for shape, gap in itertools.product(_START_SHAPES, gaps)
    ]
    ends.sort(key=lambda end: end.fun)
    for end in ends:
        peak = likelihood.peak_near(end.x)
        if peak is not None:
            return likelihood.summary(peak)
    remedy = "Hold the location fixed, as in location=0, or fit" if location is None else "Fit"
    raise ValueError(
        "fit(Burr): no maximum of the likelihood was found for these values; it keeps rising as "
        f"{_limit(ends[0].x)}. {remedy} a family with fewer parameters."
    )


def _limit(point: np.ndarray) -> str:
    """Where a search that found no maximum was heading."""
    if point.size == 3 and point[2] < _BOUNDS[2, 0] / 2:
        return "the location nears the least value"
    if point.size == 3 and point[2] > _BOUNDS[2, 1] / 2:
        return "the location falls without bound"
    if point[1] > 0:
        return "kappa grows, towards a Weibull distribution"
    return "alpha grows and kappa shrinks, towards a Pareto distribution"
