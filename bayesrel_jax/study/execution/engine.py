"""A scenario made quick: tuned stand-ins first, and the original for what they give up on."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.inference.posterior import Interval
from bayesrel_jax.inference.tuned.designs import tuned_design
from bayesrel_jax.numerics.status import Status
from bayesrel_jax.study.execution.batching import Batched
from bayesrel_jax.study.execution.kernel import Cell, Kernel, Outcome
from bayesrel_jax.study.execution.once import Once

# A stand-in gives up on few replicates, and each of the repair's chunks is paid for in full.
_REPAIR_CHUNK = 8


def tuned(kernel: Kernel) -> tuple[Kernel, dict[int, Kernel]]:
    """The kernel with every stand-in in place, and by position the kernels that repair them."""
    kernel = dataclasses.replace(kernel, design=tuned_design(kernel.design, kernel.truth))
    chosen, repairs = {}, {}
    for e, (name, given) in enumerate(zip(kernel.estimator_names, kernel.estimators, strict=True)):
        stand_in = None
        if isinstance(given, Estimator):
            stand_in = given._tuned(kernel.truth, kernel.design, kernel.targets)
        chosen[name] = given if stand_in is None else stand_in
        if stand_in is not None:
            repairs[e] = kernel.with_estimators({"repair": given})
    return kernel.with_estimators(chosen), repairs


class Engine:
    """A function from keys to outcomes. A repair is compiled only when it is first needed."""

    def __init__(self, kernel: Kernel, devices: tuple[Any, ...], chunk_size: int | None) -> None:
        self.kernel, self._repairs = tuned(kernel)
        self.devices = devices
        self.main = Batched(self.kernel, devices, chunk_size)
        self._compiled = Once(len(self._repairs))

    def __call__(self, keys: np.ndarray) -> Outcome:
        outcome = self.main(keys)
        cells = list(outcome.cells)
        for e, repair in self._repairs.items():
            redo = np.zeros(len(keys), bool)
            for cell in cells[e]:
                for mask in _given_up(cell):
                    redo |= mask if mask.ndim == 1 else mask.reshape(len(keys), -1).any(-1)
            if redo.any():
                (rows,) = np.nonzero(redo)
                build = functools.partial(Batched, repair, self.devices[:1], None, _REPAIR_CHUNK)
                (redone,) = self._compiled.get(e, build)(keys[rows]).cells
                cells[e] = tuple(map(functools.partial(_patched, rows), cells[e], redone))
        return Outcome(outcome.truths, tuple(cells))


def _given_up(cell: Cell) -> list[np.ndarray]:
    """Where a stand-in gave up on the estimate, and where on the interval if there is one."""
    masks = [cell.status == np.int8(Status.INACCURATE)]
    if cell.interval is not None:
        masks.append(np.isnan(cell.interval.lower) | np.isnan(cell.interval.upper))
    return masks


def _patched(rows: np.ndarray, cell: Cell, redone: Cell) -> Cell:
    """`cell` with what was given up on taken from `redone`, which holds the given rows."""

    def patch(mask: np.ndarray, old: Any, new: Any) -> Any:
        old = np.array(old)
        old[rows] = np.where(mask[rows], new, old[rows])
        return old

    masks = _given_up(cell)
    points = (cell._replace(interval=None), redone._replace(interval=None))
    patched = jax.tree.map(functools.partial(patch, masks[0]), *points)
    if cell.interval is None or redone.interval is None:
        return patched._replace(interval=cell.interval)
    ends = map(functools.partial(patch, masks[1]), cell.interval, redone.interval)
    return patched._replace(interval=Interval(*ends))
