"""What follows from a survival function alone: its hazard, its inverse, and whether it is one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

LogSurvival = Callable[[Array], Array]
"""ln R(t), elementwise."""

# Newton's method takes about six steps. Ten strides cross all floats, and 62 halvings find any one.
_MAX_STEPS = 150
# Where a survival function is inspected, as fractions of the greatest age in question.
_RUNGS = np.concatenate([np.geomspace(1e-4, 1 / 32, 8), np.arange(2, 25) / 24])


def rounding(log_survival: Array) -> Array:
    """How far ln R may stray by rounding alone, in a formula whose terms partly cancel."""
    return 1000 * jnp.finfo(log_survival.dtype).eps * (1 + jnp.abs(log_survival))


def at_most_one(log_survival: Array) -> Array:
    """`log_survival`, or NaN where it claims a probability above 1."""
    return jnp.where(log_survival > rounding(jnp.zeros_like(log_survival)), jnp.nan, log_survival)


def survival_and_hazard(log_survival: LogSurvival, t: Array) -> tuple[Array, Array]:
    """ln R(t) and the log hazard, by differentiation. Both are NaN where R rises or is above 1."""
    # The slope in ln t is a pure number, so it cannot overflow for the unit of time alone.
    unit = jnp.where(t > 0, t, 1.0)
    value, slope = jax.jvp(log_survival, (t,), (unit,))
    # At a positive age, a slope that is infinite or NaN comes of an overflow on the way. That
    # happens far out in a tail, where the density is 0.
    falls = (slope < 0) & ((slope > -jnp.inf) | (t == 0))
    log_hazard = jnp.log(jnp.where(falls, -slope, 1.0)) - jnp.log(unit)
    value = jnp.where(slope > rounding(value), jnp.nan, at_most_one(value))
    return value, jnp.where(jnp.isnan(value), jnp.nan, jnp.where(falls, log_hazard, -jnp.inf))


def has_digits(log_survival: LogSurvival, t: Array, log_density: Array) -> Bool[Array, ""]:
    """False if R does not move just after `t`, although the density there says that it must.

    That is how cancellation shows. `(exp(b * t) - 1) / b` is 0 at a tiny b, where it should be t.
    The units then seem to fail with no time on test, which makes a false peak in the likelihood.
    """
    step = float(jnp.finfo(t.dtype).eps) ** 0.25
    now, later = jax.lax.stop_gradient(log_survival(t * jnp.asarray([1, 1 + step], t.dtype)))
    due = step * t * jnp.exp(jax.lax.stop_gradient(log_density) - now)
    return ~((later == now) & (due > rounding(now)))


def falls_until(log_survival: LogSurvival, end: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether R is a number, at most 1 and never rising, on a ladder of ages up to `end`."""
    values = log_survival(end * jnp.asarray(_RUNGS, end.dtype))
    before = jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
    return jnp.all((values == -jnp.inf) | (values <= before + rounding(before)))


def age_at(log_survival: LogSurvival, cumulative_hazard: Array) -> Array:
    """The ages at which -ln R reaches given values. Differentiable to any order.

    An age is infinite if R never falls so far, and NaN if R is no survival function on the way.
    """
    level = jnp.where(cumulative_hazard > 0, cumulative_hazard, 1.0)

    def excess(t: Array) -> Array:
        ordinary = (t > 0) & (t < jnp.inf)  # at the others, derivatives are 0 and must not be NaN
        return jnp.where(ordinary, -log_survival(jnp.where(ordinary, t, 1.0)) - level, 0.0)

    def divide_by_slope(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope == 0, 1.0, slope)

    def solve(_: object, start: Array) -> Array:
        return _search(log_survival, level, start)

    ages = jax.lax.custom_root(excess, jnp.ones_like(level), solve, divide_by_slope)
    found = jax.lax.stop_gradient(ages)
    oldest = jnp.max(jnp.where(found < jnp.inf, found, 0.0), initial=0.0)
    sound = (oldest == 0) | falls_until(log_survival, oldest)
    ages = jnp.where(cumulative_hazard == 0, 0.0, ages)
    return jnp.where(sound & (cumulative_hazard >= 0), ages, jnp.nan)


