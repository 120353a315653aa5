"""The extended gamma process: one curve against the exact sum, and a study against NumPy."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, estimators
from benchmarks.harness import Contender, Workload, in_threads, relative_error


def _transforms(t: float, powers: range) -> list[Any]:
    """E R(t)^k, in the closed form that a hazard with mean 2t and variance 4t has."""
    import mpmath as mp

    age = mp.mpf(t)
    return [
        mp.exp(age - (age + mp.mpf(1) / (2 * k)) * mp.log(1 + 2 * k * age)) if k else mp.mpf(1)
        for k in powers
    ]


def _exact(t: float, alive: int, n: int, spare_digits: int = 12) -> float:
    """The alternating sum, with just the digits that its cancellation takes."""
    import mpmath as mp

    failed = n - alive
    with mp.workdps(
        int((failed * math.log(2) + math.log(math.comb(n, alive))) / 2.3) + spare_digits
    ):
        moments = _transforms(t, range(alive, n + 2))
        signs = [1]
        for j in range(failed):
            signs.append(-signs[-1] * (failed - j) // (j + 1))
        return float(mp.fdot(signs, moments[1:]) / mp.fdot(signs, moments[:-1]))


def _exact_table(times: np.ndarray, n: int) -> np.ndarray:
    """The estimate for every count, from one triangle of differences a time."""
    import mpmath as mp

    table = np.empty((times.size, n + 1))
    with mp.workdps(n // 2 + 20):
        for row, t in zip(table, times, strict=True):
            sums = np.array(_transforms(t, range(n + 2)), object)
            for alive in range(n, -1, -1):
                row[alive] = sums[-1] / sums[-2]
                sums = sums[:-1] - sums[1:]
    return table


def _curve(process: Any, quick: bool) -> Workload:
    n, points = (100, 10) if quick else (1000, 100)
    lifetimes = np.random.default_rng(0).exponential(size=n)
    times, data = np.linspace(0.03, 3.0, points), br.Lifetimes(lifetimes)
    sample = slice(points // 20, None, points // 10)

    def sums(spare_digits: int = 12) -> list[float]:
        return [_exact(t, int(np.sum(lifetimes > t)), n, spare_digits) for t in times[sample]]

    def ours() -> Any:
        return br.posterior(process, data).reliability(times).value

    return Workload(
        f"extended process, a point of a curve at n = {n:,}",
        Contender("bayesrel", ours, points, lambda r: relative_error(r[sample], sums(50))),
        [Contender("mpmath sum", sums, 10, lambda r: relative_error(r, sums(50)), target=100)],
        tolerance=1e-8,
    )


def _study(process: Any, quick: bool) -> Workload:
    n, replicates, chunk = 40, 4096 if quick else 2_000_000, 4096
    times = np.array([2.0, 1.0, 0.5, 0.25])  # falling, so that no IMSE is asked for
    truth = np.exp(-times)
    study = br.Study(
        truth=br.Exponential(1.0),
        design=designs.Complete(n),
        targets={"R": br.Curve("reliability", times)},
        estimators={"bayes": estimators.Bayes(process)},
    )

    def numpy_study() -> np.ndarray:
        table = _exact_table(times, n)

        def one(seed: int) -> np.ndarray:
            lives = np.random.default_rng(seed).standard_exponential((n, chunk))
            counts = np.sum(lives > times[:, None, None], axis=1, dtype=np.uint8)
            errors = np.take_along_axis(table, counts, axis=1) - truth[:, None]
            squares = errors * errors
            return np.stack([errors.mean(1), squares.mean(1), (squares * squares).mean(1)])

        return np.mean(in_threads(one, range(replicates // chunk)), axis=0)

    def error(_: Any) -> float:
        """Of the estimates themselves: a study's measures also carry Monte Carlo error."""
        lives = np.random.default_rng(1).exponential(size=n)
        exact = [_exact(t, int(np.sum(lives > t)), n, 50) for t in times]
        return relative_error(br.posterior(process, br.Lifetimes(lives)).reliability(times), exact)

    return Workload(
        f"extended process study, n = {n}",
        Contender("bayesrel", lambda: br.run(study, replicates, seed=0), replicates, error),
        [Contender("NumPy", numpy_study, replicates // chunk * chunk, target=3)],
    )


def workloads(quick: bool) -> Iterator[Workload]:
    process = br.ExtendedProcess.from_moments(lambda t: 2 * t, lambda t: 4 * t)
    yield _curve(process, quick)
    yield _study(process, quick)
