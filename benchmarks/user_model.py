"""A user's own model, with no sufficient statistics: 30 log-logistic lifetimes, scale unknown."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import bayesrel_jax as br
from bayesrel_jax import designs, priors
from benchmarks._studies import Scenario, legendre, posterior_mean
from benchmarks.harness import Workload

N, SHAPE, SCALE, MU, SIGMA = 30, 3.0, 100.0, 4.5, 0.5
# About the fewest nodes, and the span in deviations of ln scale, that hold 1e-6.
NODES, WEIGHTS = legendre(20)
SPAN = 5.8
# Likewise for one even grid in ln scale that all data sets share.
GRID = np.log(SCALE) + np.linspace(-0.9, 0.9, 19)


class LogLogistic(br.Distribution):
    """R(t) = 1 / [1 + (t / scale)^shape]."""

    shape: Array = br.parameter(0.0)
    scale: Array = br.parameter(0.0)

    def log_survival(self, t: ArrayLike) -> Array:
        return -jnp.logaddexp(0.0, self.shape * (jnp.log(t) - jnp.log(self.scale)))

    def log_density(self, t: ArrayLike) -> Array:
        z = self.shape * (jnp.log(t) - jnp.log(self.scale))
        return jnp.log(self.shape / t) + z + 2 * self.log_survival(t)

    def quantile(self, p: ArrayLike) -> Array:
        return self.scale * (p / (1 - p)) ** (1 / self.shape)


def _log_density(u: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Of u = ln scale, for log times with the units along the first axis."""
    terms = SHAPE * logs - SHAPE * u
    np.log1p(np.exp(terms, out=terms), out=terms)
    return -2 * terms.sum(axis=0) - N * SHAPE * u - ((u - MU) / SIGMA) ** 2 / 2


def by_rule_for_each(times: np.ndarray) -> np.ndarray:
    """Posterior means, by a Gauss rule around each data set's own peak."""
    logs = np.log(times.T, order="C")
    centre = logs.mean(axis=0)
    for _ in range(2):
        p = 1 / (1 + np.exp(SHAPE * (centre - logs)))
        information = 2 * SHAPE**2 * (p * (1 - p)).sum(axis=0) + SIGMA**-2
        centre += (SHAPE * (2 * p.sum(axis=0) - N) - (centre - MU) / SIGMA**2) / information
    u = centre + np.outer(SPAN * (2 * NODES - 1), information**-0.5)
    log = _log_density(u, logs[:, None])
    weights = np.exp(log - log.max(axis=0))
    return (WEIGHTS @ (weights * np.exp(u))) / (WEIGHTS @ weights)


def on_fixed_grid(times: np.ndarray) -> np.ndarray:
    """With y = (scale / SCALE)^shape, the likelihood is y^N over the square of a product."""
    y = (np.exp(GRID[:, None]) / SCALE) ** SHAPE
    product, term = np.ones((2, len(GRID), len(times)))
    for power in np.exp(SHAPE * np.log(times.T / SCALE, order="C")):
        product *= np.add(power, y, out=term)
    weights = np.exp(-(((GRID - MU) / SIGMA) ** 2) / 2) * y[:, 0] ** N
    first, mass = np.stack([weights * np.exp(GRID), weights]) @ (1 / (product * product))
    return first / mass


def _exact(times: np.ndarray) -> list[float]:
    def log_density(scale: float) -> float:
        return _log_density(np.log(scale), np.log(times)) - np.log(scale)

    return [posterior_mean(log_density, [10, 70, 100, 140, 1000])]


def scenario(checked: int) -> Scenario:
    """The study, with its errors measured on so many data sets."""
    return Scenario(
        LogLogistic(SHAPE, SCALE),
        designs.Complete(N),
        "scale",
        {"lognormal": LogLogistic.with_priors(shape=SHAPE, scale=priors.LogNormal(MU, SIGMA))},
        lambda times: (times,),
        lambda generator, count: (SCALE * np.exp(generator.logistic(0, 1 / SHAPE, (count, N))),),
        _exact,
        checked,
    )


def workloads(quick: bool) -> Iterator[Workload]:
    study = scenario(10 if quick else 40)
    count = 3_200 if quick else 64_000
    peers = [
        study.peer("NumPy, one fixed grid", on_fixed_grid, count, target=2, chunk=2000),
        study.peer("NumPy, a rule a data set", by_rule_for_each, count, target=2, chunk=128),
    ]
    yield Workload("a user's own model", study.ours(count), peers)
