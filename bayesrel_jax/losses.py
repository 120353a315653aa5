"""Loss functions. Each gives its value, and its Bayes estimate in terms of expectations."""

import abc
from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bayesrel_jax.numerics.checks import Checked, Condition, Real, parameter
from bayesrel_jax.numerics.expectations import Expectation, LogMeanExp, Mean, Quantile
from bayesrel_jax.numerics.special import exp_excess

__all__ = [
    "AbsoluteError",
    "GeneralEntropy",
    "Harris",
    "HigginsTsokos",
    "Linex",
    "LogMeanExp",
    "Logarithmic",
    "Loss",
    "Mean",
    "Quantile",
    "SquaredError",
]


class Loss(Checked):
    """A loss, and the estimate that minimises its posterior mean.

    A subclass names the posterior `expectations` that it needs, and `combine`s their values. It
    then works with every kind of posterior, which supplies the error and the status.
    """

    @abc.abstractmethod
    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        """The loss, elementwise."""

    @abc.abstractmethod
    def expectations(self) -> tuple[Expectation, ...]:
        """What the Bayes estimate needs to know of the quantity g."""

    def combine(self, *values: Array) -> Float[Array, "..."]:
        """The Bayes estimate, elementwise, from the values of `expectations`."""
        (value,) = values
        return value


def _difference(estimate: ArrayLike, truth: ArrayLike) -> Array:
    return jnp.asarray(estimate, float) - jnp.asarray(truth, float)


def _log_ratio(estimate: ArrayLike, truth: ArrayLike) -> Array:
    return jnp.log(jnp.asarray(estimate, float)) - jnp.log(jnp.asarray(truth, float))


class SquaredError(Loss):
    """(estimate - g)². The Bayes estimate is the posterior mean."""

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return _difference(estimate, truth) ** 2

    def expectations(self) -> tuple[Expectation, ...]:
        return (Mean(),)


class AbsoluteError(Loss):
    """|estimate - g|. The Bayes estimate is the posterior median, which always exists."""

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return jnp.abs(_difference(estimate, truth))

    def expectations(self) -> tuple[Expectation, ...]:
        return (Quantile(0.5),)


class HigginsTsokos(Loss):
    """[f1 exp(f2 d) + f2 exp(-f1 d)] / (f1 + f2) - 1, with d = estimate - g.

    The Bayes estimate is [ln E exp(f1 g) - ln E exp(-f2 g)] / (f1 + f2). It depends on the unit
    of g, and does not exist where the posterior's tail is heavier than exponential.
    """

    f1: Real = parameter(0.0, default=1.0)
    f2: Real = parameter(0.0, default=1.0)

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        d = _difference(estimate, truth)
        weighted = self.f1 * exp_excess(self.f2 * d) + self.f2 * exp_excess(-self.f1 * d)
        return weighted / (self.f1 + self.f2)

    def expectations(self) -> tuple[Expectation, ...]:
        return LogMeanExp(self.f1), LogMeanExp(-self.f2)

    def combine(self, *values: Array) -> Float[Array, "..."]:
        up, down = values
        return (up - down) / (self.f1 + self.f2)


class Harris(Loss):
    """[1/(1 - estimate) - 1/(1 - g)]², for g between 0 and 1.

    The Bayes estimate is 1 - 1 / E[1/(1 - g)]. It is formed from the mean odds, E[g/(1 - g)],
    which keeps its digits at both ends of the range.
    """

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return (
            _difference(estimate, truth) / (_difference(1.0, estimate) * _difference(1.0, truth))
        ) ** 2

    def expectations(self) -> tuple[Expectation, ...]:
        return (Mean(scale="odds"),)

    def combine(self, *values: Array) -> Float[Array, "..."]:
        (odds,) = values
        return odds / (1 + odds)


class Logarithmic(Loss):
    """[ln(estimate / g)]², for positive g. The Bayes estimate is exp E ln g."""

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return _log_ratio(estimate, truth) ** 2

    def expectations(self) -> tuple[Expectation, ...]:
        return (Mean(scale="log"),)

    def combine(self, *values: Array) -> Float[Array, "..."]:
        return jnp.exp(*values)


class Linex(Loss):
    """exp(a d) - a d - 1, with d = estimate - g. The Bayes estimate is -ln E exp(-a g) / a.

    A positive `a` makes overestimates the dearer ones.
    """

    a: Real = parameter()

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("a", self.a, self.a != 0, "it must not be 0; that limit is SquaredError")

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return exp_excess(self.a * _difference(estimate, truth))

    def expectations(self) -> tuple[Expectation, ...]:
        return (LogMeanExp(-self.a),)

    def combine(self, *values: Array) -> Float[Array, "..."]:
        (log_mean,) = values
        return -log_mean / self.a


class GeneralEntropy(Loss):
    """r^q - q ln r - 1, with r = estimate / g. The Bayes estimate is (E g^-q)^(-1/q)."""

    q: Real = parameter()

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition("q", self.q, self.q != 0, "it must not be 0; that limit is Logarithmic")

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> Float[Array, "..."]:
        return exp_excess(self.q * _log_ratio(estimate, truth))

    def expectations(self) -> tuple[Expectation, ...]:
        return (LogMeanExp(-self.q, scale="log"),)

    def combine(self, *values: Array) -> Float[Array, "..."]:
        (log_mean,) = values
        return jnp.exp(-log_mean / self.q)
