"""The power law experiments that Molinares, and Alenezi and Tsokos, have in common.

Both take their priors for β from Crow's data, and both tell their Bayes estimators the true θ.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.designs.padded import FirstFailures
from bayesrel_jax.papers import crow, figures
from bayesrel_jax.papers.cells import Computed
from bayesrel_jax.papers.session import Session, measured, of_means, shared
from bayesrel_jax.report.document import Figure

BETA, THETA = 0.7054, 1.7441
THETAS = (0.5, THETA, 4.0)

# What `priors.fit` gives on the running MLEs of β from Crow's data, which takes it a second or so.
BURR = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)

# The like-for-like estimators, which neither paper has.
TOLD, NOT_TOLD = "MLE told θ", "Bayes not told θ"
KERNELS = ("Gaussian kernel", "Epanechnikov kernel")

_PARAMETERS = ("beta", "theta")
# At one β, the deviation of a squared error over its mean: √2 for normal errors, more for skew.
_SQUARED_ERROR_SPREAD = 2.0
_FEW = 1000  # replicates that take about as long with a kernel prior as its tables take to compile

BURR_INFERRED = "the Burr prior's parameters, refitted to the 39 running MLEs of β"
_BANDWIDTHS_INFERRED = "the kernels' bandwidths, by the stated AMISE rule"
_INFERRED = {
    "Bayes": (BURR_INFERRED,),
    NOT_TOLD: (BURR_INFERRED,),
    "inverse gamma": ("the inverse gamma prior's parameters, fitted to the 39 running MLEs of β",),
    **dict.fromkeys(KERNELS, (BURR_INFERRED, _BANDWIDTHS_INFERRED)),
}

HEAVY_TAIL = (
    "The Burr prior has the tail index 2.75. With β drawn from it, squared errors have no finite "
    "variance, so the standard error of an MSE is only a rough guide."
)
UNEVEN = (
    '"Bayes" has the Burr prior. The paper tells its Bayes estimators the true θ, but not its MLE. '
    "The gap is far smaller like for like, as in any column without printed values."
)
CIRCULAR = (
    '"Bayes" has the Burr prior. An adjusted θ is T / n^(1/β) at a Bayes β, and the paper tells '
    f'its Bayes β the true θ. In "{NOT_TOLD}", θ has a Jeffreys prior instead.'
)


@functools.cache
def _prior(name: str) -> priors.Prior:
    if name in ("Bayes", NOT_TOLD):
        return BURR
    if name == "Jeffreys":
        return priors.Jeffreys()
    earlier = br.running_mles(br.Events(crow.TIMES))
    if name == "inverse gamma":
        return priors.fit(priors.InverseGamma, earlier).prior
    return priors.KernelDensity(earlier, bandwidth=BURR, kernel=name.split()[0].lower())


def _estimator(name: str, loss: losses.Loss, theta: float) -> estimators.Estimator:
    """The MLE, or a Bayes β with its adjusted θ. "Bayes" has the Burr prior."""
    if name == "MLE":
        return estimators.MaximumLikelihood()
    if name == TOLD:
        return estimators.MaximumLikelihood(theta=theta)
    known = priors.Jeffreys() if name == NOT_TOLD else theta
    return estimators.AdjustedTheta(br.PowerLaw.with_priors(beta=_prior(name), theta=known), loss)


def both(model: br.PowerLaw) -> Any:
    """β and θ as one target, for which an estimator works out its β only once."""
    return jnp.stack([model.beta, model.theta])


@dataclasses.dataclass(frozen=True, eq=False)
class Experiments:
    """One paper's simulations. A table runs only the groups of estimators that it shows.

    Attributes:
        groups: The names of the estimators that run together.
        sizes: The numbers of failures at which β is fixed.
        fixed_replicates: How many histories to simulate at each of those.
        drawn_replicates: The same for each of `THETAS`, with 40 failures and β drawn.
        drawn_target: What those estimate: "beta", or `both`.
        drawn_values: Over how many values of β the paper spread those histories.
    """

    loss: losses.Loss
    groups: Sequence[tuple[str, ...]]
    sizes: Sequence[int]
    fixed_replicates: int
    drawn_replicates: int
    drawn_target: Any
    drawn_values: int

    def _group(self, name: str) -> tuple[str, ...]:
        return next(group for group in self.groups if name in group)

    def fixed(self, session: Session, name: str, n: int, theta: float = THETA) -> Any:
        """The scenario with β = 0.7054, from the study that holds the estimator `name`."""
        sizes = tuple(self.sizes) if theta == THETA else (n,)
        return _fixed(session, self, self._group(name), sizes, theta).select(n=n)

    def drawn(self, session: Session, name: str, theta: float) -> Any:
        """The same, where each history draws its β from the Burr prior."""
        return _drawn(session, self, self._group(name)).select(theta=theta)

    def drawn_mse(self, session: Session, name: str, theta: float, replicates: int) -> Computed:
        """The MSE of a drawn β, which the paper found from so many `replicates`.

        An MSE grows about as β², so the paper's few draws add the error of a mean of β². Its
        variance is infinite: the spread used is that of evenly spaced quantiles, a typical set.
        """
        mse = summary(self.drawn(session, name, theta), f"MSE, {name}", "beta", replicates)
        survival = (np.arange(self.drawn_values) + 0.5) / self.drawn_values
        beta = BURR.location + BURR.scale * (survival ** (-1 / BURR.kappa) - 1) ** (1 / BURR.alpha)
        between = np.std(beta**2) / np.mean(beta**2) / math.sqrt(beta.size)
        error = mse.value * math.hypot(_SQUARED_ERROR_SPREAD / math.sqrt(replicates), between)
        return dataclasses.replace(mse, paper_error=error, heavy_tail=True).inferring(BURR_INFERRED)

    def drawn_theta(self, session: Session, column: str, theta: float) -> Computed:
        """The mean or the MSE of θ, where β is drawn.

        The paper's few draws add the spread of that measure over β, found in bins of like β.
        """
        scenario = self.drawn(session, estimator_of(column), theta)
        found = summary(scenario, column, "theta", self.drawn_replicates)
        kept = scenario.estimates(estimator_of(column), "estimate")
        values = kept.value[np.argsort(kept.truth[:, 0]), 1]
        values = values if column == estimator_of(column) else (values - theta) ** 2
        means = [np.nanmean(part) for part in np.array_split(values, math.isqrt(values.size))]
        error = math.hypot(found.paper_error, np.std(means) / math.sqrt(self.drawn_values))
        return dataclasses.replace(found, paper_error=error)


@shared
def _drawn(session: Session, paper: Experiments, names: tuple[str, ...]) -> Any:
    def study(theta: float) -> br.Study:
        return br.Study(
            truth=br.PowerLaw.with_priors(beta=BURR, theta=theta),
            design=designs.FailureTruncated(n=40),
            targets={"estimate": paper.drawn_target},
            estimators={name: _estimator(name, paper.loss, theta) for name in names},
        )

    keep = paper.drawn_target is both  # for `drawn_theta`
    return session.run(br.Study.grid(study, theta=THETAS), paper.drawn_replicates, keep=keep)


@shared
def _fixed(
    session: Session,
    paper: Experiments,
    names: tuple[str, ...],
    sizes: tuple[int, ...],
    theta: float,
) -> Any:
    # A padded design compiles once for all sizes. The plain one compiles for each, but lets a study
    # tabulate its posteriors, and that repays itself where a kernel prior has many to find.
    tabulated = names == KERNELS and (session.replicates or paper.fixed_replicates) > _FEW

    def study(n: int) -> br.Study:
        return br.Study(
            truth=br.PowerLaw(beta=BETA, theta=theta),
            design=designs.FailureTruncated(n) if tabulated else FirstFailures(n, capacity=200),
            targets={"estimate": both},
            estimators={name: _estimator(name, paper.loss, theta) for name in names},
            scenario={"theta": theta},
        )

    return session.run(br.Study.grid(study, n=sizes), paper.fixed_replicates, keep=True)


def estimator_of(column: str) -> str:
    """The estimator whose mean a column holds, or whose MSE if it is named as in "MSE, Bayes"."""
    return column.removeprefix("MSE, ")


def summary(scenario: Any, column: str, parameter: str, paper_replicates: int) -> Computed:
    """A column's value for "beta" or "theta", marked with what was inferred of its prior."""
    name = estimator_of(column)
    row = scenario[name, "estimate"]
    element = _PARAMETERS.index(parameter) if np.ndim(row.mean) else ()
    found = measured(row, "mean" if name == column else "mse", paper_replicates, element)
    return found.inferring(*_INFERRED.get(name, ()))


