"""Choosing a scenario's rungs, on the host, from a pilot batch of its data sets.

The choice depends on the model, the pilot and the targets: never on a seed, a loss or a chunk.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from bayesrel_jax.inference.engine.answer import measure_posterior
from bayesrel_jax.inference.engine.chart import Chart, ParameterChart, is_smooth
from bayesrel_jax.inference.engine.frames import Box, Frame, Weighed
from bayesrel_jax.inference.engine.likelihood_table import LikelihoodTable, Spans
from bayesrel_jax.inference.engine.posterior import chart_for
from bayesrel_jax.inference.engine.rungs import Reader, Rung, with_data
from bayesrel_jax.inference.engine.scale_chart import ScaleChart
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes, weigh
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.numerics.arrays import leading
from bayesrel_jax.numerics.precision import tolerance
from bayesrel_jax.numerics.programs import optimised_program

# The orders to try, by the number of coordinates. Each is a compilation, so they are few. A
# tabulated likelihood is cheap enough for far more nodes than one that is evaluated.
_TABULATED = {1: (48, 96, 192), 2: (48, 64, 96)}
_SHARED = {1: (32, 48), 2: (48,)}
# The second rung's, after a first of order up to 64 and after any other.
_SECOND = {1: (96, 256), 2: (96, 128)}
_FINEST = {1: 384, 2: 176}
_OWN = {1: (32, 48, 96), 2: (32, 48, 64)}
# The share of the pilot that the first rung must serve, and that below which no rung is of use.
_ENOUGH, _USEFUL = 0.93, 0.3
# A likelihood that must be evaluated is tried on only so many of the pilot's data sets.
_EVALUATED = 32


class Placed(NamedTuple):
    """A rung, and if its nodes are shared, the mean of some of the pilot's densities there."""

    rung: Rung
    typical: Any


class Ladder(NamedTuple):
    """How to read a data set, and the rungs on which to try it in turn.

    Attributes:
        finest: Builds one more, with no table of the likelihood, for use on the host.
    """

    reader: Reader
    rungs: tuple[Placed, ...]
    finest: Callable[[], Placed]


class _Trial(NamedTuple):
    """One way to place the pilot.

    Attributes:
        frame: The one that they share, or None.
        scatter: The deviation of their peaks along each axis of that frame.
        log_density: From standard coordinates, to a row for each data set.
    """

    reader: Reader
    frame: Frame | None
    scatter: np.ndarray
    log_density: Callable[[Nodes], np.ndarray]
    orders: tuple[int, ...]

    def weighed(self, box: Box) -> Weighed:
        z, log_factors = box.nodes()
        return Weighed.of(box, self.log_density(z) + log_factors.ravel())


def ladder_for(model: BayesianModel, pilot: Any, targets: tuple[Target, ...]) -> Ladder | None:
    """The cheapest rungs that serve nearly all of a batch of data sets; None if none is of use."""
    if not 1 <= len(model.unknown) <= 2 or not all(map(is_smooth, model.priors.values())):
        return None
    best: tuple[float, _Trial, Box, np.ndarray] | None = None
    with np.errstate(all="ignore"):
        for trial, box, wide in _candidates(model, pilot, targets):
            weighed = trial.weighed(box)
            served = np.mean(weighed.integral_error() <= tolerance() / 2)
            if served > (_USEFUL if best is None else best[0]):
                best = float(served), trial, box, wide
            if served >= _ENOUGH:
                break
        if best is None:
            return None
        _, trial, box, wide = best
        boxes = box, Box(wide, _SECOND[box.dimension][box.order > 64])
        rungs = tuple(_placed(trial, one, pilot) for one in boxes)
    finest = functools.partial(
        _finest, trial.frame, dataclasses.replace(rungs[-1].rung, likelihood=None)
    )
    return Ladder(trial.reader, rungs, finest)


def _candidates(
    model: BayesianModel, pilot: Any, targets: tuple[Target, ...]
) -> Iterator[tuple[_Trial, Box, np.ndarray]]:
    """Each trial and order, from the cheapest up, with limits for a wider box."""
    for trial in _trials(model, pilot, targets):
        limits = _limits(trial)
        for order in trial.orders if limits else ():
            yield trial, Box(limits[0], order), limits[1]


