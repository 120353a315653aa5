"""Small grids for studies: one Gauss-Legendre panel an axis, in a frame that fits the posterior.

A frame standardises the coordinates. In it, a box of nodes holds the mass, and probes run on from
the box to the end of the floating-point range, to find a second peak or a divergence.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from bayesrel_jax.inference.engine.refine import scaled_exp
from bayesrel_jax.inference.engine.rules import Rule, rule
from bayesrel_jax.inference.engine.weigh import Nodes
from bayesrel_jax.numerics.arrays import leading, matmul, namespace
from bayesrel_jax.numerics.precision import float_info, reach

# Nodes are about evenly spaced up to this many deviations from the centre, then geometrically.
_KNEE = 3.0
# At its rim a density has fallen by e some twenty times, and goes on doing so at least as fast.
# So what lies outside is below its value there times this share of the box.
RIM = 0.05
# Probes on each side, by the number of coordinates; and those that cross the box on a plane.
_PROBES, _CENTRAL = {1: 12, 2: 6}, np.array([-2.5, 0.0, 2.5])


class Frame(NamedTuple):
    """Coordinates u as standard ones z: u = centre + scales z, with the second one sheared."""

    centre: Any
    scales: Any
    shear: Any

    @classmethod
    def of(cls, centre: Any, covariance: Any) -> "Frame":
        """The frame in which this covariance is the identity."""
        xp = namespace(centre, covariance)
        variances = [covariance[..., 0, 0]]
        shear = covariance[..., -1, 0] / variances[0]
        if centre.shape[-1] == 2:
            variances.append(covariance[..., 1, 1] - shear * covariance[..., 1, 0])
        return cls(centre, xp.sqrt(xp.stack(variances, axis=-1)), shear)

    def coordinates(self, z: Nodes) -> Nodes:
        """The chart's coordinates at standard ones."""
        xp, step = namespace(self, z), self.scales[0] * z[0]
        u = [self.centre[0] + step]
        if len(z) == 2:
            u.append(self.centre[1] + leading(self.shear * step, z[1].ndim) + self.scales[1] * z[1])
        return tuple(xp.clip(part, -reach(), reach()) for part in u)


class Lattice(NamedTuple):
    """A box in a frame: the coordinates of its nodes and probes, and what each stands for."""

    nodes: Nodes
    log_factors: Any
    probes: Nodes
    log_volumes: Any


class Box(eqx.Module):
    """A product rule on standard coordinates, with their least and greatest values as `limits`."""

    limits: Any
    order: int = eqx.field(static=True)

    @property
    def rule(self) -> Rule:
        """The rule along each axis."""
        return rule(self.order)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.limits)

    @property
    def middle(self) -> int:
        """The flat index of a node in the middle of the box."""
        points = self.order + 2
        return points // 2 * (1 if self.dimension == 1 else points + 1)

    def axes(self) -> tuple[Any, Any]:
        """A row for each axis: its nodes, and the factor that makes a density one on the panel."""
        xp = namespace(self)
        ends = xp.arcsinh(self.limits / _KNEE)
        widths = ends[:, 1] - ends[:, 0]
        t = self.rule.spread(ends[:, 0], widths)
        return _KNEE * xp.sinh(t), _KNEE * xp.cosh(t) * widths[:, None]

    def nodes(self) -> tuple[Nodes, Any]:
        """The standard coordinates of the nodes, and the logarithm of each one's factor."""
        return _lattice(*self.axes())

    def probes(self, scales: Any) -> tuple[Nodes, Any]:
        """Those of the probes, and the logarithm of the volume that each one stands for."""
        xp, count = namespace(self, scales), _PROBES[self.dimension]
        # Their distances grow slowly at first, and the last is out of any frame's range.
        growth = 0.25 * np.linspace(0, 1, count + 1) + 0.75 * np.linspace(0, 1, count + 1) ** 3
        furthest = xp.log(4 * reach() / scales[:, None] / abs(self.limits))
        ladders = self.limits[..., None] * xp.exp(furthest[..., None] * growth[None, None])
        z = ladders[..., 1:].reshape(self.dimension, -1)
        widths = abs(xp.diff(ladders, axis=-1)).reshape(self.dimension, -1)
        if self.dimension == 1:
            return _lattice(z, widths)
        central = xp.asarray(np.tile(_CENTRAL, (2, 1)), float)
        z, widths = xp.hstack([z, central]), xp.hstack([widths, xp.ones_like(central)])
        nodes, log_volumes = _lattice(z, widths)
        is_central = np.arange(z.shape[1]) >= 2 * count
        return nodes, xp.where(is_central[:, None] & is_central, -np.inf, log_volumes)

    def laid_in(self, frame: Frame) -> Lattice:
        """The nodes and the probes on the chart."""
        (z, log_factors), (far_z, log_volumes) = self.nodes(), self.probes(frame.scales)
        return Lattice(frame.coordinates(z), log_factors, frame.coordinates(far_z), log_volumes)

    def last_probes(self) -> np.ndarray:
        """For each end of an axis, the positions of its last three probes, from the outside in."""
        count = _PROBES[self.dimension]
        return np.array([[count], [2 * count]]) - np.arange(1, 4)

    def weights(self) -> np.ndarray:
        """The weight of each node, flattened."""
        return np.kron(self.rule.weights, self.rule.weights if self.dimension == 2 else 1.0)

    def along_each_axis(self, columns: np.ndarray) -> np.ndarray:
        """Columns that apply these, from a rule of one axis, to each marginal density in turn."""
        if self.dimension == 1:
            return columns
        weights = self.rule.weights[:, None]
        return np.hstack([np.kron(columns, weights), np.kron(weights, columns)])

    def rim_weights(self) -> np.ndarray:
        """The weights that bound the mass outside the box."""
        guards = np.where(self.rule.weights == 0, RIM, 0.0)
        return self.along_each_axis(guards[:, None]).sum(axis=1)