class _Bracket(NamedTuple):
    """The state of the search, for each level.

    Attributes:
        age: The next age to try, or the answer once `done`.
        low: The greatest age known to be too early; 0 at first.
        high: The least age known to be too late; infinite at first.
        low_value: ln R at `low`.
        high_is_finite: Whether ln R was finite at `high`.
        low_is_steep: Whether R plunges at `low`, as it does at the end of a bounded support.
        last_move: The length of the last step, in ln t.
    """

    age: Array
    low: Array
    high: Array
    low_value: Array
    high_is_finite: Array
    low_is_steep: Array
    last_move: Array
    done: Array
    steps: Int[Array, ""]


def _search(log_survival: LogSurvival, level: Array, start: Array) -> Array:
    """Newton's method on ln(-ln R) against ln t, where a Weibull is a line, within a bracket.

    Steps multiply the age, since a logarithm would lose digits in a large or small unit of time.
    """
    limits = jnp.finfo(level.dtype)
    eps, least, most = float(limits.eps), float(limits.tiny) * 4, float(limits.max) / 4

    def advance(old: _Bracket) -> _Bracket:
        age = old.age
        value, slope = jax.jvp(log_survival, (age,), (age,))
        miss, steepness = jnp.log(-value / level), slope / value
        # A formula may give NaN beyond either end of its range: take it for the end not yet seen.
        early = jnp.where(jnp.isnan(value), old.high_is_finite & (old.low == 0), -value < level)
        low, high = jnp.where(early, age, old.low), jnp.where(early, old.high, age)
        high_is_finite = jnp.where(early, old.high_is_finite, jnp.isfinite(value))
        steep = (steepness > eps**-0.5) & (steepness < jnp.inf)
        low_is_steep = jnp.where(early, steep, old.low_is_steep)
        rose = value > old.low_value + rounding(old.low_value)

        move = -miss / steepness
        stride = jnp.minimum(4.0 * 2.0 ** old.steps.astype(age.dtype), np.log(most) / 2)
        bracketed = (low > 0) & (high < jnp.inf)
        sensible = (steepness > 0) & (steepness < jnp.inf) & (jnp.abs(move) < stride)
        move = jnp.where(sensible, move, jnp.where(early, stride, -stride))
        proposed = age * jnp.exp(move)
        # Convergence is quadratic, so the step after one this small would be rounding.
        settled = sensible & (jnp.maximum(jnp.abs(miss), jnp.abs(move)) < eps**0.5 / 4)
        quick = (proposed > low) & (proposed < high) & (jnp.abs(move) < old.last_move)
        halve = bracketed & ~quick & ~settled
        proposed = jnp.where(halve, jnp.sqrt(low) * jnp.sqrt(high), jnp.clip(proposed, least, most))

        # A bracket that closes on an overflow or a NaN has found no root.
        closed = ~settled & (low >= high * (1 - 4 * eps))
        no_root = jnp.where(level == jnp.inf, jnp.inf, jnp.nan)
        at_closure = jnp.where(high_is_finite | low_is_steep, low, no_root)
        proposed = jnp.where(closed, at_closure, proposed)
        proposed = jnp.where(low >= most, jnp.inf, proposed)
        proposed = jnp.where(high <= least, jnp.where(jnp.isnan(value), jnp.nan, 0.0), proposed)
        return _Bracket(
            age=jnp.where(old.done, age, jnp.where(rose, jnp.nan, proposed)),
            low=low,
            high=high,
            low_value=jnp.where(early, value, old.low_value),
            high_is_finite=high_is_finite,
            low_is_steep=low_is_steep,
            last_move=jnp.where(halve | ~bracketed, jnp.inf, 0.9 * jnp.abs(move)),
            done=old.done | rose | settled | closed | (low >= most) | (high <= least),
            steps=old.steps + 1,
        )

    def searching(state: _Bracket) -> Array:
        return ~jnp.all(state.done) & (state.steps < _MAX_STEPS)

    no, endless = jnp.zeros(level.shape, bool), jnp.full_like(level, jnp.inf)
    first = _Bracket(start, 0 * start, endless, 0 * start, no, no, endless, no, jnp.int32(0))
    last = jax.lax.while_loop(searching, advance, first)
    # An age of 0 is an underflow, unless R(0) is itself too low: lifetimes are not negative.
    negative = (last.age == 0) & (-log_survival(jnp.zeros((), level.dtype)) > level)
    return jnp.where(last.done & ~negative, last.age, jnp.nan)
