"""A grid as a probability measure: its mass, and means under it that know whether they exist.

An integrand is known only within the floating-point range, and only where it neither overflows nor
is NaN. If it leaves the range falling as a power of the parameter, the rest of that power is added.
If it still matters at any other edge of the known region, the result is inaccurate. If it is not
even falling there, the integral diverges.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine.divergence import NEARBY, rises_for_good
from bayesrel_jax.inference.engine.place import Grid
from bayesrel_jax.inference.engine.refine import Terms, scaled_exp
from bayesrel_jax.inference.engine.rules import POINTS, rule
from bayesrel_jax.numerics.arrays import leading, namespace, stage, trailing
from bayesrel_jax.numerics.precision import by_precision, float_info, reach, tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless

# A tail that has become negligible within reach falls by e in less than this distance.
_TAIL_LENGTH = 50.0
# A flat tail diverges like a logarithm. This allows for rounding in one.
_FLAT = 0.999


class _Tails(NamedTuple):
    """For each end of each line: the rest of the integral, as a length times the last value.

    The length is 0 unless the tail is exponential in u. `doubt` is its relative error.
    """

    lengths: Any
    doubt: Any


def ends_of(values: Any) -> Any:
    """The first and the last of each line's values."""
    return namespace(values).stack([values[..., 0, 0], values[..., -1, -1]], axis=-1)


def _from_each_end(values: Any, steps: tuple[int, ...] = (0, POINTS // 2, POINTS - 1)) -> Any:
    """For each end of each line, the values so many `steps` in from it."""
    inward = np.array(steps)
    ends = values[..., 0, inward], values[..., -1, POINTS - 1 - inward]
    return namespace(values).stack(ends, axis=-2)


def _tails(u: Any, values: Any) -> _Tails:
    xp = namespace(u, values)
    gaps = abs(xp.diff(_from_each_end(u), axis=-1))
    falls = xp.diff(xp.log(abs(_from_each_end(values))), axis=-1)
    slope, earlier_slope = falls[..., 0] / gaps[..., 0], falls[..., 1] / gaps[..., 1]
    # The slope may go on changing at this rate, over the length of the tail.
    doubt = abs(slope - earlier_slope) / slope * (1 + 1 / falls[..., 0])
    straight = (falls[..., 0] > by_precision(double=1e-6, single=1e-2)) & (doubt < 0.01)
    return _Tails(xp.where(straight, 1 / slope, 0.0), xp.where(straight, doubt, 0.0))


class _Integral(NamedTuple):
    value: Any
    size: Any  # the integral of the absolute value
    error: Any
    beyond: Any  # what may lie past the edge of the known region
    rising: Any  # the part of that where the integrand is not falling
    cut_short: Any  # the part of that which is not at the end of an axis
    tail_lengths: tuple[Any, ...]


def _integrate(grid: Grid, values: Any, unknown: Any) -> _Integral:
    """Integrate along the inner lines, and then across them."""
    xp = namespace(values)
    size, seen = abs(values), xp.where(unknown, 0.0, abs(values))
    doubts, lengths = None, list[Any]()
    for u, factor in zip(grid.nodes[::-1], grid.factors[::-1], strict=True):
        tails = _tails(u, xp.where(unknown, 0.0, size))
        error = rule().error(values * factor).sum(axis=-1)
        error += (ends_of(size) * tails.lengths * tails.doubt).sum(axis=-1)
        found = xp.stack([error, *_frontier(seen, unknown, tails.lengths > 0)])
        if doubts is not None:
            in_tails = (ends_of(doubts) * tails.lengths[None]).sum(axis=-1)
            found += _roughly(doubts * factor[None]) + in_tails
        values, size = (_along(part, factor, tails.lengths) for part in (values, size))
        doubts, seen = found, _roughly(seen * factor)
        # A line is unknown if what is known of it ends while it still matters.
        unknown = xp.any(unknown, axis=(-2, -1)) & (found[-1] >= seen)
        lengths.insert(0, tails.lengths)
    return _Integral(values, size, *doubts, tuple(lengths))  # type: ignore[misc, call-arg]


def _along(values: Any, factor: Any, tail_lengths: Any) -> Any:
    inside = rule().integral(values * factor).sum(axis=-1)
    return inside + (ends_of(values) * tail_lengths).sum(axis=-1)


def _roughly(sizes: Any) -> Any:
    """The integral of each line, in which the guards count: a steep rise may show only there."""
    weights = np.maximum(rule().weights, rule().nodes[1])
    return (sizes * trailing(weights, sizes.ndim)).sum(axis=(-2, -1))


def _frontier(size: Any, unknown: Any, continued: Any) -> list[Any]:
    """`beyond`, `rising` and `cut_short` for each line. Ends that are `continued` do not count."""
    xp, flat = namespace(size, unknown), (*size.shape[:-2], -1)
    size, unknown = size.reshape(flat), unknown.reshape(flat)
    at_ends = xp.where(continued, 0.0, size[..., np.array([0, -1])])
    rising_at_ends = xp.where(at_ends >= _FLAT * size[..., np.array([1, -2])], at_ends, 0.0)
    beyond, rising, cut_short = at_ends.sum(axis=-1), rising_at_ends.sum(axis=-1), 0.0
    if xp is not np or unknown.any():
        here, before, after = size[..., 1:-1], size[..., :-2], size[..., 2:]
        last, first = unknown[..., 2:], unknown[..., :-2]
        not_falling = (last & (here >= _FLAT * before)) | (first & (here >= _FLAT * after))
        cut_short = xp.where(last | first, here, 0.0).sum(axis=-1)
        rising = rising + xp.where(not_falling, here, 0.0).sum(axis=-1)
    return [_TAIL_LENGTH * part for part in (beyond + cut_short, rising, 0 * beyond + cut_short)]


def _overflowed(grid: Grid, top: Any) -> Any:
    """Nodes at which a density of 0 may be only an overflow in the model's arithmetic.

    A true edge of the support is not found halfway to the end of the floating-point range, nor
    where the density has already fallen by a hundred powers of ten.
    """
    xp, shape = namespace(grid), grid.log_density.shape
    lines = grid.log_density.reshape(*shape[:-2], -1)
    padded = xp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 1)], constant_values=-np.inf)
    beside = xp.maximum(padded[..., :-2], padded[..., 2:]).reshape(shape)
    remote = [leading(abs(u) > reach() / 2, len(shape)) for u in grid.nodes]
    doubtful = (beside > -np.inf) & (remote[-1] | (beside < top - reach() / 3)) | remote[0]
    return (grid.log_density == -np.inf) & doubtful


