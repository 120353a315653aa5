"""The power law experiments that Molinares, and Alenezi and Tsokos, have in common.

Both take their prior for β from Crow's data, and both tell their Bayes estimator the true θ.
"""

import dataclasses
import math
from typing import Any

import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, priors
from bayesrel_jax.papers.cells import Computed
from bayesrel_jax.papers.session import Session, measured

THETAS = (0.5, 1.7441, 4.0)

# What `priors.fit` gives on the running MLEs of β from Crow's data, which takes it a second or so.
BURR = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)
BURR_INFERRED = "the Burr prior's parameters, refitted to the 39 running MLEs of β"

HEAVY_TAIL = (
    "The Burr prior has the tail index 2.75. With β drawn from it, squared errors have no finite "
    "variance, so the standard error of an MSE is only a rough guide."
)
UNEVEN = (
    "The paper tells its Bayes estimator the true θ, but not its MLE. Most of the gap between the "
    "two is the worth of knowing θ, as the added columns show."
)


def drawn_beta(session: Session, estimators: Any, targets: list[str], replicates: int) -> Any:
    """Histories of 40 failures, each with its own β from the Burr prior, for each θ.

    `estimators(theta)` gives the estimators by name.
    """

    def study(theta: float) -> br.Study:
        return br.Study(
            truth=br.PowerLaw.with_priors(beta=BURR, theta=theta),
            design=designs.FailureTruncated(n=40),
            targets=targets,
            estimators=estimators(theta),
        )

    return session.run(br.Study.grid(study, theta=THETAS), replicates)


def drawn_mse(row: Any, paper_replicates: int, paper_draws: int) -> Computed:
    """The MSE of β, for a paper that spread its replicates over only `paper_draws` values of β.

    An MSE grows about as β², so those draws add the error of a mean of β². Its variance is
    infinite: the spread used is that of as many evenly spaced quantiles, a typical set of draws.
    """
    mse = measured(row, "mse", paper_replicates)
    survival = (np.arange(paper_draws) + 0.5) / paper_draws
    beta = BURR.location + BURR.scale * (survival ** (-1 / BURR.kappa) - 1) ** (1 / BURR.alpha)
    between = mse.value * np.std(beta**2) / np.mean(beta**2) / math.sqrt(paper_draws)
    error = math.hypot(mse.paper_error, between)
    return dataclasses.replace(mse, paper_error=error, heavy_tail=True).inferring(BURR_INFERRED)
