"""Weibull posterior means under a caller's `jit` and `vmap`, for censored data sets of 40 units."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import priors
from benchmarks._life_tests import life_tests
from benchmarks.harness import Contender, Workload, relative_error

_MODEL = br.Weibull.with_priors(shape=priors.Gamma(3.0, 0.7), scale=priors.LogNormal(4.5, 1.0))
_BATCH = 20  # the grids of this many data sets stay in the cache


def _reference(times: np.ndarray, failed: np.ndarray) -> tuple[float, float]:
    """The trapezoid rule on a wide, dense grid in the logarithms of both parameters."""
    shape = np.geomspace(0.1, 12, 300)[:, None]
    scale = np.geomspace(10, 1e5, 1000)[None]
    log_density = failed.sum() * np.log(shape / scale**shape) + shape * np.log(times[failed]).sum()
    log_density -= np.sum(times[None] ** shape, axis=1, keepdims=True) / scale**shape
    log_density += stats.gamma.logpdf(shape, 3, scale=0.7) + np.log(shape)
    log_density += stats.norm.logpdf(np.log(scale), 4.5, 1)
    weights = np.exp(log_density - log_density.max())
    return np.sum(weights * shape) / weights.sum(), np.sum(weights * scale) / weights.sum()


@jax.jit
def _means(times: Any, failed: Any) -> Any:
    def one(columns: tuple[Any, Any]) -> Any:
        post = br.posterior(_MODEL, br.Lifetimes(*columns))
        return jax.numpy.stack([post.estimate(name).value for name in ("shape", "scale")])

    return jax.lax.map(one, (times, failed), batch_size=_BATCH)


def workloads(quick: bool) -> Iterator[Workload]:
    count, sample = (_BATCH, 1) if quick else (2 * _BATCH, 4)
    times, failed = life_tests(count)
    pairs = list(zip(times[:sample], failed[:sample], strict=True))
    reference = [_reference(*pair) for pair in pairs]

    def error(estimates: Any) -> float:
        return relative_error(np.asarray(estimates)[:sample], reference)

    def surpyval_loop() -> list[np.ndarray]:
        import surpyval

        same = {
            "beta": surpyval.Gamma.from_params([3.0, 1 / 0.7]),
            "alpha": surpyval.LogNormal.from_params([4.5, 1.0]),
        }
        fits = [surpyval.Weibull.fit_bayes(t, 1 - f, priors=same).posterior for t, f in pairs]
        return [(fit.weights @ fit.points)[::-1] for fit in fits]

    yield Workload(
        "Weibull posterior, two unknowns, n = 40",
        ours=Contender("bayesrel", lambda: _means(times, failed), count, error),
        peers=[Contender("SurPyval fit_bayes", surpyval_loop, sample, error, target=1000)],
    )
