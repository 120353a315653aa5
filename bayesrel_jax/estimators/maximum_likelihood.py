"""The maximum likelihood estimator, with its confidence intervals."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.inference.growth.bounds import exact_beta
from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit, mle
from bayesrel_jax.inference.likelihood.general import general_mle
from bayesrel_jax.inference.likelihood.wald import delta_method, natural_scale, wald
from bayesrel_jax.inference.posterior import Interval
from bayesrel_jax.inference.targets import Target, evaluate
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.models.censoring import reads_counts
from bayesrel_jax.models.distribution import Distribution
from bayesrel_jax.models.power_law import PowerLaw
from bayesrel_jax.numerics.checks import as_real, parameter_fields
from bayesrel_jax.numerics.overrides import is_built_in
from bayesrel_jax.numerics.status import Estimate, Status, unless

# From the truth, Newton's method takes about six steps. A whole chunk waits for its slowest.
_STEPS_FROM_TRUTH = 12


class MaximumLikelihood(Estimator):
    """Each target at the maximum likelihood fit.

    Its intervals are Wald's, by the delta method: on the log scale for what must be positive, and
    on the scale of ln(-ln R) for a reliability. For the β of one power law system with θ unknown,
    the interval is the exact one.

    Args:
        family: The model's class. By default it is that of the study's truth.
        **known: Parameters to hold fixed, as in `mle`. Nothing else is taken from the truth, so a
            location stays at 0 unless it is given here.
    """

    family: type[Model] | None = eqx.field(static=True)
    known: dict[str, Any]

    def __init__(self, family: type[Model] | None = None, **known: Any) -> None:
        if family is not None:
            if not (isinstance(family, type) and issubclass(family, Model)):
                raise TypeError(
                    f"MaximumLikelihood takes a class such as br.Weibull, got {family!r:.80}"
                )
            given = {name: x for name, x in known.items() if name not in family._mle_options}
            family._known(given)
            known |= {name: as_real(value) for name, value in given.items()}
        self.family, self.known = family, known

    def _bound(self, truth: Any) -> "MaximumLikelihood":
        if self.family is not None:
            return self
        if not isinstance(truth, Model | BayesianModel):
            raise TypeError(
                "MaximumLikelihood cannot take its family from this truth; "
                "name one, as in MaximumLikelihood(br.Weibull)"
            )
        family = truth.family if isinstance(truth, BayesianModel) else type(truth)
        return MaximumLikelihood(family, **self.known)

    def _reads_counts(self) -> bool:
        plain = type(self) is MaximumLikelihood and self.family is not None
        return plain and reads_counts(self.family)  # type: ignore[arg-type]

    def _tuned(self, truth: Any, design: Any, targets: tuple[Target, ...]) -> Estimator | None:
        # The package's own families have good starts already. With three unknowns or more there
        # are often several peaks, and to start at the truth would flatter the estimator.
        family = type(truth)
        nearest = next((base for base in family.__mro__ if is_built_in(base)), None)
        plain = type(self) is MaximumLikelihood and "start" not in self.known
        if not (plain and family is self.family and nearest is Distribution):
            return None
        fields, known = parameter_fields(family), family._known(self.known)
        start = {name: getattr(truth, name) for name in fields if name not in known}
        if not 0 < len(start) <= 2 or any(fields[name].metadata["ndim"] for name in start):
            return None
        return _FromTruth(family, **{"start": start, **self.known})

    def fit(self, data: Any) -> tuple[MaximumLikelihoodFit, Any]:
        if self.family is None:
            raise TypeError("outside a study, name the family, as in MaximumLikelihood(br.Weibull)")
        return mle(self.family, data, **self.known), data

    def estimate(self, fit: tuple[MaximumLikelihoodFit, Any], target: Target) -> Estimate:
        return Estimate.of(evaluate(target, fit[0].model).value, status=fit[0].status)

    def interval(
        self, fit: tuple[MaximumLikelihoodFit, Any], target: Target, level: float
    ) -> Interval:
        fitted, data = fit
        if self.family is PowerLaw and not self.known and isinstance(target, str):
            statistics = PowerLaw._summarise(data, {})
            if target == "beta" and statistics.single:
                free = jnp.asarray(statistics.failures - float(statistics.failure_truncated), float)
                ends = exact_beta(free, statistics.log_ratio_sum, (1 - level) / 2)
                return Interval(*(jnp.where(fitted.ok, end, jnp.nan) for end in ends))
        value = jnp.where(fitted.ok, evaluate(target, fitted.model).value, jnp.nan)
        if not fitted.standard_errors:
            return Interval(value, value)
        scale = natural_scale(target, fitted.model)
        ((centre, error),) = delta_method(fitted, [(target, scale)])
        bounds = wald(scale, centre, error, level)
        # At the very edge of its range, such as R(0) = 1, a target does not depend on the fit.
        ends = bounds.lower, bounds.upper
        return Interval(*(jnp.where(jnp.isinf(centre), value, end) for end in ends))


class _FromTruth(MaximumLikelihood):
    """A short search from the truth. Data with no clear peak near it are left to the full one."""

    def fit(self, data: Any) -> tuple[MaximumLikelihoodFit, Any]:
        assert self.family is not None
        known = self.family._known({n: x for n, x in self.known.items() if n != "start"})
        self.family._check_data(data, known)
        start = self.known["start"]
        fit = general_mle(self.family, data, known, start, max_steps=_STEPS_FROM_TRUTH)
        assert fit is not None
        return eqx.tree_at(lambda f: f.status, fit, unless(fit.ok, Status.INACCURATE)), data
