"""Does a study's time grow linearly with its replicates, and its memory not at all?

Peak memory belongs to a process and never falls, so the short run comes first. The time is
linear if the two rows show the same time a unit. The file fails unless the long run peaks within
10% of the short one, and below 1 GB.
"""

import sys
from collections.abc import Iterator

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, priors
from benchmarks.harness import Contender, Workload, peak_megabytes

N, BETA, THETA = 40, 0.7054, 1.7441
EXACT_MSE = BETA**2 * (N**2 / ((N - 2) * (N - 3)) - 2 * N / (N - 2) + 1)


def workloads(quick: bool) -> Iterator[Workload]:
    burr = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)
    study = br.Study(
        truth=br.PowerLaw(beta=BETA, theta=THETA),
        design=designs.FailureTruncated(n=N),
        targets=["beta"],
        estimators={
            "mle": estimators.MaximumLikelihood(),
            "bayes": estimators.Bayes(br.PowerLaw.with_priors(beta=burr, theta=THETA)),
        },
    )
    peaks = []
    for count in (10**4, 10**5) if quick else (10**7, 10**8):
        yield Workload(
            f"power law study, {count:,} replicates",
            ours=Contender(
                "bayesrel",
                lambda count=count: br.run(study, count, progress=False),
                count,
                lambda result: abs(result["mle", "beta"].mse / EXACT_MSE - 1),
            ),
            peers=[],
            tolerance=10 / count**0.5,  # five standard errors of the MLE's simulated MSE
        )
        peaks.append(peak_megabytes())
    short, long = peaks
    if short and long:
        print(f"peak memory: {short:.0f} MB, then {long:.0f} MB", file=sys.stderr)
        if not quick and not long < min(1.1 * short, 1000):
            raise SystemExit(
                "the long run's peak memory is over 1 GB, or 10% above the short one's"
            )
