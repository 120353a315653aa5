"""A posterior whose second parameter integrates out exactly, as a Jeffreys scale does."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.inference.coordinates import Chart
from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.quadrature import QuadraturePosterior, on_chart
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.numerics.expectations import Expectation
from bayesrel_jax.numerics.status import Estimate
from bayesrel_jax.numerics.transforms import remembering_last


class MarginalisedPosterior(Posterior):
    """The posterior of `name` alone, and a joint grid that is placed only for other targets."""

    name: str = eqx.field(static=True)
    marginal: QuadraturePosterior
    joint: Chart
    status: Int[Array, ""]

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self.marginal.log_evidence

    def _serving(self, target: Target) -> QuadraturePosterior:
        self.marginal._refuse_batch()
        return self.marginal if isinstance(target, str) and target == self.name else _joint(self)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        return self._serving(target)._expect(target, expectation)

    def density(self, target: Target, x: ArrayLike) -> Float[Array, "..."]:
        """The posterior density of a scalar target at `x`, to the accuracy that a plot needs."""
        return self._serving(target).density(target, x)


@remembering_last
def _joint(post: MarginalisedPosterior) -> QuadraturePosterior:
    return on_chart(post.joint, post.marginal.model, None, earlier=post.status)


def marginalised(
    name: str, marginal: Chart, joint: Chart, model: BayesianModel, data: Any, earlier: ArrayLike
) -> MarginalisedPosterior:
    """The posterior on these charts. `earlier` is a status that is known without a grid."""
    own = on_chart(marginal, model, data, earlier=earlier)
    return MarginalisedPosterior(name=name, marginal=own, joint=joint, status=own.status)
