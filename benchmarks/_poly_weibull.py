"""Berger and Sun's example, and their two-cause recursion in NumPy, for the benchmarks."""

import numpy as np
from scipy import integrate, special

BETA, THETA = np.array([0.5, 2.0]), np.array([750.0, 3000.0])
A, B = np.array([15.0, 1.9]), np.array([430.0, 10_575_000.0])
N = 20


def simulate(rng: np.random.Generator, count: int) -> np.ndarray:
    """Samples of N lifetimes, one a row."""
    first, second = rng.standard_exponential((2, count, N))
    return np.minimum(THETA[0] * first ** (1 / BETA[0]), THETA[1] * second ** (1 / BETA[1]))


def mean_theta(times: np.ndarray, in_logs: bool) -> np.ndarray:
    """The posterior means, with the data sets along the last axis while it works.

    Out of logs it is much quicker, and safe for samples like these, though not for all.
    """
    log_t = np.log(np.ascontiguousarray(times.T))
    powers = np.exp(BETA[:, None, None] * log_t)
    rate = B[:, None] + powers.sum(axis=1)
    odds = powers[0] / powers[1] * (BETA[0] / BETA[1] * rate[1] / rate[0])
    shapes = A[:, None] + np.array([np.arange(N + 1), np.arange(N, -1, -1)])
    log_gammas = special.gammaln(shapes).sum(axis=0)[:, None]
    w = np.zeros((N + 1, len(times)))
    if in_logs:
        w[1:] = -np.inf
        for i, x in enumerate(np.log(odds), start=1):
            np.logaddexp(w[1 : i + 1], w[:i] + x, out=w[1 : i + 1])
        w += log_gammas
        w = np.exp(w - w.max(axis=0))
    else:
        w[0] = 1
        for i, x in enumerate(odds, start=1):
            w[1 : i + 1] += w[:i] * x
        w *= np.exp(log_gammas - log_gammas.max())
    moments = special.poch(shapes, -1 / BETA[:, None]) @ w / w.sum(axis=0)
    return (moments * rate ** (1 / BETA[:, None])).T


def log_evidence(beta: np.ndarray, log_t: np.ndarray) -> float:
    """Of one data set, with (a, b) held fixed."""
    log_rate = np.log(B + np.exp(beta[:, None] * log_t).sum(axis=1))
    first, second = (np.log(beta) - log_rate)[:, None] + (beta[:, None] - 1) * log_t
    w = np.full(N + 1, -np.inf)
    w[0] = second.sum()
    for i, x in enumerate(first - second, start=1):
        np.logaddexp(w[1 : i + 1], w[:i] + x, out=w[1 : i + 1])
    k = np.arange(N + 1)
    w += special.gammaln(A[0] + k) + special.gammaln(A[1] + N - k)
    return np.logaddexp.reduce(w) + np.sum(A * (np.log(B) - log_rate) - special.gammaln(A))


def integrated_mean_theta(t: np.ndarray) -> np.ndarray:
    """The means without the recursion: Σ λ_j rate_j integrates out, and leaves the first share."""
    rate = B + (t[:, None] ** BETA).sum(axis=0)
    hazards = BETA * t[:, None] ** BETA / rate

    def integral(powers: np.ndarray) -> float:
        return integrate.quad(
            lambda u: np.prod(hazards @ [u, 1 - u]),
            *(0, 1),
            weight="alg",
            wvar=tuple(A - 1 - powers),
            epsabs=0,
            epsrel=1e-11,
        )[0]

    ratios = np.array([integral(p) for p in np.diag(1 / BETA)]) / integral(np.zeros(2))
    return ratios * rate ** (1 / BETA) * special.poch(A.sum() + N, -1 / BETA)
