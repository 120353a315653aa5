"""A quick likelihood for the scale of a Johnson S_B distribution, from a complete sample.

With a for an age above the location, completing a square leaves one sum over the units:

    ln L = n ln scale - δ²/2 Σ [ln(scale - a) - ln a - γ/δ + 1/δ²]² + a constant.

The rule and its checks are those of any other model.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.designs.lifetimes import Complete
from bayesrel_jax.inference.coordinates import ParameterChart, Range
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.quadrature import QuadraturePosterior
from bayesrel_jax.inference.tuned.general import General, is_smooth, quicken
from bayesrel_jax.inference.tuned.registry import tuned_for
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.johnson_sb import JohnsonSB
from bayesrel_jax.numerics.layout import batch_last
from bayesrel_jax.numerics.quadrature.rules import by_precision
from bayesrel_jax.numerics.vector_log import log, rough_log


class _HalfLine(Range):
    """A range whose traced lower end is known to be finite, and that has no upper one."""

    def _choose(self, bounded: Any, above: Any, below: Any, whole: Any) -> Any:
        return above(self.low)


class _Chart(ParameterChart):
    """Its summary is the ages, the centre of each one's square, and the greatest age."""

    def _range(self, name: str, values: dict[str, Array]) -> Range:
        span = Range(*self.model.priors[name].support).within(self.summary[2], math.inf)
        return _HalfLine(*span) if isinstance(span.high, float) and span.high == math.inf else span

    def log_density(self, *u: Array) -> Float[Array, ""]:
        return batch_last(_log_density)(u[0], self)


def _log_density(u: Array, chart: _Chart) -> Float[Array, ""]:
    ages, centres, longest = chart.summary
    weight = chart.model.known["delta"] ** 2 / 2

    def start(u: Array) -> tuple[Array, Array]:
        values, prior = chart._walk((u,))
        scale = values["scale"]
        return scale, jnp.where(scale > longest, prior + ages.size * log(scale), -jnp.inf)

    def add(total: Array, unit: tuple[Array, Array]) -> tuple[Array, None]:
        return total - weight * (rough_log(scale - unit[0]) - unit[1]) ** 2, None

    scale, first = start(u)
    # One unit at a time: XLA vectorises neither an unrolled loop nor a sum over this axis.
    total = jax.lax.scan(add, first, (ages, centres))[0]
    return jnp.where(first == -jnp.inf, first, total)


class _JohnsonScale(General):
    def __call__(self, data: Lifetimes) -> Posterior:
        full, known = posterior(self.model, data), self.model.known
        assert isinstance(full, QuadraturePosterior)
        shift = known["gamma"] / known["delta"] - known["delta"] ** -2

        def read(longest: Array, time: Array) -> tuple[Array, tuple[Array, Array]]:
            age = time - known["location"]
            return jnp.maximum(longest, age), (age, log(age) + shift)

        # Under `vmap`, a scan leaves its results in the order in which the next one reads them.
        longest, units = jax.lax.scan(read, jnp.zeros(()), data.times)
        chart = _Chart(self.model, (*units, longest), None, ("scale",))
        return quicken(full, self.guesses, data.valid, chart)


@tuned_for(JohnsonSB)
def tuned_johnson(model: BayesianModel, truth: Any, design: Any, *_: Any) -> General | None:
    """The quick likelihood, where its rounding is harmless."""
    plain = model.family is JohnsonSB and model.unknown == ("scale",) and type(design) is Complete
    if not plain or not is_smooth(model):
        return None
    # Each logarithm's error counts about 1 + δ times, and the rounding of each square 1/δ² times.
    # The limit keeps their sum below a tenth of the tolerance.
    delta = float(model.known["delta"])
    if design.n * (1 + delta + delta**-2) > by_precision(double=1e4, single=200.0):
        return None
    return _JohnsonScale(model, truth)
