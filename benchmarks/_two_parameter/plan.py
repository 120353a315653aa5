"""What the study asks, as plain numbers that every contender reads."""

from typing import NamedTuple

import numpy as np

REPLICATES = 2_000
LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
LINEX, ENTROPY = 0.5, 0.5
PRIOR_SHAPE = 2.0  # of each parameter's gamma prior, whose mean is the truth
ESTIMATORS = ("MLE", "squared error", "LINEX", "general entropy")


class Case(NamedTuple):
    """A family's true parameters, and the age at which its reliability is estimated."""

    truth: tuple[float, float]
    age: float

    @property
    def prior_rates(self) -> tuple[float, float]:
        """The rates of the two gamma priors."""
        return PRIOR_SHAPE / self.truth[0], PRIOR_SHAPE / self.truth[1]


CASES = {
    "chen": Case((0.8, 0.5), 0.5),
    "log-logistic": Case((2.5, 1.5), 1.0),
    "burr": Case((2.0, 1.5), 0.5),
    "exponentiated-exponential": Case((1.2, 1.8), 0.7),
}


class Progressive(NamedTuple):
    """Progressive type II censoring: `removals[i]` units are withdrawn at failure i."""

    n: int
    removals: tuple[int, ...]


class TypeI(NamedTuple):
    """Type I censoring, at the age by which a `fraction` of the population has failed."""

    n: int
    fraction: float


Cell = Progressive | TypeI


def _schemes(n: int, failures: int) -> list[Cell]:
    """All removals at the first failure, all at the last, and one at every other failure."""
    removed, none = n - failures, (0,) * (failures - 1)
    spread = tuple(int(i % 2 == 0 and i < 2 * removed) for i in range(failures))
    return [Progressive(n, scheme) for scheme in ((removed, *none), (*none, removed), spread)]


_SIZES = ((20, 14), (30, 20), (45, 30), (60, 40))
CELLS: dict[str, list[Cell]] = {
    "progressive": [cell for n, failures in _SIZES for cell in _schemes(n, failures)],
    "type-I": [TypeI(n, fraction) for n, _ in _SIZES for fraction in (0.6, 0.75, 0.9)],
}


class Samples(NamedTuple):
    """Data sets, one a row. At each time, `failed` units (0 or 1) fail and `removed` leave."""

    times: np.ndarray
    failed: np.ndarray
    removed: np.ndarray

    def rows(self, start: int, stop: int) -> "Samples":
        """Some of the data sets."""
        return Samples(*(column[start:stop] for column in self))


class Answers(NamedTuple):
    """What is asked of each data set. The targets are the two parameters and the reliability.

    Attributes:
        estimates: By data set, estimator and target.
        ends: By data set, kind of interval (Wald, credible), end (lower, upper) and target.
    """

    estimates: np.ndarray
    ends: np.ndarray
