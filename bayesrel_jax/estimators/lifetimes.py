"""Estimators that belong to particular lifetime models."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.inference import methods
from bayesrel_jax.inference.exact.conjugate import SCALES, gamma_kernel, has_gamma_kernel
from bayesrel_jax.inference.exact.wheeler import wheeler
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.targets import Target, evaluate
from bayesrel_jax.losses import Loss, SquaredError
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.johnson_sb import JohnsonSB
from bayesrel_jax.numerics.checks import Checked, Condition, Real, all_hold, parameter
from bayesrel_jax.numerics.gamma_ratios import log_gamma_ratio
from bayesrel_jax.numerics.status import Estimate, Reported, Status, first_failure, unless


class PointFit(Reported):
    """A fitted model, whose estimated parameters are NaN unless it is `ok`."""

    model: Any
    status: Int[Array, ""]


class _PlugsIn(Estimator):
    """An estimator that takes each target at its fitted model."""

    def estimate(self, fit: PointFit, target: Target) -> Estimate:
        return Estimate.of(evaluate(target, fit.model).value, status=fit.status)


class Wheeler(_PlugsIn, Checked):
    """Wheeler's quantile estimator of all four parameters of `JohnsonSB`, for a complete sample.

    A small sample often has quantiles that no S_B distribution could: the status is then UNDEFINED.

    Args:
        probability: That of the outermost quantile. A smaller sample uses its extremes.
    """

    probability: Real = parameter(0.5, 1.0, default=0.99)

    def fit(self, data: Lifetimes) -> PointFit:
        JohnsonSB._check_data(data, {})
        return PointFit(*wheeler(data, self.probability))


class UnbiasedScale(_PlugsIn):
    """The minimum variance unbiased estimator of a scale, with the other parameters known.

    With S = Σ (t - location)^shape over all units and r failures, it is S / r for the θ of
    `WeibullTheta` and the scale of `Exponential`, and S^(1/shape) Γ(r) / Γ(r + 1/shape) for the
    scale of `Weibull`. These are unbiased when r is fixed by the design, and not under type I or
    random censoring. For `Gamma` it is the mean over the shape, and needs a complete sample.

    Args:
        family: One of those four classes.
        **known: The shape, and the location if it is not 0.
    """

    family: Any = eqx.field(static=True)
    known: dict[str, Array]

    def __init__(self, family: Any, **known: Any) -> None:
        self.family = family
        self.known = family._known(known) if family in list(SCALES) else {}
        _check_family("UnbiasedScale", family, self.known)

    def fit(self, data: Lifetimes) -> PointFit:
        self.family._check_data(data, self.known)
        return _unbiased(self.family, data, self.family._summarise(data, self.known), self.known)


def _check_family(owner: str, family: Any, known: dict[str, Array]) -> None:
    if family not in list(SCALES) or not has_gamma_kernel(family, known):
        raise ValueError(
            f"{owner} needs Weibull, WeibullTheta, Exponential or Gamma, with every parameter "
            "known but the scale or theta"
        )


@eqx.filter_jit
def _unbiased(family: Any, data: Lifetimes, summary: Any, known: dict[str, Array]) -> PointFit:
    kernel = gamma_kernel(family, summary, known)
    status = first_failure(
        unless(data.valid, Status.INVALID_DATA),
        unless(all_hold(family._domain_conditions(known)), Status.INVALID_PARAMETER),
        unless(getattr(summary, "possible", True), Status.IMPOSSIBLE_DATA),
        unless(kernel.exact & (kernel.shape > 0) & (kernel.log_total > -jnp.inf), Status.UNDEFINED),
    )
    scale = kernel.scale_at(log_gamma_ratio(kernel.shape, kernel.power) / kernel.power)
    return PointFit(
        family(**known, **{SCALES[family]: jnp.where(status == 0, scale, jnp.nan)}), status
    )


class _Pooled(NamedTuple):
    posterior: Posterior
    status: Int[Array, ""]


class CamaraTsokos(Estimator, Checked):
    """Camara and Tsokos's estimator, with fresh earlier samples in every replicate.

    It deals the rows of a data set into `samples` equal runs. The unbiased estimates from all of
    them are the nodes, and the last run gives the likelihood. So use `Complete(samples * n)`, and
    bear in mind that other estimators in the study see all of those units as one sample. For nodes
    that stay fixed, use `Bayes(model, loss, method=br.CamaraTsokos(estimates))`.

    Args:
        model: One that `UnbiasedScale` serves, with a prior on its scale or θ.
        loss: Squared error by default.
        samples: The number of samples.
    """

    model: BayesianModel
    loss: Loss = eqx.field(default_factory=SquaredError)
    samples: int = eqx.field(static=True, kw_only=True, converter=operator.index)

    def _conditions(self) -> Iterator[Condition]:
        yield Condition("samples", self.samples, self.samples >= 1, "at least one is needed")

    def __check_init__(self) -> None:
        if not (isinstance(self.model, BayesianModel) and isinstance(self.loss, Loss)):
            raise TypeError("CamaraTsokos takes a model from `with_priors`, and then a loss")
        _check_family("CamaraTsokos", self.model.family, self.model.known)

    def fit(self, data: Lifetimes) -> _Pooled:
        family, known = self.model.family, self.model.known
        family._check_data(data, known)
        if data.times.size % self.samples:
            raise ValueError(
                f"CamaraTsokos: {data.times.size} rows do not make {self.samples} equal samples"
            )
        runs = jax.tree.map(lambda x: x.reshape(self.samples, -1, *x.shape[1:]), data)
        fits = jax.vmap(lambda run: _unbiased(family, run, family._summarise(run, known), known))(
            runs
        )
        nodes = jnp.where(fits.ok, getattr(fits.model, SCALES[family]), 1.0)
        last = jax.tree.map(lambda x: x[-1], runs)
        status = fits.status[jnp.argmax(~fits.ok)]
        return _Pooled(posterior(self.model, last, method=methods.CamaraTsokos(nodes)), status)

    def estimate(self, fit: _Pooled, target: Target) -> Estimate:
        found = fit.posterior.estimate(target, self.loss)
        return Estimate.of(found.value, found.error, first_failure(fit.status, found.status))
