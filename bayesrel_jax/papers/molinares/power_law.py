"""Chapters 3 and 4: the power law process under squared error."""

from typing import Any

import bayesrel_jax as br
from bayesrel_jax import estimators
from bayesrel_jax.papers import power_law
from bayesrel_jax.papers.cells import Printed, Sheet
from bayesrel_jax.papers.session import Session

TABLE_3_3 = Printed("θ", ("Bayes", "MLE"), """
    0.5     0.00072  0.013492
    1.7441  0.00077  0.013581
    4       0.00078  0.013712
""")  # fmt: skip

_ONE_EXPERIMENT = (
    "Tables 3.3 and 4.3 describe one experiment, yet differ from each other by a factor near 1.8. "
    "Alenezi and Tsokos's Table 2 repeats it, and agrees with the computed values. The cause is "
    "unknown: the thesis drew only 1,000 values of β, from a Burr whose parameters it omits."
)


def table_3_3(session: Session) -> Sheet:
    """Three values of θ, and 500,000 histories for each."""

    def compared(theta: float) -> dict[str, Any]:
        return {
            "Bayes": estimators.Bayes(br.PowerLaw.with_priors(beta=power_law.BURR, theta=theta)),
            "MLE": estimators.MaximumLikelihood(),
            "MLE told θ": estimators.MaximumLikelihood(theta=theta),
        }

    result = power_law.drawn_beta(session, compared, ["beta"], 500_000)
    return TABLE_3_3.against(
        lambda theta, name: power_law.drawn_mse(
            result.select(theta=float(theta))[name, "beta"], 500_000, paper_draws=1000
        ),
        cause=_ONE_EXPERIMENT,
        added=["MLE told θ"],
        notes=[power_law.UNEVEN, power_law.HEAVY_TAIL],
    )


TABLES = {"3.3": table_3_3}
