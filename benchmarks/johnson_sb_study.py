"""Johnson S_B survival: 50 lifetimes; the posterior mean of the scale under a Nakagami prior."""

import math
from collections.abc import Iterator

import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, priors
from benchmarks._studies import Scenario, in_numba, legendre, posterior_mean
from benchmarks.harness import Workload

N, GAMMA, DELTA, SCALE = 50, 0.0, 0.76, 85.6
M, OMEGA = 3738.4, 7327.85
# The peers integrate over the prior's bulk above the longest life. The likelihood is not smooth
# there, so their rule is in the cube root of the gap. It has just enough nodes for 1e-6.
LOW, HIGH = 81.4, 89.8
NODES, WEIGHTS = legendre(26)
prange = range


def _log_density(scale: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For `times` with the units along the first axis."""
    y = np.log(scale - times)
    total = y.sum(axis=0)
    y -= np.log(times) + GAMMA / DELTA
    squares = np.einsum("i...,i...->...", y, y)
    return (N + 2 * M - 1) * np.log(scale) - M / OMEGA * scale**2 - total - DELTA**2 / 2 * squares


def in_numpy(times: np.ndarray) -> np.ndarray:
    """Posterior means. No fixed grid would serve, since each support starts at its own place."""
    longest = times.max(axis=1)
    low, high = np.cbrt(np.maximum(LOW - longest, 0)), np.cbrt(HIGH - longest)
    root = low + np.outer(NODES, high - low)
    scale = longest + root * root * root
    log = _log_density(scale, np.ascontiguousarray(times.T)[:, None])
    weights = np.exp(log - log.max(axis=0)) * root * root
    return (WEIGHTS @ (weights * scale)) / (WEIGHTS @ weights)


def _loops(times: np.ndarray) -> np.ndarray:
    means = np.empty(len(times))
    level = (N + 2 * M - 1) * math.log(SCALE) - M - N * math.log(SCALE / 2)  # keeps exp in range
    for i in prange(len(times)):
        longest, logs = times[i].max(), np.log(times[i]) + GAMMA / DELTA
        low, high = max(LOW - longest, 0.0) ** (1 / 3), (HIGH - longest) ** (1 / 3)
        mass, first = 0.0, 0.0
        for j in range(NODES.size):
            root = low + (high - low) * NODES[j]
            scale = longest + root**3
            log = (N + 2 * M - 1) * math.log(scale) - M / OMEGA * scale**2 - level
            for k in range(N):
                y = math.log(scale - times[i, k])
                log -= y + DELTA**2 / 2 * (y - logs[k]) ** 2
            weight = WEIGHTS[j] * root * root * math.exp(log)
            mass, first = mass + weight, first + weight * scale
        means[i] = first / mass
    return means


def _draw(generator: np.random.Generator, count: int) -> tuple[np.ndarray]:
    return (SCALE / (1 + np.exp((GAMMA - generator.standard_normal((count, N))) / DELTA)),)


def _exact(times: np.ndarray) -> list[float]:
    cuts = np.append(times.max() + np.array([0, 0.01, 0.1, 1]), 95)
    return [posterior_mean(lambda scale: _log_density(scale, times), cuts)]


def scenario(checked: int) -> Scenario:
    """The study, with its errors measured on so many data sets."""
    known = {"gamma": GAMMA, "delta": DELTA, "location": 0.0}
    return Scenario(
        br.JohnsonSB(**known, scale=SCALE),
        designs.Complete(N),
        "scale",
        {"Nakagami": br.JohnsonSB.with_priors(**known, scale=priors.Nakagami(M, OMEGA))},
        lambda times: (times,),
        _draw,
        _exact,
        checked,
    )


def workloads(quick: bool) -> Iterator[Workload]:
    study = scenario(10 if quick else 40)
    count = 3_200 if quick else 32_000
    peers = [
        study.peer("NumPy", in_numpy, count, target=3, chunk=64),
        study.peer("Numba", in_numba(_loops), count, target=3),
    ]
    yield Workload("Johnson S_B study", study.ours(count), peers)
