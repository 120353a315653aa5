"""Life tests. Each simulates `Lifetimes` with one row a unit."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.designs.base import Design
from bayesrel_jax.numerics import vector_draws
from bayesrel_jax.numerics.checks import Condition, Real, parameter


def _whole(value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"a number of units must be an integer, got {value!r}") from None


def _wholes(values: Iterable[Any]) -> tuple[int, ...]:
    return tuple(_whole(value) for value in values)


def _check_distribution(owner: Design, model: Any) -> None:
    if isinstance(model, type) or not hasattr(model, "_age_at"):
        raise TypeError(
            f"{type(owner).__name__} needs a lifetime distribution such as br.Weibull(2.0, 100.0), "
            f"got {type(model).__name__}"
        )


class _LifeTest(Design):
    n: int = eqx.field(static=True, converter=_whole)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("n", self.n, self.n >= 1, "at least one unit is needed")

    def _lifetimes(self, key: PRNGKeyArray, model: Any) -> Array:
        _check_distribution(self, model)
        return model.sample(key, (self.n,))

    def _withdrawing(self, key: PRNGKeyArray, model: Any, removals: tuple[int, ...]) -> Lifetimes:
        """Failures in order, then the units that were withdrawn at each.

        With k units at risk, the cumulative hazard to the next failure is exponential with mean
        1/k. So only the failures are drawn, and nothing is sorted.
        """
        _check_distribution(self, model)
        r = len(removals)
        at_risk = np.cumsum(np.add(removals, 1.0)[::-1])[::-1]
        spacings = vector_draws.exponential(key, (r,)) / at_risk
        failures = model._age_at(jnp.cumsum(spacings))
        rows = np.concatenate([np.arange(r), np.repeat(np.arange(r), removals)])
        return Lifetimes(failures[rows], np.arange(self.n) < r)


class Complete(_LifeTest):
    """`n` units, all run to failure."""

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        return Lifetimes(self._lifetimes(key, model))


class TypeI(_LifeTest):
    """`n` units; those still working at the time `end` are suspended."""

    end: Real = parameter(0.0)

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        lives = self._lifetimes(key, model)
        return Lifetimes(jnp.minimum(lives, self.end), lives <= self.end)


class TypeII(_LifeTest):
    """`n` units; those still working at failure number `r` are suspended."""

    r: int = eqx.field(static=True, converter=_whole)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("r", self.r, 1 <= self.r <= self.n, f"it must be from 1 to n = {self.n}")

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        return self._withdrawing(key, model, (0,) * (self.r - 1) + (self.n - self.r,))


class ProgressiveTypeII(_LifeTest):
    """`n` units; at failure i, `removals[i]` of the survivors are withdrawn at random.

    Every unit fails or is withdrawn, so `n` is `len(removals) + sum(removals)`.
    """

    removals: tuple[int, ...] = eqx.field(static=True, converter=_wholes)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        removals = np.array(self.removals, int)
        yield Condition("removals", removals, removals >= 0, "it must not be negative")
        units = len(self.removals) + sum(self.removals)
        yield Condition("n", self.n, self.n == units, f"failures and removals add up to {units}")

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        return self._withdrawing(key, model, self.removals)


class RandomCensoring(_LifeTest):
    """`n` units, each suspended at its own independent draw from the distribution `censoring`."""

    censoring: Any

    def __check_init__(self) -> None:
        _check_distribution(self, self.censoring)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if hasattr(self.censoring, "_conditions") and not isinstance(self.censoring, type):
            yield from self.censoring._conditions()

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        life_key, end_key = vector_draws.split(key)
        lives, ends = self._lifetimes(life_key, model), self._lifetimes(end_key, self.censoring)
        return Lifetimes(jnp.minimum(lives, ends), lives <= ends)
