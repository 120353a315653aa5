"""A study's measure across its scenarios."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesrel_jax.report import drawing
from bayesrel_jax.study.result import StudyResult
from bayesrel_jax.study.summaries.measures import Row

_MARKERS = "os^Dv<>P"
_ACRONYMS = {"mse": "MSE", "rmse": "RMSE", "imse": "IMSE", "empirical_se": "Empirical SE"}
# These shrink like a power of n, which logarithmic axes show as a line.
_SPREADS = (*_ACRONYMS, "width")


def measure(
    result: StudyResult,
    name: str = "mse",
    target: str | None = None,
    *,
    against: str = "n",
    ax: Axes | None = None,
) -> Axes:
    """A measure against a label of the scenarios, with bars of two Monte Carlo standard errors.

    Args:
        result: What `run` returned for a grid. Each estimator gets a line, for each combination
            of the other labels.
        name: A measure such as "mse", "bias", "coverage" or "imse"; or "risk_" and a loss's name.
        target: The target's name, if the study has several.
        against: The label on the horizontal axis.
    """
    if not isinstance(result, StudyResult):
        raise TypeError(f"result must be what `run` returned, got {type(result).__name__}")
    targets = list(dict.fromkeys(row.target for row in result))
    if target is None and len(targets) == 1:
        (target,) = targets
    if target not in targets:
        raise ValueError(f"target is {target!r}, but it must be one of {', '.join(targets)}")
    rows = [row for row in result if row.target == target]
    if any(against not in row.scenario for row in rows):
        labels = ", ".join(rows[0].scenario) or "none: run a grid"
        raise ValueError(f"the scenarios have no label {against!r}; they have {labels}")
    rows = [row for row in rows if _read(row, name)[0] is not None]
    if not rows:
        raise ValueError(f"the study has no measure {name!r} of {target}")
    if np.ndim(_read(rows[0], name)[0]):
        raise ValueError(f"{target} has many elements: plot its 'imse', or choose a single number")

    ax = drawing.axes_for(ax)
    places = [row.scenario[against] for row in rows]
    numeric = all(isinstance(place, numbers.Real) for place in places)
    for index, (label, line) in enumerate(_lines(rows, against).items()):
        if numeric:
            line.sort(key=lambda row: row.scenario[against])
        x = [row.scenario[against] for row in line]
        values, errors = np.array([_read(row, name) for row in line], float).T
        ax.errorbar(
            x if numeric else [drawing.literal(place) for place in x],
            values,
            2 * errors,
            marker=_MARKERS[index % len(_MARKERS)],
            markersize=4,
            capsize=3,
            label=drawing.literal(label),
        )
    if name in _SPREADS and all(_read(row, name)[0] > 0 for row in rows):
        drawing.log_scale(ax, "y")
    if numeric and 0 < 4 * min(places) <= max(places):
        drawing.log_scale(ax, "x")
    if numeric and len(set(places)) <= 8:
        ax.set_xticks(sorted(set(places)))
        ax.set_xticks([], minor=True)
    if any(np.any(row.failed) for row in rows):
        drawing.note(ax, "Replicates that gave no estimate are left out: see the table.")
    if any(name in row.unreliable for row in rows):
        drawing.note(ax, "Heavy tails make some of the error bars unreliable.")
    title = _ACRONYMS.get(name, name.replace("_", " ").capitalize())
    return drawing.finish(ax, against, f"{title} of {target} (± 2 Monte Carlo SE)")


def _read(row: Row, name: str) -> tuple[Any, Any]:
    """A measure and its standard error; None if the row does not have it."""
    if name.startswith("risk_"):
        loss = name.removeprefix("risk_")
        return row.risk.get(loss), row.risk_mcse.get(loss)
    if name == "risk" or not hasattr(row, f"{name}_mcse"):
        return None, None
    return getattr(row, name), getattr(row, f"{name}_mcse")


def _lines(rows: Sequence[Row], against: str) -> dict[str, list[Row]]:
    """The rows by estimator, and by whichever other labels vary."""
    others = dict.fromkeys(key for row in rows for key in row.scenario if key != against)
    varying = [key for key in others if len({str(row.scenario.get(key)) for row in rows}) > 1]
    lines: dict[str, list[Row]] = {}
    for row in rows:
        label = ", ".join([row.estimator, *(f"{key}={row.scenario.get(key)}" for key in varying)])
        lines.setdefault(label, []).append(row)
    return lines
