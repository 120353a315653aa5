"""Quicker stand-ins for `posterior`, built once for one scenario of a study.

A tuned posterior answers INACCURATE wherever it cannot vouch for `tolerance()`, or for the
estimate's existence. The study then hands that data set to `posterior` itself.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.base import BayesianModel

Tuned = Callable[[Any], Posterior]
"""An equinox module that takes one data set."""

Tuner = TypeVar("Tuner", bound=Callable[..., Tuned | None])
_TUNERS: dict[type, list[Callable[..., Tuned | None]]] = {}


def tuned_for(family: type) -> Callable[[Tuner], Tuner]:
    """Register `tuner(model, truth, design, targets, loss)` for a family and its subclasses.

    The most specific family is tried first. A tuner returns None to pass on a scenario.
    """

    def register(tuner: Tuner) -> Tuner:
        _TUNERS.setdefault(family, []).append(tuner)
        return tuner

    return register


def tuned_posterior(
    model: Any, truth: Any, design: Any, targets: tuple[Target, ...], loss: Loss | None
) -> Tuned | None:
    """A quick `data -> Posterior` for this truth and design, or None. Not under a trace."""
    family = model.family if isinstance(model, BayesianModel) else type(model)
    for ancestor in family.__mro__:
        for tuner in _TUNERS.get(ancestor, ()):
            tuned = tuner(model, truth, design, targets, loss)
            if tuned is not None:
                return tuned
    return None
