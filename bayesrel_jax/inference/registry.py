"""Choosing an algorithm by the model's family."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")
Algorithm = TypeVar("Algorithm", bound=Callable[..., Any])


class Registry(Generic[Result]):
    """Algorithms for one job, each serving a family of models and its subclasses."""

    def __init__(self) -> None:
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
            for algorithm in self._algorithms.get(ancestor, ()):
                result = algorithm(*arguments, **options)
                if result is not None:
                    return result
        return None
