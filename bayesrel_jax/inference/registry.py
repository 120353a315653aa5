"""Choosing an algorithm by the model's family."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from bayesrel_jax.numerics.overrides import behaves_as, require_behaviour

Result = TypeVar("Result")
Algorithm = TypeVar("Algorithm", bound=Callable[..., Any])


class Registry(Generic[Result]):
    """Algorithms for one job, each serving a family of models.

    An algorithm for an abstract class must work from the model's own methods, and serves every
    subclass. One for a concrete family serves only the subclasses that override nothing.

    Each keyword is a family's name, with the modules of `inference` that register algorithms for
    it. They are imported when that family is first met, which keeps start-up short.
    """

    def __init__(self, **homes: list[str]) -> None:
        self._homes = homes
        self._algorithms: dict[type, list[Callable[..., Result | None]]] = {}

    def __call__(self, family: type) -> Callable[[Algorithm], Algorithm]:
        """A decorator that registers an algorithm, which returns None to pass on a problem."""

        def register(algorithm: Algorithm) -> Algorithm:
            self._algorithms.setdefault(family, []).append(algorithm)
            return algorithm

        return register

    def solve(self, family: type, /, *arguments: Any, **options: Any) -> Result | None:
        """The first answer, from the most specific family up; None if every algorithm passes."""
        for ancestor in family.__mro__:
            for module in self._homes.get(ancestor.__name__, ()):
                importlib.import_module(f"{__package__}.{module}")
        passed_over = False
        for ancestor in self._registered(family):
            if not (inspect.isabstract(ancestor) or behaves_as(family, ancestor)):
                passed_over = True
                continue
            for algorithm in self._algorithms[ancestor]:
                if passed_over and not _takes(algorithm, options):
                    continue  # the options were meant for an algorithm that may not serve
                result = algorithm(*arguments, **options)
                if result is not None:
                    return result
        return None

    def refuse_overrides(self, family: type, who: str) -> None:
        """Where `solve` has found nothing, raise if the reason is what `family` overrides."""
        for ancestor in self._registered(family):
            if not inspect.isabstract(ancestor):
                require_behaviour(family, ancestor, f"the algorithm behind {who}")

    def _registered(self, family: type) -> list[type]:
        return [ancestor for ancestor in family.__mro__ if ancestor in self._algorithms]


def _takes(algorithm: Callable[..., Any], options: dict[str, Any]) -> bool:
    try:
        inspect.signature(algorithm).bind_partial(**options)
    except TypeError:
        return False
    return True
