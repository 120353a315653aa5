"""The posterior of one of a study's replicates, on a box in a frame.

It spends a few dozen nodes an unknown where `posterior` spends hundreds. An answer stands only if
the rule resolves it, the rim is empty and the probes find nothing. Otherwise it is INACCURATE, and
the study places that data set again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bayesrel_jax.inference.engine import averages
from bayesrel_jax.inference.engine.chart import Chart
from bayesrel_jax.inference.engine.crossings import Below, mass_below, running_masses
from bayesrel_jax.inference.engine.divergence import NEARBY, rises_for_good
from bayesrel_jax.inference.engine.frames import Box, Weighed, far_share, gauss_error
from bayesrel_jax.inference.engine.level_table import LevelTable, along_steepest_axis
from bayesrel_jax.inference.engine.posterior import Element
from bayesrel_jax.inference.engine.quantiles import Spread, Straightening, quantile
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes
from bayesrel_jax.inference.posterior import Interval, Posterior
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.numerics.arrays import matmul
from bayesrel_jax.numerics.checks import as_real
from bayesrel_jax.numerics.expectations import Expectation, LogMeanExp, Mean, Quantile, Quantity
from bayesrel_jax.numerics.precision import float_info, interval_tolerance, reach, tolerance
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless
from bayesrel_jax.numerics.transforms import look_up

# A probe at the end of the range that holds this logarithm of the whole integral shows divergence.
_DIVERGENT = 50.0


class Probed(NamedTuple):
    """The probes' coordinates and log volumes, and bounds on the log probability in each."""

    nodes: Nodes
    log_volumes: Array
    at_most: Array
    at_least: Array


class _Mean(NamedTuple):
    value: Array
    size: Array
    error: Array
    log_unit: Array


