"""Groups of unequal size as a few padded batches, built without a loop over the groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayesrel_jax.files.cells import CHUNK, Vector, starts_run
from bayesrel_jax.files.threads import in_pieces

# Each shape costs a compilation, which takes about as long as a fit spends on this many cells.
_CELLS_A_COMPILATION = 2**21


class Batch(NamedTuple):
    """Groups that share a shape. Every leaf of `data` has a first axis, for `jax.vmap`."""

    groups: Vector  # for each entry along that axis, an index into the names of the groups
    data: Any


class Runs:
    """Rows sorted by their owner, seen as one run of rows for each owner."""

    def __init__(self, owner: Vector, owners: int) -> None:
        heads = np.flatnonzero(starts_run(owner))
        self.sizes = np.zeros(owners, np.intp)
        self.sizes[owner[heads]] = np.diff(heads, append=len(owner))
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

    def filled(self, values: Vector, owners: Vector, width: int, padding: Vector) -> Vector:
        """Each owner's values, and then its `padding` up to `width`."""
        windows = sliding_window_view(np.append(values, np.zeros(width, values.dtype)), width)
        found, steps = np.empty((len(owners), width), values.dtype), np.arange(width)

        def fill(span: slice) -> None:
            real = steps < self.sizes[owners[span], None]
            found[span] = np.where(real, windows[self.begins[owners[span]]], padding[span, None])

        in_pieces(fill, len(owners), max(CHUNK // width, 1))
        return found

    def cumulative_sum(self, values: Vector) -> Vector:
        """Running totals that start afresh for each owner, so that none feels another's values."""
        totals = np.empty_like(values)
        for owners, width in self.buckets(self.sizes > 0):
            rows, real = self.padded(owners, width)
            totals[rows[real]] = np.cumsum(values[rows], axis=1)[real]
        return totals


def sort_by(owner: Vector, rows: Vector) -> Vector:
    """`rows`, sorted by their owners and otherwise in the same order."""
    if (owner[1:] >= owner[:-1]).all():
        return rows
    return rows[np.argsort(owner[rows], kind="stable")]


def stacked(template: Any, **leaves: Vector | None) -> Any:
    """`template` with these fields replaced by batches of them. No constructor runs."""
    return eqx.tree_at(
        lambda tree: [getattr(tree, name) for name in leaves],
        template,
        list(leaves.values()),
        is_leaf=lambda leaf: leaf is None,
    )
