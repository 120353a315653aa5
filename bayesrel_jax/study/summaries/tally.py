"""Everything that is remembered of a run of consecutive replicates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.numerics.status import Status
from bayesrel_jax.study.execution.kernel import Outcome
from bayesrel_jax.study.summaries.integrals import Integral
from bayesrel_jax.study.summaries.moments import Moments

PROBE = 8
"""How many first estimates are remembered, for a resumed run to check itself against."""


class TargetLayout(NamedTuple):
    """A target's name and shape, a curve's points, and which estimators give intervals for it."""

    name: str
    shape: list[int]
    at: np.ndarray | None
    integral: Integral | None
    has_interval: list[bool]


class Layout(NamedTuple):
    """What the axes of a scenario's tally mean. With `drawn`, the truth varies."""

    estimators: list[str]
    targets: list[TargetLayout]
    losses: list[str]
    level: float | None
    drawn: bool


class TargetTally(NamedTuple):
    """One target's tally. Arrays start with the axes (element, estimator).

    Attributes:
        series: The moments of each per-replicate quantity.
        truth: The first replicate's true values.
        failures: Counts, by status along the last axis.
        first_failure: The first replicate that failed, or -1.
        probe: The first few estimates.
    """

    series: dict[str, Moments]
    truth: np.ndarray
    failures: np.ndarray
    first_failure: np.ndarray
    probe: np.ndarray

    def merged(self, later: "TargetTally") -> "TargetTally":
        statuses = max(self.failures.shape[-1], later.failures.shape[-1])
        failures = np.zeros((*self.failures.shape[:-1], statuses), np.int64)
        for side in (self, later):  # a stored tally may know fewer statuses than this release
            failures[..., : side.failures.shape[-1]] += side.failures
        return TargetTally(
            {name: moments.merged(later.series[name]) for name, moments in self.series.items()},
            self.truth,
            failures,
            np.where(self.first_failure < 0, later.first_failure, self.first_failure),
            np.concatenate([self.probe, later.probe], -1)[..., :PROBE],
        )


Kept = dict[str, np.ndarray]
"""One target's per-replicate arrays by name, each with the replicates along its last axis."""


class Tally(NamedTuple):
    """The tally of replicates `start` up to `stop`, by target."""

    start: int
    stop: int
    targets: list[TargetTally]

    def merged(self, later: "Tally") -> "Tally":
        """This tally followed by the one that starts where it stops."""
        with np.errstate(all="ignore"):
            targets = [a.merged(b) for a, b in zip(self.targets, later.targets, strict=True)]
        return Tally(self.start, later.stop, targets)


def summarise(
    layout: Layout, outcome: Outcome, start: int, keep: bool
) -> tuple[Tally, list[Kept] | None]:
    """Reduce the outcomes of replicates from `start` on; with `keep`, also return them."""
    with np.errstate(all="ignore"):
        parts = [_summarise(layout, outcome, t, start, keep) for t in range(len(layout.targets))]
    tally = Tally(start, start + len(outcome.truths[0]), [part for part, _ in parts])
    return tally, [kept for _, kept in parts] if keep else None


def _summarise(
    layout: Layout, outcome: Outcome, t: int, start: int, keep: bool
) -> tuple[TargetTally, Kept]:
    cells, integral = [row[t] for row in outcome.cells], layout.targets[t].integral
    value = _stack([cell.value for cell in cells])
    status = _stack([cell.status for cell in cells], np.int8)
    truth = _stack([outcome.truths[t] if layout.drawn else outcome.truths[t][:1]])
    probe = value[..., :PROBE].copy()
    kept = {}
    if keep:
        truths = np.broadcast_to(truth, (*truth.shape[:2], value.shape[-1]))
        kept = {"value": value.copy(), "status": status, "truth": truths}

    series = {}
    if layout.drawn:
        error = value - truth
        series["estimate"] = Moments.of(value, tail=True)
        series["relative_error"] = Moments.of(error / truth, tail=True)
    else:
        error = np.subtract(value, truth, out=value)
    squared = np.square(error)
    if integral is not None:
        integrated = np.einsum("e,ean->an", integral.weights, squared)[None]
        series["integrated"] = Moments.of(integrated, tail=True)
    series["squared_error"] = squares = Moments.of(squared, tail=True)
    series["error"] = Moments.of(error)._replace(largest=np.sqrt(squares.largest))
    for i, name in enumerate(layout.losses):
        losses = np.where(status == 0, _stack([cell.losses[i] for cell in cells]), np.nan)
        series[f"loss:{name}"] = Moments.of(losses, tail=True)
    if layout.level is not None:
        missing = np.full(cells[0].value.shape, np.nan)
        lower, upper = (
            _stack([missing if cell.interval is None else cell.interval[end] for cell in cells])
            for end in (0, 1)
        )
        width = upper - lower
        covered = np.where(np.isnan(width), np.nan, (lower <= truth) & (truth <= upper))
        series["covered"], series["width"] = Moments.of(covered), Moments.of(width, tail=True)
        if keep:
            kept |= {"lower": lower, "upper": upper}

    failures = np.zeros((*status.shape[:2], max(Status) + 1), np.int64)
    first = np.full(status.shape[:2], -1, np.int64)
    if status.any():
        failed = status != 0
        for code in np.unique(status[failed]):
            failures[..., code] = np.count_nonzero(status == code, axis=-1)
        first = np.where(failed.any(-1), start + failed.argmax(-1), first)
    return TargetTally(series, truth[:, 0, 0].copy(), failures, first, probe), kept


def _stack(arrays: Sequence[Any], dtype: type = np.float64) -> np.ndarray:
    """Each estimator's array (replicate, ...) in one new array (element, estimator, replicate)."""
    replicates = len(arrays[0])
    stacked: np.ndarray = np.empty((arrays[0].size // replicates, len(arrays), replicates), dtype)
    for estimator, array in enumerate(arrays):
        stacked[:, estimator] = array.reshape(replicates, -1).T
    return stacked
