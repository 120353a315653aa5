"""An extended process's estimates, tabulated over the count that they depend on, for studies."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.exact.nonparametric.posterior import (
    checked_target,
    count_units,
    flagged,
    status_of,
)
from bayesrel_jax.inference.posterior import Posterior
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.inference.tuned.registry import tuned_for
from bayesrel_jax.losses import Loss, SquaredError
from bayesrel_jax.models.distribution import Distribution
from bayesrel_jax.models.extended_process import ExtendedProcess
from bayesrel_jax.models.marginal_reliability import given_counts, is_available
from bayesrel_jax.numerics.checks import as_real
from bayesrel_jax.numerics.expectations import Expectation
from bayesrel_jax.numerics.status import Estimate, Status

_MOST_ENTRIES = 100_000  # a larger table may cost more than the study that it serves
_DEVIATIONS = 5.0  # about one count in a million lies further from its mean


class CountTable(eqx.Module):
    """Answers for `units` units, with a row for each time and a column for each count.

    The columns of a row start at its entry in `first`.
    """

    units: Float[Array, ""]
    times: Float[Array, " times"]
    first: Float[Array, " times"]
    expectations: tuple[Expectation, ...]
    answers: tuple[Estimate, ...]

    def __call__(self, data: Lifetimes) -> Posterior:
        return _TabulatedPosterior(table=self, data=data, status=status_of(jnp.asarray(True), data))


class _TabulatedPosterior(Posterior):
    table: CountTable
    data: Lifetimes
    status: Int[Array, ""]

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return jnp.full((), jnp.nan)

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        t, table = checked_target(target, expectation).at, self.table
        alive, failed, status = count_units(self.data, self.status, t, False)
        row = jnp.minimum(jnp.searchsorted(table.times, t), table.times.size - 1)
        column = (alive - jnp.asarray(table.first)[row]).astype(jnp.int32)
        held = (jnp.asarray(table.times)[row] == t) & (alive + failed == table.units)
        result = Estimate.of(jnp.zeros_like(t), status=Status.INACCURATE)
        for tabulated, answers in zip(table.expectations, table.answers, strict=True):
            width = answers.value.shape[1]
            found, at = held & (column >= 0) & (column < width), row * width + column
            found &= eqx.tree_equal(*jax.tree.map(jnp.asarray, (tabulated, expectation)))
            result = jax.tree.map(functools.partial(_pick, found, at), answers, result)
        return flagged(result, status)


def _pick(found: Array, at: Array, table: Array, otherwise: Array) -> Array:
    return jnp.where(found, jnp.ravel(table).at[at].get(wrap_negative_indices=False), otherwise)


@tuned_for(ExtendedProcess)
def tabulate(
    process: ExtendedProcess,
    truth: Any,
    design: Any,
    targets: tuple[Target, ...],
    loss: Loss | None,
) -> CountTable | None:
    """The table for a life test of `design.n` units, over the counts that `truth` makes likely."""
    units = getattr(design, "n", None)
    expectations = (SquaredError() if loss is None else loss).expectations()
    curves = [t for t in targets if isinstance(t, Curve) and t.name == "reliability"]
    if not isinstance(units, int) or not curves or not all(map(is_available, expectations)):
        return None
    times = np.unique(np.concatenate([np.ravel(curve.at) for curve in curves]))
    low, high = np.zeros_like(times), np.full_like(times, units)
    if isinstance(truth, Distribution):
        chance = np.asarray(eqx.filter_jit(Curve("reliability", as_real(times)))(truth), np.float64)
        # The constant covers the skewed tail of a count whose mean is near 0 or n.
        reach = _DEVIATIONS * np.sqrt(units * chance * (1 - chance)) + _DEVIATIONS
        low = np.fmax(np.floor(units * chance - reach), low)
        high = np.fmin(np.ceil(units * chance + reach), high)
    width = int(np.max(high - low)) + 1
    if times.size * width > _MOST_ENTRIES:
        return None
    first = np.minimum(low, units + 1 - width)
    t, alive = np.broadcast_arrays(times[:, None], first[:, None] + np.arange(width))
    answers = tuple(given_counts(process, e, t, alive, units - alive) for e in expectations)
    return CountTable(
        jnp.asarray(float(units)), jnp.asarray(times), jnp.asarray(first), expectations, answers
    )
