"""How many replicates to run, when the aim is a standard error."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesrel_jax.study.summaries.measures import MEASURES, Row

# The first look, and the unit of all later ones. With fewer, a standard error is itself too noisy
# to stop on. Rounding to it also keeps the last digits of a sum from deciding the count.
STEP = 1000
_MARGIN = 1.05  # aim a little past the forecast, so that one more round is usually the last
_MOST_GROWTH = 10  # a forecast from few replicates is rough, so look again before trusting it


def checked_aims(aims: Any, losses: Iterable[str]) -> dict[str, float]:
    """The standard errors that were asked for, by measure."""
    if not isinstance(aims, Mapping) or not aims:
        raise TypeError(f"until_mcse must be a dictionary such as {{'mse': 1e-5}}, got {aims!r}")
    known = [*MEASURES, "imse", *(f"risk_{name}" for name in losses)]
    for name, aim in aims.items():
        if name not in known:
            raise ValueError(f"until_mcse has {name!r}, but the measures are {', '.join(known)}")
        if not (isinstance(aim, numbers.Real) and 0 < float(aim) < math.inf):
            raise ValueError(f"until_mcse[{name!r}] is {aim!r}, but it must be positive and finite")
    return {name: float(aim) for name, aim in aims.items()}


def shortfall(rows: list[Row], aims: Mapping[str, float]) -> float:
    """The largest ratio of a standard error to its aim; infinite where one is still unknown."""
    worst = 0.0
    for name, aim in aims.items():
        errors = [
            row.risk_mcse.get(name[5:])
            if name.startswith("risk_")
            else getattr(row, f"{name}_mcse")
            for row in rows
        ]
        if all(error is None for error in errors):
            raise ValueError(f"until_mcse has {name!r}, but the study does not measure it")
        largest = np.max([np.max(error) for error in errors if error is not None])
        worst = max(worst, math.inf if np.isnan(largest) else float(largest) / aim)
    return worst


def next_goal(done: int, ratio: float, cap: int) -> int:
    """The count at which to look again, as a standard error falls with its square root."""
    growth = min(_MARGIN * min(ratio, _MOST_GROWTH) ** 2, _MOST_GROWTH)
    return min(STEP * math.ceil(done * growth / STEP), cap)
