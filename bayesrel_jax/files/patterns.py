"""Patterns in the sampled numbers of a column, which tell what it holds whatever its name is.

NaN is a blank. `owner` numbers the system, or the group, of each row.
"""

import numpy as np

from bayesrel_jax.files.batches import Runs
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.glance import HEAD

_BEYOND_CHANCE = 1e-4
_MISTYPED_SHARE = 0.02


def finite(values: Vector) -> Vector:
    """The values that are neither blank nor infinite."""
    return values[np.isfinite(values)]


def never_above(low: Vector, high: Vector) -> bool:
    """Whether `low <= high` wherever both are given, but for a few slips in a clear pattern."""
    both = ~np.isnan(low) & ~np.isnan(high)
    slips = np.count_nonzero(low > high)
    if not slips:
        return bool(both.any())
    expected = both.sum() * (1 - _share_ordered(low[both], high[both]))
    return bool(slips <= _MISTYPED_SHARE * both.sum() and expected > 10 + 5 * slips)


def ordered_by_design(low: Vector, high: Vector) -> bool:
    """Whether columns with no tie between them would hardly keep `low <= high` in every row."""
    both = ~np.isnan(low) & ~np.isnan(high)
    if not never_above(low, high):
        return False
    return bool(_share_ordered(low[both], high[both]) ** both.sum() < _BEYOND_CHANCE)


def surely_ends(lower: Vector, upper: Vector) -> bool:
    """Whether two columns are ordered as the ends of intervals are, and two lists would not be."""
    telling = (lower == 0).any() or (lower == upper).any() or ordered_by_design(lower, upper)
    return bool(telling) and never_above(lower, upper)


def _share_ordered(low: Vector, high: Vector) -> float:
    """The share of all pairs, from any two rows, in which `low <= high`."""
    return float(np.searchsorted(np.sort(low), high, side="right").mean() / len(low))


def overlap(low: Vector, high: Vector) -> bool:
    """Whether some of `low` reaches some of `high`, so that they are on one scale."""
    return bool(finite(low).max(initial=-np.inf) >= finite(high).min(initial=np.inf))


def is_levels(values: Vector) -> bool:
    """Whether a few values recur, as the settings of a test do."""
    given = finite(values)
    return len(np.unique(given)) <= min(len(given) / 2, 8)


def is_numbering(values: Vector, owner: Vector) -> bool:
    """Whether the values count off the rows, or each owner's rows, or are serial numbers."""
    values, owner = values[:HEAD], owner[:HEAD]
    if len(values) < 3 or not np.isfinite(values).all() or (values % 1).any():
        return False
    if (np.diff(values) == 1).all():
        return True
    order = np.argsort(owner, kind="stable")
    steps = np.diff(values[order])[np.diff(owner[order]) == 0]
    if len(steps) > 1 and (steps == 1).all():
        return True
    distinct, least = len(np.unique(values)) == len(values), values.min()
    shuffled = np.ptp(values) == len(values) - 1 and (least > 20 or len(values) >= 8)
    return bool(distinct and (shuffled or (least >= 1000 and np.ptp(values) < least / 20)))


def is_years(values: Vector) -> bool:
    """Whether the values are calendar years, and not round numbers near 2000."""
    given = finite(values)
    return bool(((given > 1900) & (given < 2100) & (given % 1 == 0)).all() and (given % 50).any())


def is_blocks(values: Vector) -> bool:
    """Whether the rows are labelled 1, 1, 2, 2, 3, 3 or 1, 2, 3, 1, 2, 3, as groups are."""
    values = values[:HEAD]
    levels, sizes = np.unique(values, return_counts=True)
    if len(levels) < 3 or sizes.min() < 2 or (np.diff(levels) != 1).any():
        return False
    in_turn = (values[len(levels) :] == values[: -len(levels)]).all()
    return bool(in_turn or (np.diff(values) >= 0).all())


def grid_step(values: Vector, owner: Vector) -> float | None:
    """The step h, if each owner's values are h, 2h, 3h, ... or 0, h, 2h, ... in some order."""
    if not np.isfinite(values).all() or not (values > 0).any():
        return None
    order, step = np.lexsort((values, owner)), values[values > 0].min()
    runs = Runs(owner[order], int(owner.max()) + 1)
    places = np.arange(len(values)) - runs.begins[owner[order]] + (values.min() > 0)
    even = np.allclose(values[order], step * places, rtol=1e-9, atol=0)
    return float(step) if even and runs.sizes.max() > 1 else None


def is_grid(values: Vector, owner: Vector, least: int = 3) -> bool:
    """Whether the first rows, of which there are at least so many, have a `grid_step`."""
    enough = len(np.unique(values[:HEAD])) >= least
    return enough and grid_step(values[:HEAD], owner[:HEAD]) is not None


def tiles(lower: Vector, upper: Vector) -> bool:
    """Whether there are several distinct intervals, and none overlaps another."""
    pairs = np.unique(np.stack([lower, upper], axis=1), axis=0)
    return len(pairs) > 1 and bool((pairs[1:, 0] >= pairs[:-1, 1]).all())


def is_ragged(values: Vector) -> bool:
    """Whether a column stops short: its blanks all come after its last value."""
    blank = np.isnan(values)
    return bool(blank[-1] and not blank[0] and (np.diff(blank.astype(int)) >= 0).all())


def are_uneven(first: Vector, second: Vector) -> bool:
    """Whether two columns are lists of their own: one stops short, or each row has just one."""
    return is_ragged(first) != is_ragged(second) or bool(
        (np.isnan(first) != np.isnan(second)).all()
    )


def of_each(values: Vector, owner: Vector) -> Vector | None:
    """The value of each owner, NaN if it has none; None if some owner has two."""
    each, given = np.full(owner.max() + 1, np.nan), ~np.isnan(values)
    each[owner[given]] = values[given]
    return each if (each[owner[given]] == values[given]).all() else None


def largest_of_each(values: Vector, owner: Vector) -> Vector:
    """The largest value of each owner, NaN if it has none."""
    largest = np.full(owner.max() + 1, np.nan)
    np.fmax.at(largest, owner, values)
    return largest


def unexplained_losses(at_risk: Vector, leaving: Vector, owner: Vector) -> Vector:
    """How many more units go between each row and its owner's next than `leaving` says."""
    order = np.argsort(owner[:HEAD], kind="stable")
    losses = at_risk[order][:-1] - np.nan_to_num(leaving[order][:-1]) - at_risk[order][1:]
    return losses[np.diff(owner[order]) == 0]
