"""Many groups of unequal size, from a CSV file to the table of results, against a SurPyval loop.

Ours gives estimates, standard errors and bounds for every group. The peer reads the file with
pandas and gives point estimates, for a sample of the groups, written to a file of their own.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import bayesrel_jax as br
from benchmarks.harness import Contender, Workload, relative_error

_FEWEST, _MOST = 5, 40  # rows in a group
_TARGET = 300
# SurPyval's search stops sooner than ours, so it is held to what it reaches.
_TOLERANCE = 1e-5


def _histories(sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Power law failure times with β = 0.7. The last row of a group is the end of its test."""
    counts = np.cumsum(rng.exponential(size=(sizes.size, _MOST)), axis=1) + 0.01
    return 10 * counts ** (1 / 0.7), np.arange(_MOST) < sizes[:, None] - 1


def _lives(sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Weibull lives. After each group's first three, a fifth are suspensions."""
    shape = sizes.size, _MOST
    return 1 + 1000 * rng.weibull(1.8, shape), (rng.random(shape) < 0.8) | (np.arange(_MOST) < 3)


def _power_law_beta(times: np.ndarray, failed: np.ndarray) -> float:
    return failed.sum() / np.log(times.max() / times[failed]).sum()


def _weibull_shape(times: np.ndarray, failed: np.ndarray) -> float:
    logs = np.log(times / times.max())

    def score(k: float) -> float:
        return 1 / k + logs[failed].mean() - np.average(logs, weights=np.exp(k * logs))

    return optimize.brentq(score, 0.01, 1e4, xtol=1e-14)


def _peer(path: Path, model: str) -> list[float]:
    import pandas as pd

    if model == "weibull":
        from surpyval import Weibull as Fitter
    else:
        from surpyval.recurrent import CrowAMSAA as Fitter

    shapes = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _, rows in pd.read_csv(path).groupby("site", sort=False):
            censored = (rows["status"] != "F").to_numpy(int)
            shapes.append(Fitter.fit(rows["hours"].to_numpy(), c=censored).params[1])
    return shapes


def _workload(
    folder: Path, model: str, draw: Callable[..., Any], exact: Callable[..., float], quick: bool
) -> Workload:
    groups, sample = (300, 3) if quick else (100_000, 40)
    rng = np.random.default_rng(0)
    sizes = rng.integers(_FEWEST, _MOST + 1, groups)
    times, failed = draw(sizes, rng)
    times, real = times.round(3), np.arange(_MOST) < sizes[:, None]
    columns = np.nonzero(real)[0], times[real], np.where(failed[real], "F", "S")
    lines = [f"s{g},{t},{s}\n" for g, t, s in zip(*(c.tolist() for c in columns), strict=True)]
    whole, part = folder / f"{model}.csv", folder / f"{model}-sample.csv"
    whole.write_text("site,hours,status\n" + "".join(lines))
    part.write_text("site,hours,status\n" + "".join(lines[: sizes[:sample].sum()]))
    reference = [exact(times[g, : sizes[g]], failed[g, : sizes[g]]) for g in range(sample)]
    shape = "shape" if model == "weibull" else "beta"

    def error(shapes: Any) -> float:
        return relative_error(shapes[:sample], reference)

    def ours() -> Any:
        return br.fit(whole, model, by="site").columns()[shape]

    return Workload(
        f"{model} by group, file to table",
        ours=Contender("bayesrel", ours, groups, error),
        peers=[Contender("SurPyval", lambda: _peer(part, model), sample, error, _TARGET)],
        tolerance=_TOLERANCE,
    )


def workloads(quick: bool) -> Iterator[Workload]:
    with tempfile.TemporaryDirectory() as folder:
        yield _workload(Path(folder), "power-law", _histories, _power_law_beta, quick)
        yield _workload(Path(folder), "weibull", _lives, _weibull_shape, quick)
