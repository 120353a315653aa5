"""What estimators share that fit one model, and take every target at it."""

from typing import Any

from jaxtyping import Array, Int

from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.inference.targets import Target, evaluate
from bayesrel_jax.numerics.status import Estimate, Reported


class PointFit(Reported):
    """A fitted model, whose estimated parameters are NaN unless it is `ok`."""

    model: Any
    status: Int[Array, ""]


class PlugsIn(Estimator):
    """An estimator that takes each target at its fitted model."""

    def estimate(self, fit: PointFit, target: Target) -> Estimate:
        return Estimate.of(evaluate(target, fit.model).value, status=fit.status)
