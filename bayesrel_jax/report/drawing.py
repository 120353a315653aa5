"""What all the plots share: axes, labels, and a fitted curve with its band."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit
from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.targets import Curve
from bayesrel_jax.models.base import Model
from bayesrel_jax.numerics.checks import as_real, enforce, within
from bayesrel_jax.numerics.status import Estimate
from bayesrel_jax.report.document import printable

Fit = Model | MaximumLikelihoodFit | Posterior
DATA_COLOUR = "0.25"
# Points on a fitted curve. A posterior pays for three quantiles at each.
POINTS = 48
# More marks than this cannot be told apart, and only swell the file.
_MOST_MARKS = 1000
_DATA = "bayesrel-data"


def literal(text: object) -> str:
    """`text` in the form that matplotlib shows unchanged."""
    text = printable(text).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore, so lead with a zero-width space.
    return f"\u200b{text}" if text.startswith("_") else text


def axes_for(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    # Imported here so that drawing on given axes never chooses a window system.
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def finish(ax: Axes, x: str, y: str) -> Axes:
    """Name the axes, and add the grid and the legend."""
    ax.set(xlabel=literal(x), ylabel=literal(y), axisbelow=True)
    ax.grid(visible=True, color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", edgecolor="none")
    return ax


def log_scale(ax: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers. Call it after drawing."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    # Under three decades, powers of ten alone would leave too few labels.
    steps = (1, 1.5, 2, 3, 4, 5, 7) if high < 10 * low else (1, 2, 5) if high < 1e3 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def with_unit(name: str, unit: str, joint: str = "") -> str:
    """An axis label such as "Age (hours)"."""
    return f"{name} ({joint}{unit})" if unit else name


def note(ax: Axes, text: str) -> None:
    """Say, above the plot, why something is missing from it."""
    lines = [line for line in ax.get_title("left").split("\n") if line]
    lines = list(dict.fromkeys([*lines, literal(text)]))
    ax.set_title("\n".join(lines), loc="left", fontsize="small", color="#a04000", wrap=True)


def lacks_data(ax: Axes) -> bool:
    """Whether the data have yet to be drawn on `ax`."""
    return all(line.get_gid() != _DATA for line in ax.lines)


def draw_data(ax: Axes, x: np.ndarray, y: np.ndarray, label: str, *, steps: bool = False) -> None:
    """Draw marks, or steps that hold each `y` from its `x` on. Thin them if they are very many."""
    if x.size > _MOST_MARKS:
        # Even in rank, in log rank from each end, and in x: no axis scale then shows a gap.
        share = _MOST_MARKS // 4
        ranks = np.geomspace(1, x.size, share).round() - 1
        by_value = np.searchsorted(x, np.linspace(x[0], x[-1], share))
        kept = [np.linspace(0, x.size - 1, share), ranks, x.size - 1 - ranks, by_value]
        rows = np.unique(np.concatenate(kept).astype(int))
        x, y = x[rows], y[rows]
    style: dict[str, Any] = {"color": DATA_COLOUR, "label": label, "gid": _DATA, "zorder": 3}
    if steps:
        ax.plot(x, y, drawstyle="steps-post", linewidth=1.1, **style)
    else:
        ax.plot(x, y, "o", markersize=3.5, **style)


def bin_edges(times: np.ndarray, counts: np.ndarray, start: float, end: float) -> np.ndarray:
    """Edges from `start` to `end` of bins that hold like numbers of failures at sorted `times`."""
    total = counts.sum()
    # The cube root balances noise against blur, as for a histogram.
    bins = min(max(1, round(1.5 * math.cbrt(total))), max(1, int(total // 3)), 30)
    rows = np.searchsorted(np.cumsum(counts), total * np.arange(1, bins) / bins)
    return np.unique(np.concatenate([[start], times[rows], [end]]))


def draw_fit(
    ax: Axes,
    fit: Fit | None,
    name: str,
    t: np.ndarray,
    level: float,
    label: str | None,
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    """Draw `transform` of the curve `name` of `fit`. Whatever failed is left out, with a note."""
    enforce([within("level", as_real(level, "level"), 0.0, 1.0)])
    if fit is None:
        return
    curve, band = Curve(name, as_real(t)), []
    if isinstance(fit, Model):
        kind, centre = "Model", _evaluate(curve, fit)
    elif isinstance(fit, MaximumLikelihoodFit):
        if not fit.ok:
            note(ax, fit.message)
            return
        kind, centre = "Maximum likelihood", _evaluate(curve, fit.model)
    elif isinstance(fit, Posterior):
        try:
            estimates = [fit.quantile(curve, p) for p in (0.5, (1 - level) / 2, (1 + level) / 2)]
            kind = "Posterior median"
        except ValueError:  # Some posteriors have only moments. Any other fault recurs here.
            estimates, kind = [fit.estimate(curve)], "Posterior mean"
        centre, *band = (_values(ax, estimate) for estimate in estimates)
    else:
        raise TypeError(f"fit must be a model, an MLE or a posterior, got {type(fit).__name__}")
    shown = literal(kind if label is None else label)
    (line,) = ax.plot(t, transform(np.asarray(centre)), label=shown)
    if band:
        lower, upper = map(transform, band)
        named = f"{100 * level:g}% credible band" if label is None else None
        ax.fill_between(t, lower, upper, color=line.get_color(), alpha=0.18, lw=0, label=named)


@eqx.filter_jit
def _evaluate(curve: Curve, model: Model) -> Any:
    return curve(model)


def _values(ax: Axes, estimate: Estimate) -> np.ndarray:
    if np.any(np.asarray(estimate.status)):
        note(ax, f"Some of the curve is missing. {estimate.message}")
    return np.asarray(estimate.value, float)
