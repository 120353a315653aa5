"""Choosing an algorithm by the model's family."""

import importlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")
Algorithm = TypeVar("Algorithm", bound=Callable[..., Any])


class Registry(Generic[Result]):
    """Algorithms for one job, each serving a family of models and its subclasses.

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
        for ancestor in family.__mro__:
            for algorithm in self._algorithms.get(ancestor, ()):
                result = algorithm(*arguments, **options)
                if result is not None:
                    return result
        return None
