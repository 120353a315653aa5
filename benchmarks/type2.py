"""A batch of type-II maximum likelihood fits, against a loop of SciPy's optimiser."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import optimize

import bayesrel_jax as br
from bayesrel_jax import priors
from benchmarks._poly_weibull import BETA, A, B, N, log_evidence, simulate
from benchmarks.harness import Contender, Workload, in_threads, relative_error

MODEL = br.PolyWeibull.with_priors(beta=BETA, theta=priors.PowerInverseGamma(A, B))
# Both sides search from the model's shapes and from these.
STARTS = np.array([[2.0, 0.5], [0.6, 1.6], [1.6, 0.6]])
CHUNK = 32  # a chunk takes as many rounds as its slowest search


@jax.jit
@jax.vmap
def _fits(times: jax.Array) -> jax.Array:
    return br.type2_mle(MODEL, br.Lifetimes(times), starts=STARTS).beta


def _scipy(times: np.ndarray, starts: np.ndarray, **options: object) -> np.ndarray:
    log_t = np.log(times)
    fits = [
        optimize.minimize(lambda x: -log_evidence(np.exp(x), log_t), start, **options)
        for start in np.log(starts)
    ]
    return np.exp(min(fits, key=lambda fit: fit.fun).x)


def workloads(quick: bool) -> Iterator[Workload]:
    count, sample = (CHUNK, 2) if quick else (32 * CHUNK, 8)
    chunks = simulate(np.random.default_rng(0), count).reshape(-1, CHUNK, N)
    tight = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-13}}
    reference = [_scipy(t, BETA[None], **tight) for t in chunks[0, :sample]]
    search = {"method": "L-BFGS-B", "bounds": [(-3, 3)] * 2, "options": {"ftol": 1e-12}}
    yield Workload(
        "Type-II maximum likelihood",
        Contender(
            "bayesrel",
            lambda: in_threads(lambda chunk: np.asarray(_fits(chunk)), chunks),
            count,
            lambda fits: relative_error(fits[0][:sample], reference),
        ),
        [
            Contender(
                "SciPy loop",
                lambda: [
                    _scipy(t, np.vstack([BETA, STARTS]), **search) for t in chunks[0, :sample]
                ],
                sample,
                lambda fits: relative_error(fits, reference),
                target=30,
            )
        ],
        tolerance=1e-5,
    )
