"""`mle`, and its result."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import Array, Float, Int

from bayesrel_jax.models.base import Model
from bayesrel_jax.numerics.status import Reported


class MaximumLikelihoodFit(Reported):
    """A maximum likelihood fit. Unless it is `ok`, everything that was estimated is NaN.

    Attributes:
        model: The fitted model.
        log_likelihood: The maximum.
        standard_errors: For each estimated parameter, from the observed information.
        covariance: Of the estimated parameters, in the model's order.
    """

    model: Any
    log_likelihood: Float[Array, ""]
    standard_errors: dict[str, Array]
    covariance: Float[Array, "k k"]
    status: Int[Array, ""]


Algorithm = TypeVar("Algorithm", bound=Callable[..., MaximumLikelihoodFit | None])
_ALGORITHMS: dict[type, list[Callable[..., MaximumLikelihoodFit | None]]] = {}


def mle_for(family: type) -> Callable[[Algorithm], Algorithm]:
    """Register `algorithm(family, data, known, **options)` for a family and its subclasses.

    The most specific family is tried first. An algorithm returns None to pass on a problem.
    """

    def register(algorithm: Algorithm) -> Algorithm:
        _ALGORITHMS.setdefault(family, []).append(algorithm)
        return algorithm

    return register


def mle(family: type[Model], data: Any, **known: Any) -> MaximumLikelihoodFit:
    """The maximum likelihood fit of a model to one data set.

    Args:
        family: The model's class, such as `PowerLaw`.
        data: `Events` or `Lifetimes`, as the model needs. Batch with `jax.vmap`.
        **known: Parameters to hold fixed. One with a default, such as a location, is held there.
    """
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise TypeError(f"mle takes a model's class first, such as br.PowerLaw; got {family!r:.80}")
    options = {name: known.pop(name) for name in family._mle_options if name in known}
    known = family._known(known)
    family._check_data(data, known)
    for ancestor in family.__mro__:
        for algorithm in _ALGORITHMS.get(ancestor, ()):
            result = algorithm(family, data, known, **options)
            if result is not None:
                return result
    raise TypeError(f"no maximum likelihood algorithm serves {family.__name__}")