def coefficient(beta: float, theta: float) -> float:
    """The c of the intensity c t^(β - 1)."""
    return float(br.PowerLaw(beta, theta).intensity(1.0))


# For each intensity that the papers compare, the estimators of its β and of its θ.
INTENSITIES = {
    "MLE": ("MLE", "MLE"),
    "Bayes β, MLE θ": ("Bayes", "MLE"),
    "Bayes β, adjusted θ": ("Bayes", "Bayes"),
    NOT_TOLD: (NOT_TOLD, NOT_TOLD),
}
_HORIZON = 30_000.0
_HORIZON_INFERRED = (
    "that the integrals end at t = 30,000, like Alenezi and Tsokos's Figure 6; to infinity, as "
    "they are stated, they diverge"
)


@dataclasses.dataclass(frozen=True)
class Intensities:
    """Intensities at the mean estimates for n = 40, as both papers compare them."""

    session: Session
    paper: Experiments
    paper_replicates: int

    def _draws(self, name: str) -> list[np.ndarray]:
        """Every replicate's β and θ. Studies with the same scenario see the same histories."""
        kept = (
            self.paper.fixed(self.session, estimator, 40).estimates(estimator, "estimate")
            for estimator in INTENSITIES[name]
        )
        return [estimates.value[:, i] for i, estimates in enumerate(kept)]

    def part(self, name: str, part: str) -> Computed:
        """The "coefficient" or the "exponent" of an intensity, or of the "true" one."""
        function = coefficient if part == "coefficient" else lambda beta, _: beta - 1
        if name == "true":
            return Computed(function(BETA, THETA))
        found = of_means(function, self._draws(name), self.paper_replicates)
        return found if name == "MLE" else found.inferring(BURR_INFERRED)

    def efficiency(self, name: str, other: str) -> Computed:
        """The integrated squared error of one intensity over that of another."""
        return of_means(
            lambda *means: _squared_distance(*means[:2]) / _squared_distance(*means[2:]),
            [*self._draws(name), *self._draws(other)],
            self.paper_replicates,
        ).inferring(BURR_INFERRED, _HORIZON_INFERRED)

    def figure(self, number: str) -> Figure:
        """All of them, and the truth."""

        def intensities(t: np.ndarray) -> dict[str, Any]:
            means = {name: map(np.nanmean, self._draws(name)) for name in INTENSITIES}
            both = {"truth": (BETA, THETA), **means}
            return {name: br.PowerLaw(*pair).intensity(t) for name, pair in both.items()}

        caption = f"Figure {number}: the intensity at the mean estimates, for n = 40."
        return figures.curves(
            caption, ("t", "Intensity"), np.linspace(200, _HORIZON, 150), intensities
        )