def _trials(model: BayesianModel, pilot: Any, targets: tuple[Target, ...]) -> Iterator[_Trial]:
    first = jax.tree.map(lambda x: x[0], pilot)
    plain, best = ParameterChart.of(model, first), chart_for(model, first)
    if isinstance(best, ScaleChart) and all(_is_named(target, best.names[0]) for target in targets):
        best = best.marginal()
    spans = Spans.for_pilot(model, pilot) if best.dimension == plain.dimension else None
    if spans is not None and (frame := _frame_of(plain)) is not None:
        coarse = Box(np.tile([-6.0, 6.0], (plain.dimension, 1)), order=16)
        spans = spans.refined(model, pilot, frame.coordinates(coarse.nodes()[0]))
        tabulated = functools.partial(_tabulated, model, spans, spans.moments(pilot))
        yield _shared_trial(
            Reader(with_data(plain, (None, None)), spans), frame, tabulated, _TABULATED
        )
    if (frame := _frame_of(best)) is None:
        return
    reader, few = (
        Reader(with_data(best, (None, None))),
        jax.tree.map(lambda x: x[:_EVALUATED], pilot),
    )
    if spans is None or isinstance(best, ScaleChart):
        yield _shared_trial(reader, frame, functools.partial(_evaluated, reader, few), _SHARED)
    reader = dataclasses.replace(reader, start=frame.centre)
    own = functools.partial(_evaluated, reader, few, _read_each(reader, few).frame)
    yield _Trial(reader, None, np.full(best.dimension, 0.3), own, _OWN[best.dimension])


def _is_named(target: Target, name: str) -> bool:
    return isinstance(target, str) and target == name


def _frame_of(chart: Chart) -> Frame | None:
    """A frame from the full posterior of one data set, widened to hold those of others."""
    measure = measure_posterior(chart)
    if measure.status != 0:
        return None
    centre, covariance = _moments(measure.grid.nodes, measure.shares.reshape(1, -1))
    return Frame.of(centre[0], 3 * covariance[0])


