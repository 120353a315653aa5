"""Bayes against maximum likelihood for the power law's β, with and without knowing θ.

Run it with `bayesrel study power_law_study.py`.
"""

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, priors

THETA = 1.7441
burr = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)


def scenario(n: int) -> br.Study:
    return br.Study(
        truth=br.PowerLaw(beta=0.7054, theta=THETA),
        design=designs.FailureTruncated(n=n),
        targets=["beta"],
        estimators={
            "mle": estimators.MaximumLikelihood(),
            "mle, theta known": estimators.MaximumLikelihood(theta=THETA),
            "bayes, theta known": estimators.Bayes(br.PowerLaw.with_priors(beta=burr, theta=THETA)),
        },
    )


study = br.Study.grid(scenario, n=[20, 40, 80])
replicates = 100_000