def _converges(grid: Grid, integral: _Integral) -> Any:
    # With two coordinates a convergent integral can leave the inner range on a few remote lines.
    return integral.rising <= (1e-9 if grid.dimension == 1 else 0.05) * integral.size


def _diverges_far_out(grid: Grid, log_values: Any) -> Any:
    """Whether an integrand rises for good along the outer coordinate, or along a nearby line."""
    xp, logs = namespace(grid, log_values), (grid.log_density, log_values)

    def rises(*lines: Any) -> Any:
        return rises_for_good(*(_from_each_end(line, steps=(0, 2, 3)) for line in lines))

    def log_marginal(plane: Any) -> Any:
        """On the first and the last outer panel."""
        ends = np.array([0, -1])
        values, top = scaled_exp(plane[ends], axis=(2, 3))
        return top + xp.log(rule().integral(values * grid.factors[1][ends]).sum(axis=-1))

    if grid.dimension == 1:
        return rises(grid.nodes[0], *logs).any()
    outer, inner = grid.nodes
    nearby = abs(outer - grid.axes[0].centre) < NEARBY
    along = rises(inner, *logs) & nearby[..., None]
    return rises(outer, *map(log_marginal, logs)).any() | along.any()


def weights_on_lines(factor: Any, tail_lengths: Any) -> Any:
    """Each node's weight along its own line. An end node stands for the tail beyond it as well."""
    ends = np.zeros((2, *factor.shape[-2:]))
    ends[0, 0, 0] = ends[1, -1, -1] = 1.0
    tails = leading(tail_lengths, factor.ndim + 1) * trailing(ends, factor.ndim + 1)
    return factor * trailing(rule().weights, factor.ndim) + tails.sum(axis=-3)


def weights_of(grid: Grid, tail_lengths: tuple[Any, ...]) -> Any:
    """Each node's weight."""
    outer, *inner = map(weights_on_lines, grid.factors, tail_lengths)
    return outer[..., None, None] * inner[0] if inner else outer


