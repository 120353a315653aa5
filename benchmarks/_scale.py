"""Studies of a scale whose likelihood is x^-shape exp(-total / x), under a lognormal prior."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesrel_jax import priors
from benchmarks._studies import Scenario, in_numba, legendre, posterior_mean
from benchmarks.harness import Workload

MU, SIGMA = 0.0, 0.5
PRIOR = priors.LogNormal(MU, SIGMA)
# About the fewest nodes, and the span in deviations of ln x, that hold 1e-6.
NODES, WEIGHTS = legendre(20)
BELOW, ABOVE = 4.6, 6.8
prange = range


def _numpy(total: np.ndarray, shape: float) -> np.ndarray:
    centre = np.log(total / shape)
    for _ in range(3):
        g = total * np.exp(-centre)
        centre += (g - shape - (centre - MU) / SIGMA**2) / (g + SIGMA**-2)
    u = centre + np.outer(NODES * (BELOW + ABOVE) - BELOW, (g + SIGMA**-2) ** -0.5)
    x = np.exp(u)
    log = (u - MU) ** 2 * (-0.5 / SIGMA**2)
    log -= shape * u
    log -= total / x
    np.exp(log, out=log)
    return (WEIGHTS @ (log * x)) / (WEIGHTS @ log)


def _loops(totals: np.ndarray, shape: float) -> np.ndarray:
    means = np.empty_like(totals)
    for i in prange(totals.size):
        centre, g = math.log(totals[i] / shape), shape
        for _ in range(3):
            g = totals[i] * math.exp(-centre)
            centre = centre + (g - shape - (centre - MU) / SIGMA**2) / (g + SIGMA**-2)
        deviation, mass, first = (g + SIGMA**-2) ** -0.5, 0.0, 0.0
        for j in range(NODES.size):
            u = centre + deviation * (NODES[j] * (BELOW + ABOVE) - BELOW)
            x = math.exp(u)
            weight = WEIGHTS[j] * math.exp(-shape * u - totals[i] / x - ((u - MU) / SIGMA) ** 2 / 2)
            mass, first = mass + weight, first + weight * x
        means[i] = first / mass
    return means


def workload(
    name: str,
    model: Any,
    truth: Any,
    design: Any,
    shape: float,
    total: Callable[[np.ndarray], np.ndarray],
    quick: bool,
) -> Workload:
    """The peers draw the total itself, which is a gamma variable of this `shape`."""
    (target,) = model.unknown

    def exact(total: float) -> list[float]:
        def log_density(x: float) -> float:
            return -(shape + 1) * math.log(x) - total / x - ((math.log(x) - MU) / SIGMA) ** 2 / 2

        return [posterior_mean(log_density, [0.01, 0.5, 1, 2, 5, 100])]

    study = Scenario(
        truth,
        design,
        target,
        {"lognormal": model},
        lambda times: (total(times),),
        lambda generator, count: (generator.gamma(shape, getattr(truth, target), count),),
        exact,
        10 if quick else 60,
    )
    count, numba = 32_000 if quick else 2_000_000, in_numba(_loops)
    peers = [
        study.peer("NumPy", lambda total: _numpy(total, shape), count // 2, target=3, chunk=1024),
        study.peer("Numba", lambda total: numba(total, shape), count // 2, target=3),
    ]
    return Workload(name, study.ours(count), peers)
