"""The steps after a study's first program. Each answers some replicates for some estimators."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from bayesrel_jax.inference.engine.rungs import Reading, Rung
from bayesrel_jax.inference.posterior import posterior_for
from bayesrel_jax.study.execution.batching import Batched
from bayesrel_jax.study.execution.cells import Rows, taken, unanswered
from bayesrel_jax.study.execution.kernel import Cell, Kernel
from bayesrel_jax.study.execution.once import Once

Answers = dict[int, tuple[Cell, ...]]
"""By an estimator's position, its cells for the replicates that were asked for."""


class Batch(NamedTuple):
    """What the first program left of some replicates, besides its cells."""

    keys: np.ndarray
    truths: Any
    valid: Any
    readings: tuple[Any, ...]


class Step(abc.ABC):
    """A way to answer for the estimators at the positions `members`, less those `distrusted`."""

    def __init__(self, kernel: Kernel, members: list[int]) -> None:
        self.kernel, self.members = kernel, members
        self.distrusted: set[int] = set()
        self._compiled = Once(2)

    @abc.abstractmethod
    def answer(self, batch: Batch, replicates: np.ndarray, so_far: Rows | None) -> Answers:
        """Answer these replicates of the batch. What is answered `so_far` may be left as it is."""


class _Judge(eqx.Module):
    kernel: Kernel
    rung: Rung

    def __call__(self, inputs: tuple[Any, Any, Reading]) -> Any:
        (truths, valid, reading), estimators = inputs, self.kernel.estimators
        post = self.rung(reading)
        fits = [one._fit_from(post, summary_for(one, reading)) for one in estimators]
        return self.kernel.judge(fits, truths, valid)


def summary_for(estimator: Any, reading: Reading) -> Any:
    """The data's summary, if the estimator reads it."""
    return reading.content[0] if estimator._reads_summary() else None


class OnRung(Step):
    """From a reading that the first program made, with the targets evaluated for each replicate."""

    def __init__(
        self,
        kernel: Kernel,
        members: list[int],
        reading: int,
        rung: Rung,
        devices: tuple[Any, ...],
        chunk: int | None,
    ) -> None:
        super().__init__(kernel, members)
        self._reading, self._judge, self._settings = reading, _Judge(kernel, rung), (devices, chunk)

    def answer(self, batch: Batch, replicates: np.ndarray, so_far: Rows | None) -> Answers:
        inputs = batch.truths, batch.valid, batch.readings[self._reading]
        if len(replicates) < len(batch.keys):
            inputs = taken(inputs, replicates)
        program = self._compiled.get((), lambda: Batched(self._judge, inputs, *self._settings))
        return dict(zip(self.members, program(inputs), strict=True))


class Resimulated(Step):
    """By the estimators themselves, compiled, from the replicates' keys."""

    def __init__(
        self, kernel: Kernel, members: list[int], devices: tuple[Any, ...], chunk: int | None
    ) -> None:
        super().__init__(kernel, members)
        self._devices, self._most = devices, chunk

    def answer(self, batch: Batch, replicates: np.ndarray, so_far: Rows | None) -> Answers:
        keys = batch.keys[replicates]
        program = self._compiled.get(
            (), lambda: Batched(self.kernel, keys, self._devices, None, self._most)
        )
        return dict(zip(self.members, program(keys).cells, strict=True))


def full_posterior(model: Any, data: Any) -> Any:
    """`posterior`, but data that the model rules out give a status and do not raise."""
    return posterior_for.solve(model.family, model, data)


class OnHost(Step):
    """By the full posterior, placed for one data set at a time."""

    def __init__(
        self, kernel: Kernel, members: list[int], model: Any, simulate: Callable[[np.ndarray], Any]
    ) -> None:
        super().__init__(kernel, members)
        self._model, self._simulate = model, simulate

    def answer(self, batch: Batch, replicates: np.ndarray, so_far: Rows | None) -> Answers:
        simulated = self._simulate(batch.keys[replicates])
        answers = []
        for i, replicate in enumerate(replicates):
            one = taken(simulated, i)
            done = None if so_far is None else taken(so_far, [replicate])
            answers.append(self.judged(full_posterior(self._model, one[-1]), one, done))
        return jax.tree.map(lambda *parts: np.stack(parts), *answers)

    def judged(self, post: Any, simulated: tuple[Any, Any, Any], so_far: Rows | None) -> Answers:
        """The answers for one replicate, from its posterior."""
        truths, valid, data = simulated
        intervals: dict[Any, Any] = {}

        def cell(e: int, t: int) -> Cell:
            if so_far is not None and not unanswered((so_far[e][t],)).any():
                return taken(so_far[e][t], 0)
            fit = self.kernel.estimators[e]._fit_from(post, data)
            return self.kernel.cell(e, t, fit, truths[t], valid, intervals)

        return {e: tuple(cell(e, t) for t in range(len(truths))) for e in self.members}
