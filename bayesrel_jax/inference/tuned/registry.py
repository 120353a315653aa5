"""Quicker stand-ins for `posterior`, built once for one scenario of a study.

A tuned posterior answers INACCURATE wherever it cannot vouch for `tolerance()`, or for the
estimate's existence. The study then hands that data set to `posterior` itself.
"""

from collections.abc import Callable
from typing import Any

from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.registry import Registry
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.base import BayesianModel

Tuned = Callable[[Any], Posterior]
"""An equinox module that takes one data set."""

tuned_for = Registry[Tuned](
    PowerLaw=["tuned.power_law"],
    Distribution=["tuned.scale"],
    PolyWeibull=["exact.competing_risks.tuned"],
    ExtendedProcess=["exact.nonparametric.tuned"],
)
"""Registers `tuner(model, truth, design, targets, loss)`."""


def tuned_posterior(
    model: Any, truth: Any, design: Any, targets: tuple[Target, ...], loss: Loss | None
) -> Tuned | None:
    """A quick `data -> Posterior` for this truth and design, or None. Not under a trace."""
    family = model.family if isinstance(model, BayesianModel) else type(model)
    return tuned_for.solve(family, model, truth, design, targets, loss)