def _lattice(z: Any, factors: Any) -> tuple[Nodes, Any]:
    xp = namespace(z)
    logs = xp.log(factors)
    if len(z) == 1:
        return (z[0],), logs[0]
    return (z[0], xp.broadcast_to(z[1], (z.shape[1],) * 2)), logs[0][:, None] + logs[1][None]


class Weighed(NamedTuple):
    """A posterior on a box. Any leading axes run over data sets.

    Attributes:
        density: On the panels, normalised, with the nodes along one axis.
        log_total: The logarithm of what it was divided by.
        roughness: What the rule's error would be if all that it fails to resolve were a jump.
        rim: A bound on the mass just outside the box.
    """

    density: Any
    log_total: Any
    roughness: Any
    rim: Any

    @classmethod
    def of(cls, box: Box, log_density: Any) -> "Weighed":
        """From the log density on the panels. A NaN counts as a hole, which shows as roughness."""
        xp, points = namespace(log_density), box.order + 2
        values, top = scaled_exp(log_density, axis=-1)
        sums = matmul(values, np.stack([box.weights(), box.rim_weights()], axis=1))
        total = sums[..., 0]
        null_rules = box.rule.null_rules[:, :2]
        if box.dimension == 1:
            roughness = abs(matmul(values, null_rules)).sum(axis=-1)
        else:
            # Line by line, since a ridge too narrow for the nodes can have smooth marginals.
            plane = values.reshape(*values.shape[:-1], points, points)
            on_lines = sum(abs(matmul(x, null_rules)) for x in (plane, xp.swapaxes(plane, -1, -2)))
            roughness = matmul(on_lines.sum(axis=-1), box.rule.weights)  # type: ignore[union-attr]
        return cls(
            values / total[..., None], top + xp.log(total), roughness / total, sums[..., 1] / total
        )

    def integral_error(self) -> Any:
        """The relative error of the total."""
        return gauss_error(self.roughness) + self.rim

    def partial_error(self, box: Box) -> Any:
        """The error of the mass up to a point between nodes, which only the interpolant gives.

        The integral of a Legendre polynomial is smaller than it by about its degree.
        """
        return self.roughness * (6 / box.order) + self.rim


def gauss_error(roughness: Any) -> Any:
    """The relative error of a Gauss rule on a smooth function, from its relative roughness.

    The rule is exact to twice the degree at which the roughness is measured, so the error is about
    the square. The power 3/2 is QUADPACK's, and leaves a margin. A study checks on its pilot that
    the functions are smooth enough for this to hold.
    """
    xp = namespace(roughness)
    return roughness * xp.sqrt(xp.minimum(roughness, 1.0)) + 8 * float(float_info().eps)


def far_share(log_shares: Any) -> Any:
    """The greatest share that a probe stands for. One that is NaN says nothing."""
    xp = namespace(log_shares)
    return xp.exp(xp.max(xp.where(xp.isnan(log_shares), -np.inf, log_shares), axis=-1))
