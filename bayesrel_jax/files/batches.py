"""Groups of unequal size as a few padded batches, built without a loop over the groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bayesrel_jax.files.cells import Vector

# Each shape costs a compilation, which takes about as long as a fit spends on this many cells.
_CELLS_A_COMPILATION = 2**21


class Batch(NamedTuple):
    """Groups that share a shape. Every leaf of `data` has a first axis, for `jax.vmap`."""

    groups: Vector  # for each entry along that axis, an index into the names of the groups
    data: Any


class Runs:
    """Rows sorted by their owner, seen as one run of rows for each owner."""

    def __init__(self, owner: Vector, owners: int) -> None:
        self.sizes = np.bincount(owner, minlength=owners)
        self.begins = np.cumsum(self.sizes) - self.sizes

    def buckets(self, chosen: Vector) -> Iterator[tuple[Vector, int]]:
        """The chosen owners, in sets of like size, each with the length of its longest run."""
        owners = np.flatnonzero(chosen)
        widths = 2 ** np.ceil(np.log2(np.maximum(self.sizes[owners], 1))).astype(np.int64)
        distinct = np.unique(widths).tolist()
        padding = 0
        for width, wider in zip(distinct, [*distinct[1:], None], strict=False):
            members = widths == width
            padding += int(members.sum()) * (wider - width) if wider else 0
            if wider and padding <= _CELLS_A_COMPILATION:
                widths[members] = wider
            else:
                padding = 0
                yield owners[members], int(self.sizes[owners[members]].max(initial=1))

    def padded(self, owners: Vector, width: int) -> tuple[Vector, Vector]:
        """Each owner's rows, with the last repeated up to `width`, and which of them are real."""
        sizes, steps = self.sizes[owners, None], np.arange(width)
        rows = self.begins[owners, None] + np.minimum(steps, sizes - 1)
        return np.maximum(rows, 0), steps < sizes

    def cumulative_sum(self, values: Vector) -> Vector:
        """Running totals that start afresh for each owner, so that none feels another's values."""
        totals = np.empty_like(values)
        for owners, width in self.buckets(self.sizes > 0):
            rows, real = self.padded(owners, width)
            totals[rows[real]] = np.cumsum(values[rows], axis=1)[real]
        return totals


def sort_by(owner: Vector, rows: Vector) -> Vector:
    """`rows`, sorted by their owners and otherwise in the same order."""
    keys = owner[rows]
    return rows if (keys[1:] >= keys[:-1]).all() else rows[np.argsort(keys, kind="stable")]


def stacked(template: Any, **leaves: Vector | None) -> Any:
    """`template` with these fields replaced by batches of them. No constructor runs."""
    return eqx.tree_at(
        lambda tree: [getattr(tree, name) for name in leaves],
        template,
        list(leaves.values()),
        is_leaf=lambda leaf: leaf is None,
    )
