"""The highest of several local maxima: L-BFGS from each start, then Newton's method on the best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayesrel_jax.numerics.quadrature.verdict import tolerance
from bayesrel_jax.numerics.status import Status, first_failure, unless
from bayesrel_jax.numerics.transforms import stop_gradient

Objective = Callable[[Array, Any], Array]
"""Takes coordinates in which 1 is a large step, such as logarithms, and any pytree of inputs."""

_MAX_EVALUATIONS = 400
_MEMORY = 6
_NEWTON_STEPS = 6  # a peak on a flat shoulder takes three before its digits start to double


class Climbs(NamedTuple):
    """Where each search ended, the objective there, and whether that is at a bound."""

    x: Float[Array, "starts k"]
    value: Float[Array, " starts"]
    at_bound: Bool[Array, " starts"]


class Summit(NamedTuple):
    """A maximum, and the inverse of minus the Hessian there. Only the status says if it is one."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    covariance: Float[Array, "k k"]
    status: Int[Array, ""]


class _Search(NamedTuple):
    x: Array
    loss: Array
    slope: Array
    step: Array
    memory: Any
    evaluations: Array
    done: Array


def _with_slope(f: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    """`value_and_grad` in forward mode: with few coordinates it compiles and runs faster."""
    return lambda x: jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)[::-1]


def climb(objective: Objective, inputs: Any, starts: Array, low: Any, high: Any) -> Climbs:
    """Climb from each start until the objective is level, or a bound is reached.

    Each round evaluates one point, and takes it or shortens the step. A line search with a loop of
    its own would make every member of a batch wait for the slowest, in every round.
    """
    import optax  # slow to import, and needed only here

    inputs, starts, low, high = stop_gradient((inputs, starts, low, high))
    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    evaluate = _with_slope(lambda x: -objective(x, inputs))
    eps = float(jnp.finfo(starts.dtype).eps)

    def choose(flag: Array, yes: Any, no: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)

    def at_bound(x: Array) -> Array:
        return jnp.any((x <= low) | (x >= high))

    def attempt(old: _Search) -> _Search:
        x = jnp.clip(old.x + old.step, low, high)
        (loss, slope), moved = evaluate(x), x - old.x
        # Armijo's condition, with its customary constant.
        better = (loss <= old.loss + 1e-4 * old.slope @ moved) & jnp.all(jnp.isfinite(slope))
        better &= jnp.isfinite(loss)
        # Where the loss curves down, L-BFGS would turn back: forget, and stride down the slope.
        curved = moved @ (slope - old.slope) > 0
        with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths
            direction, memory = lbfgs.update(slope, choose(curved, old.memory, lbfgs.init(x)), x)
        stride = jnp.where(old.evaluations == 0, 0.25, 2 * jnp.max(jnp.abs(moved)))
        step = jnp.where(curved, -direction, -slope * stride / jnp.max(jnp.abs(slope)))
        step /= jnp.maximum(1.0, jnp.max(jnp.abs(step)))
        # From here, Newton's method does the rest.
        steepest, longest = jnp.max(jnp.abs(slope)), jnp.max(jnp.abs(step))
        level = (steepest < eps**0.3) | (curved & (steepest < 1e-2) & (longest < 1e-3))
        taken = _Search(x, loss, slope, step, memory, old.evaluations, level | at_bound(x))
        new = choose(better, taken, old._replace(step=old.step / 4))
        # Once the gain to be had is lost in the rounding of the loss, no step can be judged.
        stalled = ~(-new.slope @ new.step > eps * (1 + jnp.abs(new.loss)))
        return new._replace(evaluations=old.evaluations + 1, done=new.done | stalled)

    def run(x: Array) -> Climbs:
        zero, endless = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype)
        first = _Search(x, endless, zero, zero, lbfgs.init(x), jnp.asarray(0), jnp.asarray(False))
        last = jax.lax.while_loop(
            lambda search: ~search.done & (search.evaluations < _MAX_EVALUATIONS), attempt, first
        )
        return Climbs(last.x, -last.loss, at_bound(last.x))

    return jax.vmap(run)(starts)


def summit(objective: Objective, inputs: Any, climbs: Climbs) -> Summit:
    """Polish the highest climb, or the earliest of equals. Differentiable in `inputs`."""
    eps = float(jnp.finfo(climbs.x.dtype).eps)
    top = jnp.max(climbs.value)
    best = jnp.argmax(climbs.value >= top - eps**0.75 * (1 + jnp.abs(top)))
    size = climbs.x.shape[1]
    # Central differences of the exact gradient, at the spacing that gives them most digits: two
    # thirds of all. They compile in a fraction of the time of a second derivative.
    spacing = eps ** (1 / 3)
    stencil = spacing * jnp.concatenate([jnp.zeros((1, size)), jnp.eye(size), -jnp.eye(size)])
    evaluate = jax.vmap(_with_slope(lambda x: objective(x, inputs)))

    def newton(x: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        values, slopes = evaluate(x[None] + stencil)
        bend = (slopes[size + 1 :] - slopes[1 : size + 1]) / (2 * spacing)
        bend = (bend + bend.T) / 2
        covariance = jnp.linalg.inv(bend)
        step = covariance @ slopes[0]
        return x + step, (values[0], bend, covariance, step)

    x, (values, bends, covariances, steps) = jax.lax.scan(
        newton, climbs.x[best], length=_NEWTON_STEPS
    )
    # On a plateau or a ridge, the maximum lies at infinity or is not a single point. The
    # curvature is then lost in its own error, or Newton's steps do not shrink.
    curvatures = jnp.linalg.eigvalsh(jax.lax.stop_gradient(bends[:: _NEWTON_STEPS - 1]))
    curved = jnp.all(curvatures[:, 0] > 10 * spacing + 10 * spacing**2 * curvatures[:, -1])
    length = jnp.max(jnp.abs(steps[-1]))
    # A slope is rounded about as the objective is, and that moves a flat peak far.
    rounding = 3 * eps * (1 + jnp.abs(values[-1])) / curvatures[-1, 0]
    status = first_failure(
        unless(jnp.isfinite(top), Status.NOT_FINITE),
        unless(~climbs.at_bound[best] & curved & (length < 0.05), Status.AT_BOUNDARY),
        unless(length < spacing, Status.NOT_CONVERGED),
        unless(jnp.maximum(length, rounding) < tolerance(), Status.INACCURATE),
    )
    return Summit(x, values[-1], covariances[-1], status)
