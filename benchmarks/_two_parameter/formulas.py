"""Each family's formulas, worked out by hand for the NumPy peer.

The parameters are `a` and `b`. A likelihood takes some values of each, with one row for all data
sets or a row for each, and gives every pair: its axes are data set, a and b. Whatever depends on
`a` alone is summed over the units before `b` comes in.
"""

import abc

import numpy as np

from benchmarks._two_parameter.plan import Samples


class Formulas(abc.ABC):
    """A family, and the grid for it.

    Attributes:
        nodes: Along ln a and ln b: about the fewest that hold 1e-6, and 1e-4 for intervals.
        reach: How far the grid goes below and above the truth on each axis, in standard errors.
    """

    nodes: tuple[int, int]
    reach: tuple[tuple[float, float], tuple[float, float]]

    @abc.abstractmethod
    def log_likelihood(self, a: np.ndarray, b: np.ndarray, data: Samples) -> np.ndarray:
        """Up to a constant."""

    @abc.abstractmethod
    def cumulative_hazard(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        """-ln R(t)."""

    @abc.abstractmethod
    def age(self, a: float, b: float, hazard: np.ndarray) -> np.ndarray:
        """The age at which the cumulative hazard is `hazard`."""

    @abc.abstractmethod
    def crossing(self, a: np.ndarray, t: float, hazard: np.ndarray) -> np.ndarray:
        """The `b` at which the cumulative hazard at `t` is `hazard`."""


def _total(terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sum over the last axis of `terms`, each so many times, keeping that axis."""
    return terms @ counts[:, :, None]


def _powers(a: np.ndarray, data: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t^a by data set, a and unit; the count of failures; and their sum of ln(a t^a)."""
    logs = np.log(data.times)[:, None]
    failures = data.failed.sum(axis=1)[:, None, None]
    a = a[:, :, None]
    return np.exp(a * logs), failures, failures * np.log(a) + a * _total(logs, data.failed)


def _with_rate(
    rest: np.ndarray, failures: np.ndarray, exposure: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """rest + failures ln b - exposure b, as one matrix product."""
    left = np.concatenate(np.broadcast_arrays(rest, failures, exposure), axis=2)
    return left @ np.stack([np.ones_like(b), np.log(b), -b], axis=1)


class Chen(Formulas):
    """R(t) = exp[b (1 - exp t^a)]."""

    nodes, reach = (36, 36), ((13.0, 8.0), (13.0, 8.0))

    def log_likelihood(self, a: np.ndarray, b: np.ndarray, data: Samples) -> np.ndarray:
        powers, failures, rest = _powers(a, data)
        exposure = _total(np.expm1(np.minimum(powers, 600.0)), data.failed + data.removed)
        return _with_rate(rest + _total(powers, data.failed), failures, exposure, b)

    def cumulative_hazard(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        return b * np.expm1(t**a)

    def age(self, a: float, b: float, hazard: np.ndarray) -> np.ndarray:
        return np.log1p(hazard / b) ** (1 / a)

    def crossing(self, a: np.ndarray, t: float, hazard: np.ndarray) -> np.ndarray:
        return hazard / np.expm1(t**a)


class Burr(Formulas):
    """R(t) = (1 + t^a)^-b."""

    nodes, reach = (32, 32), ((13.0, 8.0), (13.0, 8.0))

    def log_likelihood(self, a: np.ndarray, b: np.ndarray, data: Samples) -> np.ndarray:
        powers, failures, rest = _powers(a, data)
        terms = np.log1p(powers, out=powers)
        exposure = _total(terms, data.failed + data.removed)
        return _with_rate(rest - _total(terms, data.failed), failures, exposure, b)

    def cumulative_hazard(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        return b * np.log1p(t**a)

    def age(self, a: float, b: float, hazard: np.ndarray) -> np.ndarray:
        return np.expm1(hazard / b) ** (1 / a)

    def crossing(self, a: np.ndarray, t: float, hazard: np.ndarray) -> np.ndarray:
        return hazard / np.log1p(t**a)


class LogLogistic(Formulas):
    """R(t) = 1 / [1 + (t / b)^a]."""

    nodes, reach = (32, 60), ((13.0, 8.0), (14.0, 16.0))

    def log_likelihood(self, a: np.ndarray, b: np.ndarray, data: Samples) -> np.ndarray:
        powers, failures, rest = _powers(a, data)
        log_factor = -a[:, :, None] * np.log(b)[:, None]
        factor = np.exp(log_factor)
        total = rest + failures * log_factor
        # The failures' terms are multiplied, so that one logarithm serves them all. Where the
        # product overflows, the likelihood is negligible.
        product, term = np.ones_like(total), np.empty_like(total)
        of_failures = powers * data.failed[:, None]
        with np.errstate(over="ignore"):
            for unit in np.flatnonzero(data.failed.any(axis=0)):
                np.multiply(of_failures[:, :, unit, None], factor, out=term)
                term += 1
                product *= term
        total -= 2 * np.log(product)
        for unit in np.flatnonzero(data.removed.any(axis=0)):
            np.log1p(np.multiply(powers[:, :, unit, None], factor, out=term), out=term)
            term *= data.removed[:, unit, None, None]
            total -= term
        return total

    def cumulative_hazard(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        return np.log1p((t / b) ** a)

    def age(self, a: float, b: float, hazard: np.ndarray) -> np.ndarray:
        return b * np.expm1(hazard) ** (1 / a)

    def crossing(self, a: np.ndarray, t: float, hazard: np.ndarray) -> np.ndarray:
        return t * np.expm1(hazard) ** (-1 / a)


class ExponentiatedExponential(Formulas):
    """R(t) = 1 - [1 - exp(-a t)]^b."""

    nodes, reach = (72, 56), ((15.0, 7.0), (10.0, 9.0))

    def log_likelihood(self, a: np.ndarray, b: np.ndarray, data: Samples) -> np.ndarray:
        a = a[:, :, None]
        scaled = a * data.times[:, None]
        logs = np.log1p(-np.exp(-np.minimum(scaled, 600.0)))
        failures = data.failed.sum(axis=1)[:, None, None]
        exposure = -_total(logs, data.failed)
        rest = failures * np.log(a) - _total(scaled, data.failed) + exposure
        total = _with_rate(rest, failures, exposure, b)
        for unit in np.flatnonzero(data.removed.any(axis=0)):
            survival = -np.expm1(logs[:, :, unit, None] * b[:, None])
            total += data.removed[:, unit, None, None] * np.log(survival)
        return total

    def cumulative_hazard(self, a: np.ndarray, b: np.ndarray, t: float) -> np.ndarray:
        return -np.log1p(-((-np.expm1(-a * t)) ** b))

    def age(self, a: float, b: float, hazard: np.ndarray) -> np.ndarray:
        return -np.log1p(-((-np.expm1(-hazard)) ** (1 / b))) / a

    def crossing(self, a: np.ndarray, t: float, hazard: np.ndarray) -> np.ndarray:
        return np.log1p(-np.exp(-hazard)) / np.log1p(-np.exp(-a * t))


FORMULAS: dict[str, Formulas] = {
    "chen": Chen(),
    "log-logistic": LogLogistic(),
    "burr": Burr(),
    "exponentiated-exponential": ExponentiatedExponential(),
}
