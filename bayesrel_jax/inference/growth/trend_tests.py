"""Tests of trend and of fit for the power law process, on the host in float64."""

import dataclasses
import functools
import math

import numpy as np

from bayesrel_jax.data.grouped import GroupedEvents
from bayesrel_jax.data.statistics import log_ratio
from bayesrel_jax.numerics.status import Status

# The null distribution of the Cramér-von Mises statistic is simulated. It has settled by 100
# failures, where its 5% point is within 0.002 of the limit.
_DRAWS = 100_000
_SETTLED = 100
# The usual condition for the chi-square approximation.
_LEAST_EXPECTED = 5.0


@dataclasses.dataclass(frozen=True)
class SignificanceTest:
    """The outcome of a test. Its numbers are NaN where the data are too few to define it.

    Attributes:
        name: The name of the test.
        statistic: The test statistic.
        p_value: Two-sided for a trend.
        critical_value: For a test that rejects on large values alone, where rejection begins.
        degrees_of_freedom: Of a chi-square statistic.
        p_value_error: The Monte Carlo standard error of a simulated p-value.
    """

    name: str
    statistic: float = math.nan
    p_value: float = math.nan
    critical_value: float | None = None
    degrees_of_freedom: int | None = None
    p_value_error: float = 0.0

    @property
    def ok(self) -> bool:
        """Whether the test is defined for these data."""
        return not math.isnan(self.p_value)

    @property
    def status(self) -> Status:
        """OK or UNDEFINED."""
        return Status.OK if self.ok else Status.UNDEFINED


def laplace(times: np.ndarray, ends: np.ndarray) -> SignificanceTest:
    """Whether failures, each with its system's end, come early (negative) or late (positive)."""
    if times.size == 0:
        return SignificanceTest("Laplace")
    times, ends = times / ends.max(), ends / ends.max()
    return _normal(np.sum(times - ends / 2) / math.sqrt(np.sum(ends**2) / 12))


def mil_hdbk_189(log_ratios: np.ndarray) -> SignificanceTest:
    """2 Σ ln(end/t), chi-square without a trend. A large value means growth."""
    from scipy import special

    free, total = log_ratios.size, float(log_ratios.sum())
    if free == 0:
        return SignificanceTest("MIL-HDBK-189")
    tail = min(special.gammainc(free, total), special.gammaincc(free, total))
    return SignificanceTest("MIL-HDBK-189", 2 * total, float(2 * tail), None, 2 * free)


def cramer_von_mises(log_ratios: np.ndarray, size: float) -> SignificanceTest:
    """Crow's test that the (t/end)^β are uniform, with the unbiased estimate for β."""
    name, free = "Cramér-von Mises", log_ratios.size
    if free < 2 or log_ratios.sum() == 0:
        return SignificanceTest(name)
    statistic = float(_distance(np.sort(log_ratios)))
    null = _null_distances(min(free, _SETTLED))
    p = (1 + _DRAWS - int(np.searchsorted(null, statistic))) / (1 + _DRAWS)
    critical = float(null[math.ceil((1 - size) * (_DRAWS - 1))])
    return SignificanceTest(name, statistic, p, critical, None, math.sqrt(p * (1 - p) / _DRAWS))


def _distance(ascending: np.ndarray) -> np.ndarray:
    """The Cramér-von Mises statistic of sorted log ratios, along the last axis."""
    free = ascending.shape[-1]
    uniform = np.exp(ascending * ((1 - free) / ascending.sum(axis=-1, keepdims=True)))
    return 1 / (12 * free) + np.sum((uniform - np.arange(free - 0.5, 0, -1) / free) ** 2, axis=-1)


@functools.lru_cache(maxsize=16)
def _null_distances(free: int) -> np.ndarray:
    """Sorted draws of the statistic: the log ratios are exponential, and their rate cancels."""
    generator, batch = np.random.default_rng(0), 1000
    spacing = 1 / np.arange(free, 0, -1)
    draws = np.concatenate(
        [
            _distance(np.cumsum(generator.standard_exponential((batch, free)) * spacing, axis=-1))
            for _ in range(_DRAWS // batch)
        ]
    )
    return np.sort(draws)


def grouped_laplace(data: GroupedEvents) -> SignificanceTest:
    """The Laplace test with each failure at the middle of its interval."""
    start, end, counts = _intervals(data)
    start, end = start / end.max(), end / end.max()
    middle = (start + end) / 2
    if counts.sum() == 0 or np.ptp(middle) == 0:
        return SignificanceTest("Laplace")
    middle -= np.average(middle, weights=end - start)
    variance = np.average(middle**2, weights=end - start)
    return _normal(counts @ middle / math.sqrt(counts.sum() * variance))


def chi_square(
    name: str, data: GroupedEvents, beta: float, fitted: int, size: float
) -> SignificanceTest:
    """Pearson's test of counts against the shape `beta`, with `fitted` parameters estimated.

    Neighbouring intervals are pooled until each expects five failures.
    """
    from scipy import special

    start, end, counts = _intervals(data)
    shares = (end / end.max()) ** beta * -np.expm1(-beta * np.asarray(log_ratio(end, start)))
    expected = counts.sum() * shares / shares.sum()
    firsts, pooled = [0], 0.0
    for row, value in enumerate(expected.tolist(), 1):
        pooled += value
        # The slack keeps rounding from deciding the fate of a cell that expects exactly five.
        if pooled >= _LEAST_EXPECTED - 1e-9:
            firsts.append(row)
            pooled = 0.0
    firsts.pop()  # What is left over joins the last full cell.
    freedom = len(firsts) - fitted
    if freedom < 1:
        return SignificanceTest(name)
    observed, expected = np.add.reduceat(counts, firsts), np.add.reduceat(expected, firsts)
    statistic = float(np.sum((observed - expected) ** 2 / expected))
    p, critical = special.chdtrc(freedom, statistic), special.chdtri(freedom, size)
    return SignificanceTest(name, statistic, float(p), float(critical), freedom)


def _intervals(data: GroupedEvents) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Start, end and count in order of age, without padding."""
    start, end, counts = map(np.asarray, (data.start, data.end, data.counts))
    rows = np.lexsort((end, start))
    rows = rows[end[rows] > start[rows]]
    return start[rows], end[rows], counts[rows]


def _normal(score: float) -> SignificanceTest:
    from scipy import special

    return SignificanceTest("Laplace", float(score), float(2 * special.ndtr(-abs(score))))
