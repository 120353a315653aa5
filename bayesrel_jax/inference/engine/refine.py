"""Refining lines: halve the worst panels until every integrand is resolved, as QUADPACK does.

Panels wait in a queue of fixed size, and each round evaluates the next few. So the integrands have
one call site, and no panel is evaluated twice.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesrel_jax.inference.engine.rules import POINTS, rule
from bayesrel_jax.inference.engine.survey import Axis, known
from bayesrel_jax.numerics.arrays import leading, namespace, trailing, while_loop
from bayesrel_jax.numerics.precision import by_precision

_GROUP = 4  # panels evaluated in a round: the halves of the two worst


class Terms(NamedTuple):
    """Values of any size and sign, as sign * exp(log)."""

    log: Any
    sign: Any


Evaluate = Callable[[Any], tuple[Terms, Any]]
"""Takes nodes of shape (*lines, panels, points). Returns the integrands there, stacked along a new
first axis, and any pytree to keep, whose leaves begin with the nodes' shape."""


def scaled_exp(log_values: Any, axis: int | tuple[int, ...] | None = None) -> tuple[Any, Any]:
    """exp(log_values - top), and top: their maximum, or 0 if none is finite."""
    xp, log_values = namespace(log_values), known(log_values)
    top = xp.max(log_values, axis=axis, keepdims=True)
    top = xp.where(top > -np.inf, top, 0.0)
    top = top if xp is np else jax.lax.stop_gradient(top)
    return xp.exp(log_values - top), xp.squeeze(top, axis)


class _Queue(NamedTuple):
    """A slot for each panel. One that is unused, or has been halved, has no width."""

    rounds: Any
    starts: Any
    widths: Any
    log_sizes: Any  # of each integrand on each panel
    log_errors: Any
    kept: Any
    unresolved: Any


def refine(axis: Axis, evaluate: Evaluate, splits: int) -> tuple[Axis, Any]:
    """The axis after up to `splits` rounds of halving, and what was kept at its nodes."""
    xp, lines = namespace(axis), axis.centre.shape
    panels = axis.edges.shape[-1] - 1
    opening = math.ceil(panels / _GROUP)
    slots = (opening + splits) * _GROUP
    padding = [(0, 0)] * len(lines) + [(0, slots - panels)]
    if xp is not np:
        evaluate = jax.jit(evaluate)  # so that it is traced once, for its shapes and for the loop

    def step(queue: _Queue) -> _Queue:
        first = queue.rounds * _GROUP
        starts, widths = _with_halves(queue, first, halving=queue.rounds >= opening)
        taken = first + xp.arange(_GROUP)
        u, factor = axis.nodes_of(starts[..., taken], widths[..., taken])
        terms, kept = evaluate(u)
        values, top = scaled_exp(terms.log, axis=-1)
        values = terms.sign * values * factor[None]
        sizes, errors = (
            top + xp.log(rule().integral(abs(values))),
            top + xp.log(rule().error(values)),
        )
        queue = queue._replace(
            rounds=queue.rounds + 1,
            starts=starts,
            widths=widths,
            log_sizes=_written(queue.log_sizes, sizes, first, len(lines) + 1, slots),
            log_errors=_written(queue.log_errors, errors, first, len(lines) + 1, slots),
            kept=_written(queue.kept, kept, first, len(lines), slots),
        )
        goal = by_precision(double=1e-12 if not lines else 1e-10, single=1e-6)
        return queue._replace(unresolved=xp.any(_badness(queue) > goal))

    def unfinished(queue: _Queue) -> Any:
        return (queue.rounds < opening) | (queue.unresolved & (queue.rounds < opening + splits))

    start = _Queue(
        xp.asarray(0),
        xp.pad(axis.edges[..., :-1], padding),
        xp.pad(xp.diff(axis.edges, axis=-1), padding),
        *_blanks(evaluate, axis, slots),
        xp.asarray(True),
    )
    end = while_loop(unfinished, step, start)
    return _in_order(axis, end, panels + splits * _GROUP // 2)


def _blanks(evaluate: Evaluate, axis: Axis, slots: int) -> tuple[Any, Any, Any]:
    """Room for the sizes, the errors and what is kept. On the host, the first round makes it."""
    xp, lines = namespace(axis), axis.centre.shape
    if xp is np:
        return None, None, None
    terms, kept = jax.eval_shape(evaluate, xp.zeros((*lines, _GROUP, POINTS)))
    logs = xp.zeros((len(terms.log), *lines, slots))
    own = len(lines) + 1
    return logs, logs, jax.tree.map(lambda x: xp.zeros((*lines, slots, *x.shape[own:])), kept)


def _written(store: Any, new: Any, first: Any, axis: int, slots: int) -> Any:
    """`store` with `new` in the slots from `first` on, along `axis` of each leaf."""
    if store is None:
        store = jax.tree.map(
            lambda x: np.zeros((*x.shape[:axis], slots, *x.shape[axis + 1 :])), new
        )

    def write(whole: Any, part: Any) -> Any:
        if namespace(whole, part) is not np:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, first, axis)
        np.moveaxis(whole, axis, 0)[first : first + _GROUP] = np.moveaxis(part, axis, 0)
        return whole

    return jax.tree.map(write, store, new)


