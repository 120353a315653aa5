"""One polynomial in front of a power law table, for the likely data under a fixed truth.

A table must find the likelihood's peak and then fetch a cell's coefficients, which together cost
more than simulating the data. A single polynomial needs neither. It is fitted to the table's own
answers and checked against them, and the table still answers outside its range.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.inference.tuned.registry import Tuned
from bayesrel_jax.inference.tuned.table import Table
from bayesrel_jax.losses import Loss, SquaredError
from bayesrel_jax.models.power_law import PowerLaw
from bayesrel_jax.numerics.expectations import Expectation
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.status import Estimate
from bayesrel_jax.numerics.transforms import any_in_batch, equal_trees

# For each power of the second statistic, the highest power of the first. Terms that are high in
# both matter only in the corners of a square, which the disc leaves out.
_DEGREES = (14, 12, 10, 8, 7, 5, 3, 1, 0)
_RADIUS = 5.0  # of the disc, in deviations: few chunks then need the table at all
_RINGS, _SPOKES = 16, 64  # of the points that are fitted, fifteen for each term
_MARGIN = 2.0  # at those points the fit must be this much better than the tolerance


class Surface(eqx.Module):
    """`data -> posterior`, for the one target and the loss of `table`.

    The statistics are ln T and Σ ln(T/t_i). They are independent, so likely data fill an ellipse.

    Attributes:
        centre: That of the ellipse.
        scale: What takes offsets from the centre to the unit disc.
        coefficients: For each power of the second offset, those of the first, from the constant up.
        error: A bound on the relative error inside the disc.
    """

    table: Table
    centre: Float[np.ndarray, "2"]
    scale: Float[np.ndarray, "2"]
    coefficients: list[np.ndarray]
    error: Float[np.ndarray, ""]
    n: int = eqx.field(static=True)

    def __call__(self, data: Any) -> Posterior:
        return _SurfacePosterior(surface=self, data=data, status=self.table(data).status)

    def at(self, data: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The polynomial's value, and whether these data are among those that it serves."""
        statistics = PowerLaw._summarise(data, {})
        point = statistics.log_end, statistics.log_ratio_sum
        first, second = ((x - self.centre[i]) * self.scale[i] for i, x in enumerate(point))
        rows = [_horner(jnp.unstack(row), first) for row in self.coefficients]
        usual = statistics.valid & (statistics.failures == self.n) & statistics.single
        return _horner(rows, second), usual & (first * first + second * second <= 1)


def _horner(terms: Sequence[Array], x: Array) -> Array:
    return functools.reduce(lambda total, term: total * x + term, terms[::-1])


class _SurfacePosterior(Posterior):
    surface: Surface
    data: Any
    status: Array

    def estimate(self, target: Target, loss: Loss | None = None) -> Estimate:
        surface, table = self.surface, self.surface.table
        loss = SquaredError() if loss is None else loss
        same_question = equal_trees((target, loss), (table.targets[0], table.loss))
        if same_question is None:
            return table(self.data).estimate(target, loss)
        value, inside = surface.at(self.data)
        served = inside & same_question
        value = jnp.where(served, value, jnp.nan)

        def alone() -> Estimate:
            return Estimate.of(value, surface.error * jnp.abs(value))

        def with_table() -> Estimate:
            pick = functools.partial(jnp.where, served)
            return jax.tree.map(pick, alone(), table(self.data).estimate(target, loss))

        # A data set gets the same answer in either branch, so its neighbours do not matter.
        return jax.lax.cond(any_in_batch(jnp.isnan(value)), with_table, alone)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        return self.surface.table(self.data)._expect(target, expectation)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self.surface.table(self.data).log_evidence


def with_surface(table: Table, truth: PowerLaw, n: int) -> Tuned:
    """`table` behind a surface for `n` failures from `truth`; or alone, if no polynomial fits."""
    centre, half = _ellipse(truth, n)
    # The rings crowd towards the rim, where a polynomial strays most.
    radii = np.cos(np.pi / 2 * np.arange(_RINGS) / _RINGS)
    places = np.outer(radii, np.exp(2j * np.pi * np.arange(_SPOKES) / _SPOKES)).ravel()
    first, second = places.real, places.imag
    answers = _answers(table, n, centre + half * np.column_stack([first, second]))
    if np.any(np.asarray(answers.status)):
        return table
    values, errors = (np.asarray(x, np.float64) for x in (answers.value, answers.error))

    terms = np.column_stack(
        [first**i * second**j for j, degree in enumerate(_DEGREES) for i in range(degree + 1)]
    )
    coefficients = np.linalg.lstsq(terms, values)[0]
    misfit = np.max(np.abs(terms @ coefficients / values - 1))
    error = _MARGIN * misfit + np.max(errors / np.abs(values))
    if not error <= tolerance():
        return table
    rows = np.split(coefficients, np.cumsum(np.add(_DEGREES, 1))[:-1])
    return Surface(table, centre, 1 / half, rows, np.asarray(error), n)


def _ellipse(truth: PowerLaw, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Its centre and its half axes. (T/θ)^β is Gamma(n), and β Σ ln(T/t_i) is Gamma(n - 1)."""
    last, total = special.gammaincinv([[n], [n - 1]], special.ndtr([-_RADIUS, _RADIUS]))
    beta = float(truth.beta)
    ends = np.array([math.log(truth.theta) + np.log(last) / beta, total / beta])
    return ends.mean(axis=1), np.ptp(ends, axis=1) / 2


@program
def _answers(table: Table, n: int, points: Any) -> Estimate:
    def answer(point: Any) -> Estimate:
        statistics = PowerLawStatistics(jnp.asarray(n, float), point[0], point[1], True)
        return table(statistics).estimate(table.targets[0], table.loss)

    return jax.vmap(answer)(points)