def _moments(nodes: Nodes, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the coordinates, under each row of probabilities."""
    shape = nodes[-1].shape
    u = np.stack(
        [np.broadcast_to(leading(part, len(shape)), shape).ravel() for part in nodes], axis=1
    )
    u -= (origin := u[np.nansum(shares, axis=0).argmax()].copy())  # so that little cancels
    means = shares @ u
    squares = (shares @ (u[:, :, None] * u[:, None]).reshape(len(u), -1)).reshape(
        -1, len(nodes), len(nodes)
    )
    return origin + means, squares - means[:, :, None] * means[:, None]


def _shared_trial(
    reader: Reader, rough: Frame, log_density: Callable[..., np.ndarray], orders: dict[int, Any]
) -> _Trial:
    """One frame for all the posteriors, which are first found in a `rough` one."""
    box = _widest_box(reader.chart.dimension)
    z, log_factors = box.nodes()
    shares = Weighed.of(box, log_density(rough, z) + log_factors.ravel()).density * box.weights()
    frames = Frame.of(*_moments(rough.coordinates(z), shares))
    found = np.isfinite(frames.scales).all(axis=1)
    frames = (
        Frame(*(part[found] for part in frames))
        if found.any()
        else Frame(*(np.array([x]) for x in rough))
    )
    centre, scales, shear = (np.median(part, axis=0) for part in frames)
    offsets = frames.centre - centre
    offsets[:, 1:] -= shear * offsets[:, :1]
    scatter = np.quantile(abs(offsets), 0.68, axis=0)
    frame = Frame(centre, np.hypot(scales, scatter), shear)
    in_frame = functools.partial(log_density, frame)
    return _Trial(reader, frame, scatter / frame.scales, in_frame, orders[box.dimension])


def _widest_box(dimension: int) -> Box:
    return Box(np.tile([-40.0, 40.0], (dimension, 1)), 34 if dimension == 2 else 196)


def _tabulated(
    model: BayesianModel, spans: Spans, moments: Any, frame: Frame, z: Nodes
) -> np.ndarray:
    return LikelihoodTable.of(model, spans, frame.coordinates(z)).log_density(moments)


@optimised_program
def _read_each(reader: Reader, data: Any) -> Any:
    return jax.vmap(reader)(data)


class _Pilot(eqx.Module):
    """Each data set's log density, at standard coordinates in its frame."""

    chart: Chart
    contents: Any
    frames: Frame

    def __call__(self, *z: Array) -> Array:
        def one(content: Any, frame: Frame) -> Array:
            return weigh(with_data(self.chart, content), frame.coordinates(z)).log_density

        return jax.vmap(one)(self.contents, self.frames)


def _evaluated(reader: Reader, data: Any, frames: Frame, z: Nodes) -> np.ndarray:
    """`frames` is one for all the data sets, or has a row for each."""
    if frames.centre.ndim == 1:
        frames = jax.tree.map(lambda x: np.broadcast_to(x, (_EVALUATED, *np.shape(x))), frames)
    contents = _read_each(Reader(reader.chart), data).content
    return (
        at_nodes(_Pilot(reader.chart, contents, frames), z, optimised=True)
        .reshape(z[-1].size, -1)
        .T
    )


def _limits(trial: _Trial) -> tuple[np.ndarray, ...]:
    """Limits that hold nearly every posterior, and wider ones; none if the tails are long."""
    dimension = len(trial.scatter)
    wide = _widest_box(dimension)
    weighed = trial.weighed(wide)
    usable = weighed.rim < tolerance()
    if usable.mean() < _USEFUL:
        return ()
    shares = (weighed.density * wide.weights())[usable].reshape(-1, *[wide.order + 2] * dimension)
    marginals = [shares] if dimension == 1 else [shares.sum(axis=2), shares.sum(axis=1)]

    def holding(lost: float, share: float, margin: float) -> np.ndarray:
        ends = [
            [
                np.quantile(_reaches(side * z[::side], marginal[:, ::side], lost), share)
                for side in (-1, 1)
            ]
            for z, marginal in zip(wide.axes()[0], marginals, strict=True)
        ]
        # The pilot is small, so a study's most remote replicates lie further out than any of it.
        return (np.array(ends) + margin * trial.scatter[:, None]) * [-1, 1]

    return holding(tolerance() / 30, 0.98, 1.0), holding(tolerance() * 1e-4, 1.0, 2.0)


def _reaches(z: np.ndarray, shares: np.ndarray, lost: float) -> np.ndarray:
    """For each row of shares, the z beyond which only `lost` lies. Tails fall exponentially."""
    log_beyond = np.log(np.cumsum(shares[:, ::-1], axis=1) + 1e-300)
    return np.array([np.interp(np.log(lost), row, z[::-1]) for row in log_beyond])


def _placed(trial: _Trial, box: Box, pilot: Any) -> Placed:
    chart, spans = trial.reader.chart, trial.reader.spans
    if trial.frame is None:
        return Placed(Rung(chart, box, None, None), None)
    lattice, likelihood = box.laid_in(trial.frame), None
    if spans is None:
        log_density = trial.log_density(box.nodes()[0])
    else:
        near = LikelihoodTable.of(chart.model, spans, lattice.nodes)
        likelihood = near, LikelihoodTable.of(chart.model, spans, lattice.probes)
        log_density = near.log_density(spans.moments(jax.tree.map(lambda x: x[:32], pilot)))
    densities = Weighed.of(box, log_density + lattice.log_factors.ravel()).density
    typical = np.nan_to_num(densities).mean(axis=0)
    return Placed(Rung(chart, box, lattice, likelihood), typical / (typical @ box.weights()))


def _finest(frame: Any, last: Rung) -> Placed:
    """Wider and finer than the `last`. Its typical density is the frame's own normal one."""
    box = Box(1.25 * last.box.limits, _FINEST[last.box.dimension])
    z, log_factors = box.nodes()
    log_density = log_factors - sum(leading(part, log_factors.ndim) ** 2 for part in z) / 2
    rung = Rung(last.chart, box, box.laid_in(frame), None)
    return Placed(rung, Weighed.of(box, log_density.ravel()).density)
