"""A gamma life test: 20 units run to failure; the posterior mean of the scale."""

from collections.abc import Iterator

import bayesrel_jax as br
from bayesrel_jax import designs
from benchmarks import _scale
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    yield _scale.workload(
        "gamma study",
        br.Gamma.with_priors(shape=2.0, scale=_scale.PRIOR),
        br.Gamma(shape=2.0, scale=1.1),
        designs.Complete(n=20),
        40.0,
        lambda times: times.sum(axis=1),
        quick,
    )