def _squared_distance(beta: float, theta: float) -> float:
    """∫ (intensity - true intensity)² dt up to the horizon, term by term."""
    terms = [(coefficient(beta, theta), beta), (-coefficient(BETA, THETA), BETA)]
    if 2 * beta <= 1:
        return math.inf
    return sum(a * b * _HORIZON ** (p + q - 1) / (p + q - 1) for a, p in terms for b, q in terms)


def crow_estimates(loss: losses.Loss) -> tuple[dict[str, Computed], list[Figure]]:
    """What both papers estimate from Crow's data, by name, and their figures of it."""
    events = br.Events(crow.TIMES)
    classical = br.growth(events)
    theta = float(classical.fit.model.theta)
    model = br.PowerLaw.with_priors(beta=BURR, theta=theta)
    post = br.posterior(model, events)
    beta = float(post.estimate("beta", loss).value)
    adjusted = br.mle(br.PowerLaw, events, beta=beta).model
    ratio = math.gamma(BURR.kappa - 1 / BURR.alpha) / math.gamma(BURR.kappa)
    bayes: dict[str, Any] = {
        "prior mean of β": BURR.location + BURR.scale * ratio * math.gamma(1 + 1 / BURR.alpha),
        "Bayes β": beta,
        "adjusted θ": adjusted.theta,
        "intensity's coefficient": adjusted.intensity(1.0),
        "intensity's exponent": beta - 1,
    }
    exact: dict[str, Any] = {
        "MLE of β": classical.beta.estimate,
        "MLE of β, 39 failures": br.running_mles(events)[-2],
        "MLE of θ": theta,
        "lower 95% limit of β": classical.beta.lower,
        "upper 95% limit of β": classical.beta.upper,
    }
    inferred = (BURR_INFERRED, "that the Bayes estimate of β holds θ at its MLE")
    values = {name: Computed(float(value)) for name, value in exact.items()}
    values |= {name: Computed(float(value), inferred=inferred) for name, value in bayes.items()}
    return values, [
        Figure(
            "The intensity for Crow's data, at the Bayes β and the adjusted θ.",
            lambda ax: br.plots.intensity(events, adjusted, ax=ax, label="Bayes β, adjusted θ"),
        ),
        Figure(
            "The Burr prior and the posterior of β for Crow's data, with θ at its MLE.",
            lambda ax: br.plots.prior_posterior(model, post, ax=ax),
        ),
    ]
