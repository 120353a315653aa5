"""Two-cause posteriors at n = 20: a batch of given data sets, and a whole study."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, priors
from benchmarks._poly_weibull import (
    BETA,
    THETA,
    A,
    B,
    N,
    integrated_mean_theta,
    mean_theta,
    simulate,
)
from benchmarks.harness import CORES, Contender, Workload, in_threads, relative_error

MODEL = br.PolyWeibull.with_priors(beta=BETA, theta=priors.PowerInverseGamma(A, B))
CHUNK = 1000  # the quickest for NumPy; for us, that is one call a core


@jax.jit
def _means(times: jax.Array) -> jax.Array:
    def mean(t: jax.Array) -> jax.Array:
        return br.posterior(MODEL, br.Lifetimes(t)).estimate("theta").value

    return jax.lax.map(mean, times, batch_size=250)


@functools.cache
def _nuts() -> Callable[[Any], Any]:
    """500 steps of warm-up and 1,000 draws, compiled once for all data sets."""
    import numpyro
    from numpyro import distributions, infer

    def model(t: jax.Array) -> None:
        scaled = numpyro.sample("scaled", distributions.Gamma(A).to_event(1))
        cumulative = t[:, None] ** BETA * scaled / B
        numpyro.factor("data", jnp.log(cumulative @ BETA).sum() - cumulative.sum())

    @jax.jit
    def mean(t: jax.Array) -> jax.Array:
        chain = infer.MCMC(infer.NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
        chain.run(jax.random.key(0), t)
        return jnp.mean((B / chain.get_samples()["scaled"]) ** (1 / BETA), axis=0)

    return mean


def _posteriors(quick: bool) -> Workload:
    count, checked = (CHUNK if quick else 10_000), 4
    times = simulate(np.random.default_rng(0), count)
    reference = [integrated_mean_theta(t) for t in times[:checked]]

    def on_chunks(
        name: str, function: Callable[..., Any], target: float | None, calls: int = count // CHUNK
    ) -> Contender:
        chunks = np.array_split(times, calls)
        return Contender(
            name,
            lambda: in_threads(lambda chunk: np.asarray(function(chunk)), chunks),
            count,
            lambda means: relative_error(means[0][:checked], reference),
            target,
        )

    nuts = Contender(
        "NumPyro NUTS",
        lambda: in_threads(_nuts(), times[:checked]),
        checked,
        lambda means: relative_error(means, reference),
        target=1000,
    )
    return Workload(
        "Poly-Weibull posterior",
        on_chunks("bayesrel", _means, None, CORES),
        [
            on_chunks("NumPy, in logs", functools.partial(mean_theta, in_logs=True), 3),
            on_chunks("NumPy, unguarded", functools.partial(mean_theta, in_logs=False), None),
            *([] if quick else [nuts]),
        ],
    )


def _study(quick: bool) -> Workload:
    replicates = 2 * CHUNK if quick else 200_000
    study = br.Study(
        truth=br.PolyWeibull(BETA, THETA),
        design=designs.Complete(N),
        targets=["theta"],
        estimators={"bayes": estimators.Bayes(MODEL)},
    )

    def numpy_study(in_logs: bool) -> np.ndarray:
        def sums(seed: int) -> list[np.ndarray]:
            errors = mean_theta(simulate(np.random.default_rng(seed), CHUNK), in_logs) - THETA
            squares = errors * errors
            return [errors.sum(axis=0), squares.sum(axis=0), (squares * squares).sum(axis=0)]

        return np.sum(in_threads(sums, range(replicates // CHUNK)), axis=0) / replicates

    return Workload(
        "Poly-Weibull study",
        Contender("bayesrel", lambda: br.run(study, replicates=replicates, seed=0), replicates),
        [
            Contender("NumPy, in logs", lambda: numpy_study(True), replicates, target=3),
            Contender("NumPy, unguarded", lambda: numpy_study(False), replicates),
        ],
    )


def workloads(quick: bool) -> Iterator[Workload]:
    yield _posteriors(quick)
    yield _study(quick)
