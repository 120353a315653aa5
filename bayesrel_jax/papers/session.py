"""One run of `reproduce`: its settings, and the studies that its tables share."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

import bayesrel_jax as br
from bayesrel_jax.papers.cells import Computed

Result = TypeVar("Result")

_STEP = 1e-5  # relative, for central differences: about the cube root of float64's precision


@dataclasses.dataclass
class Session:
    """`replicates` replaces each study's own count. `progress` is passed to `br.run`."""

    replicates: int | None = None
    seed: int = 0
    progress: bool | None = False
    _done: dict[Any, Any] = dataclasses.field(default_factory=dict, repr=False)

    def run(self, studies: Any, replicates: int, **options: Any) -> "br.StudyResult":
        """Run studies at `replicates`, unless the session has a count of its own."""
        with warnings.catch_warnings():
            # Each cell reports its own failures and heavy tails.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
            count = self.replicates or replicates
            return br.run(studies, count, self.seed, progress=self.progress, **options)


def shared(work: Callable[..., Result]) -> Callable[..., Result]:
    """Make `work(session, *arguments)` run once a session, however many tables ask for it."""

    @functools.wraps(work)
    def once(session: Session, *arguments: Any) -> Result:
        if (work, arguments) not in session._done:
            session._done[work, arguments] = work(session, *arguments)
        return session._done[work, arguments]

    return once


def measured(row: Any, measure: str, paper_replicates: int, element: Any = ()) -> Computed:
    """A measure from a study's row, for a paper that averaged over `paper_replicates`."""
    names = (measure, f"{measure}_mcse", "imse_failed" if measure == "imse" else "failed")
    value, error, failed = (np.asarray(getattr(row, name))[element] for name in names)
    return Computed(
        float(value),
        float(error),
        paper_error=float(error) * math.sqrt(row.replicates / paper_replicates),
        replicates=row.replicates,
        paper_replicates=paper_replicates,
        failed=int(failed),
        heavy_tail=measure in row.unreliable,
    )


def of_means(
    function: Callable[..., Any], draws: Sequence[np.ndarray], paper_replicates: int
) -> Computed:
    """`function` of the means of several estimates, with its error by the delta method.

    `draws` holds, for each argument, every replicate's estimate.
    """
    table = np.stack(draws, axis=1)
    usable = table[np.isfinite(table).all(axis=1)]
    if len(usable) < 2:
        return Computed(math.nan, math.nan, replicates=len(table), failed=len(table) - len(usable))
    means = usable.mean(axis=0)
    steps = np.diag(_STEP * np.where(means == 0, 1.0, means))
    slopes = [(function(*means + h) - function(*means - h)) / (2 * h.sum()) for h in steps]
    spread = float(np.std(usable @ np.array(slopes, float), ddof=1))
    return Computed(
        float(function(*means)),
        spread / math.sqrt(len(usable)),
        paper_error=spread / math.sqrt(paper_replicates),
        replicates=len(table),
        paper_replicates=paper_replicates,
        failed=len(table) - len(usable),
    )


def rounding_error(function: Callable[[np.ndarray], Any], inputs: Any, unit: float) -> np.ndarray:
    """The standard error of `function(inputs)` that comes of printing the inputs to `unit`."""
    inputs = np.asarray(inputs, float)
    centre = np.asarray(function(inputs))
    shifts = [np.asarray(function(inputs + step)) - centre for step in unit * np.eye(inputs.size)]
    return np.sqrt(np.sum(np.square(shifts), axis=0) / 12)  # the variance of a uniform error
