"""The papers' figures, redrawn. Nothing is computed, or imported, until a figure is drawn."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesrel_jax.papers.cells import Sheet
from bayesrel_jax.report.document import Figure

_STYLES = ("-", "--", "-.", ":")
_MOST_INSIDE = 5  # a legend with more entries would hide curves, so it goes below the axes


def curves(
    caption: str,
    labels: tuple[str, str],
    x: np.ndarray,
    compute: Callable[[np.ndarray], Mapping[str, Any]],
    log: str = "",
) -> Figure:
    """The curves that `compute(x)` names. `log` holds the logarithmic axes, as in "xy"."""

    def draw(ax: Any) -> None:
        for index, (name, y) in enumerate(compute(x).items()):
            ax.plot(x, np.asarray(y), _STYLES[index % len(_STYLES)], label=name)
        _finish(ax, labels, log)

    return Figure(caption, draw)


def plotted(
    sheet: Sheet,
    caption: str,
    label: str,
    columns: Sequence[str] | None = None,
    *,
    log: str = "",
    truth: float | None = None,
    limits: tuple[float, float] | None = None,
) -> Sheet:
    """The sheet with a figure of its columns against its rows: lines computed, rings printed."""
    names = columns or list(dict.fromkeys(cell.column for cell in sheet.cells))

    def draw(ax: Any) -> None:
        for index, name in enumerate(names):
            cells = [cell for cell in sheet.cells if cell.column == name]
            x, y, printed = np.array(
                [(float(cell.row), cell.computed.value, cell.printed) for cell in cells], float
            ).T
            (line,) = ax.plot(x, y, _STYLES[index % len(_STYLES)], label=name)
            ax.plot(x, printed, "o", color=line.get_color(), fillstyle="none", markersize=5)
        if truth is not None:
            ax.axhline(truth, color="0.4", linewidth=0.8, label="truth", zorder=1)
        if limits is not None:
            ax.set_ylim(limits)
        _finish(ax, (sheet.key, label), log)

    figure = Figure(f"{caption} Lines are computed, and rings are printed.", draw)
    return dataclasses.replace(sheet, figures=[*sheet.figures, figure])


def _finish(ax: Any, labels: tuple[str, str], log: str) -> None:
    from bayesrel_jax.report import drawing

    for which in log:
        drawing.log_scale(ax, which)
    drawing.finish(ax, *labels)
    if len(ax.get_legend_handles_labels()[0]) > _MOST_INSIDE:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "ncols": 3}
        ax.legend(fontsize="small", frameon=False, **place)
