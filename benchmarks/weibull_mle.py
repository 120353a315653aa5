"""Maximum likelihood for 10,000 censored Weibull data sets of 40 units."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import optimize

import bayesrel_jax as br
from benchmarks._life_tests import life_tests
from benchmarks.harness import Contender, Workload, relative_error


def _reference(times: np.ndarray, failed: np.ndarray) -> tuple[float, float]:
    """The root of the profile score, by Brent's method."""
    logs = np.log(times)

    def score(shape: float) -> float:
        return 1 / shape + logs[failed].mean() - np.average(logs, weights=times**shape)

    shape = optimize.brentq(score, 0.1, 20, xtol=1e-14)
    return shape, (np.sum(times**shape) / failed.sum()) ** (1 / shape)


@jax.jit
@jax.vmap
def _fit_all(times: Any, failed: Any) -> Any:
    fit = br.mle(br.Weibull, br.Lifetimes(times, failed))
    return jax.numpy.stack([fit.model.shape, fit.model.scale]), fit.standard_errors, fit.status


def _numpy(times: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Newton's method on the profile score, for all data sets at once; no checks or errors."""
    longest = times.max(axis=1)
    logs, failures = np.log(times / longest[:, None]), failed.sum(axis=1)
    mean_failure = np.sum(logs * failed, axis=1) / failures
    spread, step = -0.75 * mean_failure, np.inf
    while np.max(np.abs(step / spread)) > 1e-8:
        weights = np.exp(logs / spread[:, None])
        total, tilted = weights.sum(axis=1), weights * logs
        mean = tilted.sum(axis=1) / total
        variance = np.einsum("ij,ij->i", tilted, logs) / total - mean**2
        step = (spread + mean_failure - mean) / (1 + variance / spread**2)
        spread = spread - step
    return np.stack([1 / spread, longest * (total / failures) ** spread], axis=1)


def workloads(quick: bool) -> Iterator[Workload]:
    count, sample = (100, 2) if quick else (10_000, 20)
    times, failed = life_tests(count)
    pairs = list(zip(times[:sample], failed[:sample], strict=True))
    reference = [_reference(*pair) for pair in pairs]

    def error(estimates: Any) -> float:
        return relative_error(np.asarray(estimates)[:sample], reference)

    def surpyval_loop() -> list[np.ndarray]:
        import surpyval

        return [surpyval.Weibull.fit(t, c=1 - f).params[::-1] for t, f in pairs]

    yield Workload(
        "Censored Weibull MLE, n = 40",
        ours=Contender("bayesrel", lambda: _fit_all(times, failed)[0], count, error),
        peers=[
            Contender("SurPyval fit", surpyval_loop, sample, error, target=1000),
            Contender("NumPy, batched", lambda: _numpy(times, failed), count, error),
        ],
    )