class FramedPosterior(Posterior):
    """Means and quantiles from one weighing.

    Attributes:
        doubt: The error of any probability that the weighing itself leaves.
        tables: For some targets, a `LevelTable` with an axis over the target's elements.
        shared: Whether targets have the same values at the nodes for every data set.
    """

    chart: Chart
    box: Box
    nodes: Nodes
    weighed: Weighed
    probed: Probed
    doubt: Array
    tables: tuple[tuple[Target, LevelTable], ...]
    status: Int[Array, ""]
    shared: bool = eqx.field(static=True)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        raise NotImplementedError("a study's estimators do not ask for the evidence")

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        if isinstance(expectation, Quantile):
            found = self._quantiles(target, expectation.probability[None], tolerance())
            found = jax.tree.map(lambda x: x[0], found)
        elif isinstance(expectation, Mean | LogMeanExp):
            found = self._for_elements(target, lambda g, far: self._average(g, far, expectation))
        else:
            found = self._for_elements(
                target, lambda *_: Estimate.of(jnp.nan, status=Status.INACCURATE)
            )
        valid = expectation.valid & (target.valid if isinstance(target, Curve) else True)
        status = first_failure(self.status, unless(valid, Status.INVALID_PARAMETER), found.status)
        return Estimate.of(found.value, found.error, status)

    def interval(self, target: Target, level: ArrayLike = 0.95) -> Interval:
        p = (1 + jnp.asarray([-1.0, 1.0]) * as_real(level)) / 2
        found = look_up(target, self.tables)
        if found is None:
            ends = self._quantiles(target, p, interval_tolerance()).value
        else:
            matches, table = found
            ends = jnp.where(matches, self._from_table(table, p).value, jnp.nan)
        return Interval(*jnp.where(self.status == 0, ends, jnp.nan))

    def _for_elements(self, target: Target, answer: Callable[..., Estimate]) -> Estimate:
        """`answer(at nodes, at probes)` for each element of a target, whose axes come last."""
        element, dimension = Element(self.chart, target), self.box.dimension
        g, far = at_nodes(element, self.nodes), at_nodes(element, self.probed.nodes)
        for _ in range(g.value.ndim - dimension):
            answer = jax.vmap(answer, in_axes=-1, out_axes=-1)
        return answer(g, far)

    def _sums(self, *parts: tuple[Array, np.ndarray]) -> list[Array]:
        """For each pair of values and columns, the density times the values, on each column."""
        if not self.shared:
            return [matmul(self.weighed.density * values, columns) for values, columns in parts]
        # The products of values and columns are then made once for all data sets.
        products = [values[:, None] * jnp.asarray(columns, float) for values, columns in parts]
        ends = np.cumsum([columns.shape[1] for _, columns in parts])
        return jnp.split(matmul(self.weighed.density, jnp.hstack(products)), ends[:-1])

    def _average(self, g: Quantity, far: Quantity, asked: Mean | LogMeanExp) -> Estimate:
        box, weighed = self.box, self.weighed
        x = jax.tree.map(jnp.ravel, averages.averaged(asked, g))
        typical = averages.centre_at(x, box.middle)
        if isinstance(asked, Mean):
            centre, unit = jnp.zeros(()), jnp.where(typical == 0, 1.0, jnp.abs(typical))
            values = jnp.where(x.saturated, jnp.inf, x.value / unit)
        else:
            # A centre keeps the exponential in range. Near 0 it would only cost digits.
            centre, unit = jnp.where(jnp.abs(asked.rate * typical) > 1, typical, 0.0), jnp.ones(())
            values = jnp.expm1(asked.rate * (x.value - centre))
        # A value that is not known counts as a vast one, and wholly as error.
        vast = float(float_info().max) ** 0.8
        known = jnp.abs(values) < vast
        values, weights = jnp.where(known, values, 0.0), box.weights()
        doubted = jnp.where(known, jnp.abs(values) * box.rim_weights(), vast * weights)
        signed, (size,), (rim,) = self._sums(
            (values, np.column_stack([weights, box.along_each_axis(box.rule.null_rules[:, :2])])),
            (jnp.abs(values), weights[:, None]),
            (doubted, np.ones((weights.size, 1))),
        )
        roughness = jnp.sum(jnp.abs(signed[1:])) / jnp.where(size > 0, size, 1.0)

        (far_terms,), saturated = averages.integrands(asked, averages.averaged(asked, far), centre)
        far_logs = far_terms.log.ravel() - jnp.log(unit)
        error = size * (gauss_error(roughness) + weighed.integral_error() + self.doubt)
        error += rim + far_share(self.probed.at_most + far_logs)
        found = averages.conclude(asked, centre, [_Mean(signed[0], size, error, jnp.log(unit))])

        at_end = saturated.ravel() | _at_end_of_range(self.probed.nodes)
        # Elsewhere, an exponent that has no digits left is a divergence cut short by overflow.
        threshold = jnp.where(at_end, _DIVERGENT, 1 / float(float_info().eps))
        diverges = jnp.any(self.probed.at_least + far_logs > threshold)
        diverges |= self._rises_for_good(far_logs)
        inside = averages.within_domain(asked, g, True) & averages.within_domain(
            asked, jax.tree.map(jnp.ravel, far), self.probed.at_least > -jnp.inf
        )
        resolved = weighed.integral_error() + self.doubt <= 1e-3
        status = first_failure(
            unless(resolved, Status.INACCURATE),
            unless(inside, Status.OUTSIDE_DOMAIN),
            unless(~diverges, Status.DOES_NOT_EXIST),
            unless(found.error <= tolerance() * found.size, Status.INACCURATE),
        )
        return Estimate(found.value, found.error, status)

    def _rises_for_good(self, far_logs: Array) -> Array:
        """Whether a function with these logarithms at the probes outgrows the density's fall."""
        (outer, *inner), last = self.probed.nodes, self.box.last_probes()
        log_density = self.probed.at_least.reshape(self.probed.log_volumes.shape)
        log_density -= self.probed.log_volumes
        logs = log_density, log_density + far_logs.reshape(log_density.shape)
        if not inner:
            return rises_for_good(outer[last], *(part[last] for part in logs)).any()
        along = rises_for_good(*(part[:, last] for part in (inner[0], *logs)))
        nearby = jnp.abs(outer - outer[-2]) < NEARBY  # the last probes cross the box
        return (along & nearby[:, None]).any()

    def _quantiles(self, target: Target, p: Array, allowed: float) -> Estimate:
        """The quantiles `p`, by a search on this data set's own distribution function."""
        box, rule = self.box, self.box.rule
        error = self.weighed.partial_error(box) + self.doubt

        def of_element(g: Quantity, _: Quantity) -> Estimate:
            line = Straightening.of(g, True)
            v, shares = line.forward(g), self.weighed.density * box.weights()
            lost = jnp.sum(jnp.where(jnp.isnan(v.ravel()), shares, 0.0))
            density, v = self.weighed.density.reshape(v.shape), jnp.nan_to_num(v)
            spread = Spread.of(shares, v.ravel())
            if box.dimension == 2:
                density, v, _swapped = along_steepest_axis(density, v)
            running = running_masses(rule, density[..., None, :])

            def below(level: Array) -> Below:
                found = mass_below(rule, running, v[..., None, :], level, most_crossings=1)
                if box.dimension == 2:
                    across = gauss_error(rule.error(found.mass))
                    found = Below(*map(rule.integral, found))
                    found = found._replace(error=found.error + across)
                return found._replace(error=found.error + error + lost)

            search = jax.vmap(lambda one: quantile(below, spread, one, (allowed / 10) ** 0.5))
            return _judged(line, *search(p), spread.deviation, allowed)

        return self._for_elements(target, of_element)

    def _from_table(self, table: LevelTable, p: Array) -> Estimate:
        """`table.columns` has the nodes first, then the target's axes, and then the levels."""
        error = self.weighed.partial_error(self.box) + self.doubt
        columns = table.columns.reshape(len(table.columns), -1)
        sums = matmul(self.weighed.density, columns).reshape(table.columns.shape[1:])

        def of_element(table: LevelTable, sums: Array) -> Estimate:
            deviation = (table.levels[-1] - table.levels[0]) / 16
            found = table.quantiles(sums, p, error)
            return _judged(table.line, *found, deviation, interval_tolerance())

        answer: Any = of_element
        for _ in range(sums.ndim - 1):
            answer = jax.vmap(answer, out_axes=1)
        return answer(table._replace(columns=None), sums)


def _judged(
    line: Straightening, level: Array, doubt: Array, deviation: Array, allowed: float
) -> Estimate:
    value = line.backward(level)
    error = jnp.where(doubt == 0, 0.0, doubt / line.slope(value))
    size = jnp.abs(value) + jnp.where(line.positive, 0.0, deviation / 10)
    return Estimate.of(value, error, unless(error <= allowed * size, Status.INACCURATE))


def _at_end_of_range(nodes: Nodes) -> Array:
    outer, *inner = (jnp.abs(u) >= reach() for u in nodes)
    return (outer[:, None] | inner[0]).ravel() if inner else outer