def negligible() -> float:
    """A node whose share of an integral is below this cannot change it, or its derivative."""
    return float(float_info().eps) / 100


class Measure(NamedTuple):
    """A grid, and the integral of its density, which is exp(`top`) `total`.

    Attributes:
        error: The integral's relative error, of which `beyond` lies outside the known region.
        tail_lengths: For each coordinate, what the end nodes stand for beyond the range.
        shares: Each node's probability.
    """

    grid: Grid
    top: Any
    total: Any
    error: Any
    beyond: Any
    status: Any
    tail_lengths: tuple[Any, ...]
    shares: Any


@stage
def measure_of(grid: Grid) -> Measure:
    """Integrate the density itself."""
    xp = namespace(grid)
    values, top = scaled_exp(grid.log_density)
    broken = ~(grid.log_density < np.inf)
    whole = _integrate(grid, values, broken | _overflowed(grid, top))
    intact = (whole.cut_short <= tolerance() * whole.value) & ((whole.value > 0) | ~xp.any(broken))
    status = first_failure(
        unless(intact, Status.NOT_FINITE),
        unless(whole.value > 0, Status.IMPOSSIBLE_DATA),
        unless(_converges(grid, whole), Status.IMPROPER_POSTERIOR),
        # With this much out of reach, the density may be improper, and no grid can tell.
        unless(whole.beyond <= 1e-3 * whole.value, Status.INACCURATE),
    )
    return Measure(
        grid=grid,
        top=top,
        total=whole.value,
        error=(whole.error + whole.beyond) / whole.value,
        beyond=whole.beyond / whole.value,
        status=status,
        tail_lengths=whole.tail_lengths,
        shares=values * weights_of(grid, whole.tail_lengths) / whole.value,
    )


class ScaledMean(NamedTuple):
    """The mean of a function, that of its size, and the error, in units of exp(`log_unit`)."""

    value: Any
    size: Any
    error: Any
    log_unit: Any
    status: Any
    matters: Any  # the nodes that contribute, to this mean or to the mass
    has_tail: Any  # whether any of it lies beyond the floating-point range


@stage
def mean_of(measure: Measure, term: Terms, saturated: Any) -> ScaledMean:
    """The mean of a function, which is known only to be at least as large where `saturated`."""
    xp, grid, info = namespace(measure, term), measure.grid, float_info()
    possible = grid.log_density != -np.inf
    log_values = xp.where(possible, grid.log_density - measure.top + term.log, -np.inf)
    sizes, log_unit = scaled_exp(log_values)
    # Where the function is 0, as along the line that it is centred on, the density is immaterial.
    hidden = (xp.isnan(log_values) | _overflowed(grid, measure.top)) & (term.log != -np.inf)
    unknown = saturated | hidden
    integral = _integrate(grid, xp.where(sizes > 0, term.sign * sizes, 0.0), unknown)
    parts = sizes * weights_of(grid, tuple(0 * lengths for lengths in integral.tail_lengths))
    size, unsure = integral.size, xp.where(saturated, parts, 0.0).sum()
    # A NaN counts where the density does; further out, it only ends the known region.
    broken = xp.where(xp.isnan(term.log), measure.shares, 0.0).sum() > tolerance()
    error = integral.error + integral.beyond + unsure + (measure.error + float(info.eps)) * size
    error = xp.where((size == 0) & (xp.max(sizes) > 0), np.inf, error)  # a spike between nodes
    # An exponent so large that it has no digits left is a divergence cut short by overflow.
    unbounded = xp.any(unknown | ~possible | (term.log > float(info.max) ** 0.5))
    runaway = (log_unit > 1 / float(info.eps)) & unbounded
    exists = _converges(grid, integral) & (unsure <= size / 2) & ~runaway
    exists &= ~_diverges_far_out(grid, log_values)
    return ScaledMean(
        value=integral.value / measure.total,
        size=size / measure.total,
        error=error / measure.total,
        log_unit=log_unit,
        status=first_failure(
            unless(~broken, Status.NOT_FINITE), unless(exists, Status.DOES_NOT_EXIST)
        ),
        matters=((parts > negligible() * size) | (measure.shares > negligible())) & ~unknown,
        has_tail=size - parts.sum() > 10 * tolerance() * size,
    )
