"""Designs in size buckets, with their sizes and removals as leaves.

Designs of like size then share one compiled program. Each draws the very lifetimes of the design
that it stands for, since a shorter array of random numbers is the start of a longer one, and then
adds rows of count 0.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from bayesrel_jax.data.events import Events
from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.designs.base import Design
from bayesrel_jax.designs.lifetimes import Complete, ProgressiveTypeII, TypeI, TypeII
from bayesrel_jax.designs.process import FailureTruncated
from bayesrel_jax.numerics import vector_draws
from bayesrel_jax.numerics.checks import parameter


def bucket(size: int) -> int:
    """A power of two from 32 to 128; beyond that, a size that wastes at most a quarter."""
    power = 1 << (max(size, 32) - 1).bit_length()
    step = power if power <= 128 else power // 8
    return -(-size // step) * step


class FirstUnits(Design):
    """A `larger` test, of which only the units with a count take part."""

    larger: Complete | TypeI
    counts: np.ndarray

    @classmethod
    def of(cls, design: Complete | TypeI, rows: int) -> "FirstUnits":
        """`design`, in so many rows."""
        return cls(dataclasses.replace(design, n=rows), (np.arange(rows) < design.n) * 1.0)

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        data = self.larger.simulate(key, model)
        return Lifetimes(data.times, data.failed, counts=self.counts)


class FirstFailures(Design):
    """The first `n` failures of a history of `capacity`.

    It has the law of `FailureTruncated(n)` but not its draws, so no study swaps one for the other.
    """

    n: Any = parameter(0.0)
    capacity: int = eqx.field(static=True, kw_only=True)

    def simulate(self, key: PRNGKeyArray, model: Any) -> Events:
        return Events(FailureTruncated(self.capacity).simulate(key, model).times, count=self.n)


class Withdrawing(Design):
    """Failures in order, and then a row for the units withdrawn at each of some failures.

    Attributes:
        at_risk: The units on test before each failure; infinite once the test has ended.
        withdrawn_at: The positions of the failures at which units are withdrawn.
        counts: Those of all the rows.
    """

    at_risk: np.ndarray
    withdrawn_at: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, removals: tuple[int, ...], only_at_end: bool) -> "Withdrawing":
        """The test that withdraws `removals[i]` units at failure i."""
        failures, spare = len(removals), (0, bucket(len(removals)) - len(removals))
        at_risk = np.cumsum(np.add(removals, 1.0)[::-1])[::-1]
        withdrawn_at = np.array([failures - 1]) if only_at_end else np.arange(failures + spare[1])
        counts = np.append(np.pad(np.ones(failures), spare), np.pad(removals, spare)[withdrawn_at])
        return cls(np.pad(at_risk, spare, constant_values=np.inf), withdrawn_at, counts)

    def simulate(self, key: PRNGKeyArray, model: Any) -> Lifetimes:
        spacings = vector_draws.exponential(key, self.at_risk.shape) / self.at_risk
        failures = model._age_at(jnp.cumsum(spacings))
        withdrawals = failures[self.withdrawn_at] if self.withdrawn_at.size == 1 else failures
        failed = np.arange(self.counts.size) < failures.size
        return Lifetimes(jnp.concatenate([failures, withdrawals]), failed, counts=self.counts)


def padded_design(design: Any) -> Any:
    """The bucketed form of one of the package's life tests; any other design as it is."""
    if type(design) in (Complete, TypeI):
        return FirstUnits.of(design, bucket(design.n))
    if type(design) is TypeII:
        return Withdrawing.of((0,) * (design.r - 1) + (design.n - design.r,), only_at_end=True)
    if type(design) is ProgressiveTypeII:
        return Withdrawing.of(design.removals, only_at_end=False)
    return design
