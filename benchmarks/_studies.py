"""What the benchmarks of whole studies share: simulate, estimate and summarise, on all cores.

Each contender's error is the worst of its estimates on some data sets of the same scenario,
against SciPy's adaptive quadrature at 1e-10.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import integrate

import bayesrel_jax as br
from bayesrel_jax import estimators
from benchmarks.harness import Contender, in_threads, relative_error

Columns = tuple[np.ndarray, ...]
"""What a peer knows of some data sets: arrays with one row each."""


def posterior_mean(log_density: Callable[[float], float], cuts: Sequence[float]) -> float:
    """The mean of a density that lies between the first and last of `cuts`."""
    top = max(map(log_density, np.linspace(cuts[0], cuts[-1], 60)[1:-1]))

    def moment(order: int) -> float:
        return integrate.quad(
            lambda x: x**order * np.exp(log_density(x) - top),
            cuts[0],
            cuts[-1],
            points=cuts[1:-1],
            epsabs=0,
            epsrel=1e-10,
            limit=500,
        )[0]

    return moment(1) / moment(0)


def legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def in_numba(kernel: Callable[..., Any]) -> Callable[..., np.ndarray]:
    """`kernel`, compiled on first use. It is given Numba's `prange` as a global of that name."""

    @functools.cache
    def compiled() -> Any:
        import numba

        kernel.__globals__["prange"] = numba.prange
        return numba.njit(kernel, parallel=True, fastmath=True, error_model="numpy")

    return lambda *columns: compiled()(*columns)


@dataclasses.dataclass
class Scenario:
    """A study of posterior means, one for each model.

    Attributes:
        read: A peer's columns, from the times of our data sets.
        draw: A peer's own simulation: `(generator, count) -> columns`.
        exact: The posterior means for one row of the columns.
        checked: How many data sets the errors are measured on.
    """

    truth: Any
    design: Any
    target: str
    models: Mapping[str, Any]
    read: Callable[[np.ndarray], Columns]
    draw: Callable[..., Columns]
    exact: Callable[..., Sequence[float]]
    checked: int = 40

    @functools.cached_property
    def _study(self) -> Any:
        chosen = {name: estimators.Bayes(model) for name, model in self.models.items()}
        return br.Study(
            truth=self.truth, design=self.design, targets=[self.target], estimators=chosen
        )

    @functools.cached_property
    def _replayed(self) -> tuple[Columns, np.ndarray, np.ndarray]:
        """Our study's first data sets, its estimates from them, and the exact ones."""
        bare = dataclasses.replace(self._study, estimators={"none": lambda _: 1.0})
        first = [br.replay(bare, index) for index in range(self.checked)]
        columns = self.read(np.stack([replicate.data.times for replicate in first]))
        result = br.run(self._study, self.checked, keep=True)
        ours = [result.estimates(name, self.target).value for name in self.models]
        exact = [self.exact(*row) for row in zip(*columns, strict=True)]
        return columns, np.transpose(ours), np.array(exact)

    def ours(self, count: int) -> Contender:
        """`br.run`. Its tables are built in the first call, and so count as compilation."""

        def error(result: Any) -> float:
            failed = any(result[name, self.target].failed for name in self.models)
            return np.inf if failed else relative_error(*self._replayed[1:])

        return Contender("bayesrel", lambda: br.run(self._study, count), count, error)

    def peer(
        self,
        name: str,
        estimate: Callable[..., np.ndarray],
        count: int,
        target: float | None,
        chunk: int | None = None,
        batch: int | None = None,
    ) -> Contender:
        """A study by `estimate(*columns)`. Without a `chunk`, it brings its own threads.

        With a `batch`, it draws so many data sets at a time. That pays for a very quick peer, whose
        arrays then stay in the cache.
        """
        true = float(getattr(self.truth, self.target))

        def sums(columns: Columns, step: int) -> np.ndarray:
            starts = range(0, len(columns[0]), step)
            parts = [estimate(*(column[i : i + step] for column in columns)) for i in starts]
            errors = np.concatenate(parts) - true
            squares = errors * errors
            return np.array([x.sum(axis=0) for x in (errors, squares, squares * squares)])

        def run() -> np.ndarray:
            shares = 16 if count >= 1600 else 1
            if batch is not None:
                shares = math.ceil(count / batch)
            generators = np.random.default_rng(0).spawn(shares)
            draw = functools.partial(self.draw, count=count // shares)
            if chunk is None:
                return sum(sums(columns, count) for columns in in_threads(draw, generators))
            return sum(in_threads(lambda generator: sums(draw(generator), chunk), generators))

        def error(_: Any) -> float:
            columns, _, exact = self._replayed
            return relative_error(estimate(*columns).reshape(exact.shape), exact)

        return Contender(name, run, count, error, target)
