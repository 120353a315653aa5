"""Maximising a log-likelihood of a few parameters, and verifying that the result is a peak."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Objective = Callable[[Float[Array, " k"], Any], Float[Array, ""]]

# The first limit on a step in a logarithmic coordinate. It grows while such steps succeed.
_STRIDE = 2.0
# A step is quartered when it fails; after this many failures it is below any rounding.
_MAX_RETREATS = 30


class Peak(NamedTuple):
    """Where a search ended.

    Attributes:
        at: The point.
        value: The objective there; -inf if it was not finite even at the start.
        root: A square root of the inverse of minus the Hessian: `root @ root.T`.
        level: Whether the search ended because nothing more was to be gained.
        verified: Whether the objective also falls away on all sides as its Hessian says. A search
            that runs out along a plateau or a ridge ends `level`, but not `verified`.
    """

    at: Float[Array, " k"]
    value: Float[Array, ""]
    root: Float[Array, "k k"]
    level: Bool[Array, ""]
    verified: Bool[Array, ""]


class _Point(NamedTuple):
    at: Array
    value: Array
    gradient: Array
    hessian: Array


class _State(NamedTuple):
    at: Array
    value: Array
    axes: Array
    flattest: Array
    step: Array
    gain: Array
    level: Array
    steps: Array
    retreats: Array


def _expand(objective: Objective, at: Array, inputs: Any) -> _Point:
    # Forward mode throughout: with so few parameters it is cheap, and stores nothing.
    def slope(u: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda v: (objective(v, inputs),) * 2, has_aux=True)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(at)
    return _Point(at, value, gradient, hessian)


def _axes(hessian: Array) -> tuple[Array, Array]:
    """Principal directions of unit |curvature|, and the least curvature, free of units."""
    diagonal = jnp.abs(jnp.diag(hessian))
    unit = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(-hessian * unit[:, None] * unit[None]))
    sizes = jnp.maximum(jnp.abs(values), jnp.finfo(values.dtype).eps)
    return unit[:, None] * vectors * jax.lax.rsqrt(sizes)[None], values[0]


def maximise(
    objective: Objective,
    inputs: Any,
    start: Float[Array, " k"],
    *,
    logarithmic: tuple[bool, ...],
    terms: Float[Array, ""],
    max_steps: Int[Array, ""],
) -> Peak:
    """The local maximum of `objective(u, inputs)` uphill of `start`, by damped Newton steps.

    The steps do not depend on the units of u. The result can be differentiated in `inputs`.

    Args:
        objective: A log-likelihood. It must close over no traced value.
        inputs: Any pytree of arrays.
        start: Where to begin.
        logarithmic: Which coordinates are logarithms, in which a long step is never wise.
        terms: The number of observations, which sets the size of rounding errors.
        max_steps: The most evaluations to spend.
    """
    fixed, start, terms = jax.lax.stop_gradient((inputs, start, terms))
    eps = jnp.finfo(start.dtype).eps

    def noise(value: Array) -> Array:
        return 4 * eps * (jnp.abs(value) + terms)

    def reach(step: Array) -> Array:
        return jnp.max(jnp.where(np.array(logarithmic), jnp.abs(step), 0.0))

    def advance(state: _State) -> _State:
        trial = _expand(objective, state.at + state.step, fixed)
        finite = jnp.isfinite(trial.value) & jnp.all(jnp.isfinite(trial.hessian))
        # Close to the peak, values differ by less than their rounding, and the gradient decides.
        close = state.gain < 100 * noise(trial.value)
        allowance = jnp.where(close, 100 * noise(trial.value), 0.0)
        better = finite & (trial.value >= state.value - allowance)
        axes, flattest = _axes(trial.hessian)
        slopes = jnp.sum(axes * trial.gradient[:, None], axis=0)
        step, gain = jnp.sum(axes * slopes[None], axis=1), jnp.sum(slopes**2) / 2
        stride = jnp.maximum(_STRIDE, 2 * reach(state.step))
        step *= jnp.minimum(1.0, stride / reach(step))
        level = jnp.maximum(gain, state.gain) < noise(trial.value)  # so, one step past enough
        moved = _State(*trial[:2], axes, flattest, step, gain, level, state.steps + 1, count)
        stayed = state._replace(
            step=state.step / 4, steps=state.steps + 1, retreats=state.retreats + 1
        )
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    def searching(state: _State) -> Array:
        moving = (state.retreats == 0) | jnp.any(state.step != 0)
        return ~state.level & moving & (state.steps < max_steps) & (state.retreats < _MAX_RETREATS)

    zeros = jnp.zeros_like(start)
    zero, count = zeros[0], jnp.zeros_like(zeros[0], jnp.int32)
    far, square = zero + jnp.inf, jnp.outer(zeros, zeros)
    state = _State(start, -far, square, zero, zeros, far, zero > 0, count, count)
    at, value, axes, flattest, _, _, level, _, _ = jax.lax.while_loop(searching, advance, state)

    # Step out along each axis to where the Hessian predicts a fall that is clear of rounding.
    fall = jnp.maximum(1e-7, 30 * noise(value))
    offsets = jnp.sqrt(2 * fall) * jnp.concatenate([axes.T, -axes.T])
    falls = value - jax.vmap(lambda offset: objective(at + offset, fixed))(offsets)
    quadratic = jnp.all((falls > fall / 3) & (falls < 3 * fall))
    verified = level & quadratic & (flattest > 100 * eps)
    at, value, root = _implicit(objective, inputs, at, value, axes)
    return Peak(at, value, root, level, verified)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(objective: Objective, inputs: Any, at: Array, value: Array, root: Array) -> tuple:
    """The peak as it was found, with the derivatives that the implicit function theorem gives."""
    return at, value, root


@_implicit.defjvp
def _implicit_jvp(objective: Objective, primals: tuple, tangents: tuple) -> tuple:
    inputs = primals[0]
    at, value, root = _implicit(objective, *primals)
    times = partial(jnp.matmul, precision="highest")
    covariance = times(root, root.T)
    _, push = jax.jvp(lambda x: jax.jacfwd(objective)(at, x), (inputs,), (tangents[0],))
    shift = times(covariance, push)
    _, moved = jax.jvp(partial(_expand, objective), (at, inputs), (shift, tangents[0]))
    turn = times(covariance, times(moved.hessian, root)) / 2
    return (at, value, root), (shift, moved.value, turn)