def _badness(queue: _Queue) -> Any:
    """Each panel's greatest error, as a share of the integral along its line."""
    xp, live = namespace(queue.widths, queue.log_sizes), queue.widths[None] > 0
    sizes, top = scaled_exp(xp.where(live, queue.log_sizes, -np.inf), axis=-1)
    log_totals = top + xp.log(sizes.sum(axis=-1))
    # A line far below the others does not matter, and may be too wild ever to be resolved.
    greatest = xp.max(log_totals.reshape(len(log_totals), -1), axis=-1)
    log_totals = xp.maximum(log_totals, leading(greatest, log_totals.ndim) - 20)
    shares = xp.exp(known(queue.log_errors - log_totals[..., None]))
    return xp.where(live[0], xp.max(shares, axis=0), -1.0)


def _with_halves(queue: _Queue, first: Any, halving: Any) -> tuple[Any, Any]:
    """The starts and widths, with the worst panels' halves in the slots from `first` on."""
    if queue.log_sizes is None:
        return queue.starts, queue.widths
    xp, ndim = namespace(queue.widths, queue.log_sizes), queue.widths.ndim
    worst = xp.argsort(-_badness(queue), axis=-1)[..., : _GROUP // 2]
    slot = trailing(xp.arange(queue.widths.shape[-1]), ndim)
    is_parent = halving & xp.any(slot[..., None] == worst[..., None, :], axis=-1)
    is_child = halving & (slot >= first) & (slot < first + _GROUP)
    parent = xp.take_along_axis(worst, slot % _GROUP // 2, axis=-1)
    half = xp.take_along_axis(queue.widths, parent, axis=-1) / 2
    start = xp.take_along_axis(queue.starts, parent, axis=-1) + xp.where(slot % 2 == 1, half, 0.0)
    widths = xp.where(is_child, half, xp.where(is_parent, 0.0, queue.widths))
    return xp.where(is_child, start, queue.starts), widths


def _in_order(axis: Axis, queue: _Queue, capacity: int) -> tuple[Axis, Any]:
    """Sort the live panels into `capacity` places.

    The places left over become empty panels after the first, at the second one's first node. The
    ends of a line so keep their meaning, and an empty panel holds values that are true there.
    """
    xp, lines = namespace(queue.widths), axis.centre.shape
    live = queue.widths > 0
    order = xp.argsort(xp.where(live, queue.starts, np.inf), axis=-1)
    spare = capacity - xp.sum(live, axis=-1, keepdims=True)
    place = trailing(xp.arange(capacity), live.ndim)
    source = xp.take_along_axis(
        order, xp.where(place == 0, 0, xp.maximum(place - spare, 1)), axis=-1
    )
    empty = (place > 0) & (place <= spare)
    point = xp.where(empty[..., None], 0, trailing(xp.arange(POINTS), live.ndim + 1))
    index = (source[..., None] * POINTS + point).reshape(*lines, -1)

    def gather(leaf: Any) -> Any:
        own = leaf.shape[len(lines) + 2 :]
        flat = leaf.reshape(*lines, -1, *own)
        taken = xp.take_along_axis(flat, leading(index, flat.ndim), axis=len(lines))
        return taken.reshape(*lines, capacity, POINTS, *own)

    edges = [xp.take_along_axis(queue.starts, source, axis=-1), axis.edges[..., -1:]]
    return axis._replace(edges=xp.concatenate(edges, axis=-1)), jax.tree.map(gather, queue.kept)
