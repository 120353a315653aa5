"""Ways to steer how XLA lays out its loops on a CPU. None changes a result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def computed_once(x: Array) -> Array:
    """`x`, stored for its readers. XLA would repeat its arithmetic in each, but not a division."""
    return x / jnp.where(jnp.isnan(x), x, 1.0)


def in_own_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, kept out of the loops before and after it. Call it under a trace.

    XLA fuses a chain of elementwise steps into one loop. If that is long, the processor cannot
    start on the next numbers while the last are under way, and spends its time waiting. XLA does
    not fuse across a branch, and the barrier hides that this one is always taken.
    """

    def call(*arguments: Any) -> Any:
        shapes = jax.eval_shape(function, *arguments)

        def never(*_: Any) -> Any:
            return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

        return jax.lax.cond(jax.lax.optimization_barrier(True), function, never, *arguments)

    return call


def batch_last(function: Callable[[Array, Any], Array]) -> Callable[[Array, Any], Array]:
    """`function(point, problem)`, for mapping over a few points and then over many problems.

    `vmap` would put the points on the innermost axis, and this puts the problems there. The
    function may close over nothing that is mapped, and cannot be differentiated in reverse.
    """
    over_points = jax.vmap(function, (0, None))
    one, several = map(jax.custom_batching.custom_vmap, (function, over_points))

    def mapped(size: int, batched: Any) -> Callable[..., Array]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(function, axes, axis_size=size)

    @one.def_vmap
    def first(size: int, batched: Any, point: Array, problem: Any) -> tuple[Array, bool]:
        shared = not any(jax.tree.leaves(batched[1]))
        return (several if shared else mapped(size, batched))(point, problem), True

    @several.def_vmap
    def second(size: int, batched: Any, points: Array, problem: Any) -> tuple[Array, bool]:
        return jax.vmap(mapped(size, batched), (0, None))(points.T, problem).T, True

    return one
