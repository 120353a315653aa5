"""A Weibull life test: 20 units, stopped at the tenth failure; the posterior mean of θ."""

from collections.abc import Iterator

import bayesrel_jax as br
from bayesrel_jax import designs
from benchmarks import _scale
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    yield _scale.workload(
        "Weibull study",
        br.WeibullTheta.with_priors(shape=2.0, theta=_scale.PRIOR),
        br.WeibullTheta(shape=2.0, theta=1.1),
        designs.TypeII(n=20, r=10),
        10.0,
        lambda times: (times**2).sum(axis=1),
        quick,
    )
