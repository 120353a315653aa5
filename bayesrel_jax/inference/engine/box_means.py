"""A mean on a box: what to sum at the nodes, what to look for at the probes, and the verdict.

An answer stands only if the rule resolves it, the rim is empty and the probes find nothing.
Otherwise it is INACCURATE, and the study places that data set again.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine import averages
from bayesrel_jax.inference.engine.divergence import NEARBY, rises_for_good
from bayesrel_jax.inference.engine.frames import Box, far_share, gauss_error
from bayesrel_jax.inference.engine.weigh import Nodes
from bayesrel_jax.numerics.arrays import namespace, trailing
from bayesrel_jax.numerics.expectations import LogMeanExp, Mean, Quantity
from bayesrel_jax.numerics.precision import float_info, reach, tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless

# A probe at the end of the range that holds this logarithm of the whole integral shows divergence.
_DIVERGENT = 50.0


class Found(NamedTuple):
    """The parts of an `Estimate`, before a failed one is blanked."""

    value: Any
    error: Any
    status: Any


class Probed(NamedTuple):
    """The probes' coordinates and log volumes, and bounds on the log probability in each."""

    nodes: Nodes
    log_volumes: Any
    at_most: Any
    at_least: Any


class Sighting(NamedTuple):
    """What the probes show of an integrand: a bound on its part out there, and two flags."""

    share: Any
    diverges: Any
    outside: Any


class Remote(NamedTuple):
    """Integrands at the probes, which run along the last axis.

    Attributes:
        thresholds: A probe that holds more than this logarithm of the integral shows divergence.
        outside: Where the quantity has no value on the scale that was asked for.
    """

    logs: Any
    thresholds: Any
    outside: Any

    def sighted(self, box: Box, probed: Probed) -> Sighting:
        """Under one data set's posterior."""
        at_most, at_least = (trailing(x, self.logs.ndim) for x in probed[2:])
        too_large = (at_least + self.logs > self.thresholds).any(axis=-1)
        return Sighting(
            share=far_share(at_most + self.logs),
            diverges=too_large | self._rises_for_good(box, probed),
            outside=(self.outside & (at_least > -np.inf)).any(axis=-1),
        )

    def _rises_for_good(self, box: Box, probed: Probed) -> Any:
        (outer, *inner), last, lattice = probed.nodes, box.last_probes(), probed.log_volumes.shape
        logs = self.logs.reshape(*self.logs.shape[:-1], *lattice)[..., last]
        log_density = (probed.at_least.reshape(lattice) - probed.log_volumes)[..., last]
        u, log_density = (
            trailing(x, logs.ndim) for x in (probed.nodes[-1][..., last], log_density)
        )
        rises = rises_for_good(u, log_density, log_density + logs).any(axis=-1)
        if not inner:
            return rises
        nearby = abs(outer - outer[-2]) < NEARBY  # the last probes cross the box
        return (rises & trailing(nearby, rises.ndim)).any(axis=-1)


class Gauge(NamedTuple):
    """An integrand is taken about a `centre`, in a `unit`; and is `inside` its domain, or not."""

    centre: Any
    unit: Any
    inside: Any


class Integrand(NamedTuple):
    """One scalar function to average.

    Attributes:
        terms: Pairs of values at the nodes, and columns on which to sum the density times those.
    """

    gauge: Gauge
    terms: list[tuple[Any, np.ndarray]]
    remote: Remote

    @classmethod
    def of(
        cls, box: Box, asked: Mean | LogMeanExp, g: Quantity, far: Quantity, probes: Nodes
    ) -> "Integrand":
        """From a quantity at the nodes, and `far` off at the probes."""
        xp, x = namespace(asked, g, far), averages.averaged(asked, g)
        typical, value = averages.centre_at(x, box.middle), x.value.ravel()
        if isinstance(asked, Mean):
            centre, unit = xp.zeros(()), xp.where(typical == 0, 1.0, abs(typical))
            values = xp.where(x.saturated.ravel(), np.inf, value / unit)
        else:
            # A centre keeps the exponential in range. Near 0 it would only cost digits.
            rate = xp.asarray(asked.rate)
            centre, unit = xp.where(abs(rate * typical) > 1, typical, 0.0), xp.ones(())
            values = xp.expm1(rate * (value - centre))
        # A value that is not known counts as a vast one, and wholly as error.
        vast = float(float_info().max) ** 0.8
        known = abs(values) < vast
        values, weights = xp.where(known, values, 0.0), box.weights()
        doubted = xp.where(known, abs(values) * box.rim_weights(), vast * weights)
        terms = [
            (values, np.column_stack([weights, box.along_each_axis(box.rule.null_rules[:, :2])])),
            (abs(values), weights[:, None]),
            (doubted, np.ones((weights.size, 1))),
        ]

        (far_terms,), saturated = averages.integrands(asked, averages.averaged(asked, far), centre)
        # A mean that vast is as good as infinite. An exponential moment is answered in logs, so
        # there only an exponent with no digits left is taken for a divergence cut short.
        at_end = saturated.ravel() | _at_end_of_range(probes) | isinstance(asked, Mean)
        thresholds = xp.where(at_end, _DIVERGENT, 1 / float(float_info().eps))
        outside = averages.outside_domain(asked, far).ravel()
        remote = Remote(far_terms.log.ravel() - xp.log(unit), thresholds, outside)
        return cls(Gauge(centre, unit, ~averages.outside_domain(asked, g).any()), terms, remote)


class _Mean(NamedTuple):
    value: Any
    size: Any
    error: Any
    log_unit: Any


def mean_from(
    asked: Mean | LogMeanExp, gauge: Gauge, sums: Any, sighting: Sighting, doubt: Any
) -> Found:
    """The verdict, from the sums of an integrand's `terms` along the last axis.

    `doubt` is the relative error of the posterior's own mass.
    """
    xp = namespace(asked, gauge, sums)
    mean, size, rim = sums[..., 0], sums[..., -2], sums[..., -1]
    roughness = abs(sums[..., 1:-2]).sum(axis=-1) / xp.where(size > 0, size, 1.0)
    error = size * (gauss_error(roughness) + doubt) + rim + sighting.share
    found = averages.conclude(asked, gauge.centre, [_Mean(mean, size, error, xp.log(gauge.unit))])
    status = first_failure(
        unless(doubt <= 1e-3, Status.INACCURATE),
        unless(gauge.inside & ~sighting.outside, Status.OUTSIDE_DOMAIN),
        unless(~sighting.diverges, Status.DOES_NOT_EXIST),
        unless(found.error <= tolerance() * found.size, Status.INACCURATE),
    )
    return Found(found.value, found.error, status)


def _at_end_of_range(nodes: Nodes) -> Any:
    outer, *inner = (abs(u) >= reach() for u in nodes)
    return (outer[:, None] | inner[0]).ravel() if inner else outer
