"""Maximum likelihood for any model with a few scalar parameters, with no starting values."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.likelihood.fit import MaximumLikelihoodFit, mle_for
from bayesrel_jax.models.base import Model
from bayesrel_jax.numerics.checks import parameter_fields
from bayesrel_jax.numerics.newton import maximise
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.status import Status, first_failure, unless

# A curved ridge can take hundreds of steps. Data that almost surely have no maximum get few, so
# that they do not hold up the rest of a batch.
_MAX_STEPS, _MAX_STEPS_IF_DEGENERATE = 400, 25
# Starting values for each parameter, and the most combinations of them to try.
_STARTS_EACH, _MAX_STARTS = 10, 1024
# A search that fails after a parameter has moved by this logarithm was running away.
_RUNAWAY = 12.0


class Typical(NamedTuple):
    """The size of the times: their geometric mean, and the standard deviation of their logs."""

    time: Float[Array, ""]
    spread: Float[Array, ""]


Guess = Callable[[Any, Typical, Mapping[str, Array]], dict[str, Array]]
"""Starting values for some parameters, from the data, their size and the known parameters."""


@mle_for(Model)
def general_mle(
    family: type[Model],
    data: Any,
    known: dict[str, Array],
    start: Mapping[str, Any] | None = None,
    guess: Guess | None = None,
) -> MaximumLikelihoodFit | None:
    """Newton's method, from the best of many starts that are scaled to the data."""
    fields = parameter_fields(family)
    free = tuple(name for name in fields if name not in known)
    if any(fields[name].metadata["ndim"] for name in free):
        return None
    checked = family._known(start or {})
    initial = {name: checked[name] for name in start or {} if name in free}
    return _search(family, free, data, family._summarise(data, known), known, initial, guess)


class _Range(NamedTuple):
    """A parameter's range, and a coordinate that covers it. An end that is None is infinite."""

    low: Any
    high: Any

    def value(self, u: Array) -> Array:
        if self.high is None:
            return u if self.low is None else self.low + jnp.exp(u)
        if self.low is None:
            return self.high - jnp.exp(u)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(u)

    def coordinate(self, x: Array) -> Array:
        if self.high is None:
            return x if self.low is None else jnp.log(x - self.low)
        if self.low is None:
            return jnp.log(self.high - x)
        return jnp.log((x - self.low) / (self.high - x))

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def starts(self, typical: Typical) -> Float[Array, " starts"]:
        """Coordinates that suit a pure number, a time, a rate, their powers or their logarithms."""
        time, spread = typical
        log_time, log_spread = jnp.log(time), jnp.log(spread)
        if self.low is not None and self.high is not None:
            return jnp.linspace(-4.5, 4.5, _STARTS_EACH)
        if self.bounded:
            powers = [power * log_time for power in (0, 1, -1, 2, -2)]
            spreads = [log_spread, -log_spread, log_time + log_spread, -log_time - log_spread]
            return jnp.stack([*powers, *spreads, log_time + 1 + 3 * spread])
        sizes = [log_time, time, 1 / time, jnp.ones_like(time)]
        return jnp.stack([0 * time, *sizes, *(-size for size in sizes), time * (1 - 3 * spread)])


def _range(family: type[Model], name: str, data: Any, values: Mapping[str, Array]) -> _Range:
    ends = family._bounds(name, data, values)
    return _Range(*(None if isinstance(end, float) and math.isinf(end) else end for end in ends))


def _typical(data: Any) -> Typical:
    if not isinstance(data, Lifetimes):
        return Typical(jnp.asarray(10.0), jnp.asarray(0.3))  # any that make the starts differ
    used = (data.counts > 0) & (data._latest > 0)
    logs, weights = jnp.log(jnp.where(used, data._latest, 1.0)), jnp.where(used, data.counts, 0.0)
    centre = jnp.average(logs, weights=weights)
    spread = jnp.sqrt(jnp.average((logs - centre) ** 2, weights=weights))
    return Typical(jnp.exp(centre), jnp.where(spread > 1e-6, spread, 1.0))


def _combinations(sizes: list[int]) -> np.ndarray:
    """Every combination of indices, or a fixed scatter of them if there are too many."""
    if math.prod(sizes) <= _MAX_STARTS:
        return np.array(list(itertools.product(*map(range, sizes))), np.int32)
    return np.random.default_rng(0).integers(sizes, size=(_MAX_STARTS, len(sizes)), dtype=np.int32)


@program
def _search(
    family: type[Model],
    free: tuple[str, ...],
    data: Any,
    summary: Any,
    known: dict[str, Array],
    initial: dict[str, Array],
    guess: Guess | None,
) -> MaximumLikelihoodFit:
    if not free:
        value = family(**known).log_likelihood(summary)
        status = unless(value != -jnp.inf, Status.IMPOSSIBLE_DATA)
        return MaximumLikelihoodFit._of(family, data, known, {}, value, jnp.zeros((0, 0)), status)

    # The range of a scale may depend on the location, so the widest ranges are settled first.
    fields = parameter_fields(family)
    order = sorted(free, key=lambda name: fields[name].metadata["domain"][0] > -math.inf)
    inputs, static = eqx.partition((data, summary, known), eqx.is_array)

    def parameters(u: Array, inputs: Any) -> dict[str, Array]:
        data, _, known = eqx.combine(inputs, static)
        values = dict(known)
        for index, name in enumerate(order):
            values[name] = _range(family, name, data, values).value(u[index])
        return values

    def objective(u: Array, inputs: Any) -> Array:
        return family(**parameters(u, inputs)).log_likelihood(eqx.combine(inputs, static)[1])

    typical, started_by_hand = _typical(data), bool(initial)
    initial = ({} if guess is None else guess(data, typical, known)) | initial
    logarithmic: dict[str, bool] = {}

    def start_at(choices: Any) -> Array:
        values, coordinates = dict(known), []
        for index, name in enumerate(order):
            extent = _range(family, name, data, values)
            logarithmic[name] = extent.bounded
            given = name in initial
            u = (
                extent.coordinate(initial[name])
                if given
                else extent.starts(typical)[choices[index]]
            )
            values[name] = extent.value(u)
            coordinates.append(jnp.asarray(u, float))
        return jnp.stack(coordinates)

    starts = jax.vmap(start_at)(_combinations([1 if n in initial else _STARTS_EACH for n in order]))
    starts, fixed = jax.lax.stop_gradient((starts, inputs))
    heights = jnp.zeros(1) if len(starts) == 1 else jax.vmap(lambda u: objective(u, fixed))(starts)
    start = starts[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))]

    hopeless = degenerate = jnp.asarray(False)
    terms = jnp.asarray(10.0)
    if isinstance(data, Lifetimes):
        hopeless, terms = data.failures == 0, data.failures
        # One age would explain all of the data, and most families can close in on it without end.
        degenerate = (data._first_failure >= data._last_survival) & (len(free) > 1)
        degenerate |= data._last_survival == 0
    bounded = tuple(logarithmic[name] for name in order)
    max_steps = jnp.where(hopeless, 0, jnp.where(degenerate, _MAX_STEPS_IF_DEGENERATE, _MAX_STEPS))
    peak = maximise(objective, inputs, start, logarithmic=bounded, terms=terms, max_steps=max_steps)

    # Single precision cannot tell a plateau from a peak on a narrow ridge.
    on_plateau = Status.NO_FINITE_MLE if start.dtype == jnp.float64 else Status.INACCURATE
    ran = jnp.any(np.array(bounded) & (jnp.abs(peak.at - start) > _RUNAWAY))
    status = first_failure(
        unless(~hopeless, Status.NO_FINITE_MLE),
        unless(~jnp.all(jnp.isnan(heights)), Status.NOT_FINITE),
        unless(peak.verified | ~degenerate, Status.NO_FINITE_MLE),
        unless((peak.value > -jnp.inf) | started_by_hand, Status.IMPOSSIBLE_DATA),
        unless(peak.verified | ~peak.level, on_plateau),
        unless(peak.verified | ~ran, Status.AT_BOUNDARY),
        unless(peak.verified, Status.NOT_CONVERGED),
    )

    def estimates(u: Array) -> Array:
        values = parameters(u, inputs)
        return jnp.stack([values[name] for name in free])

    root = jnp.sum(jax.jacfwd(estimates)(peak.at)[:, :, None] * peak.root[None], axis=1)
    found = dict(zip(free, estimates(peak.at), strict=True))
    return MaximumLikelihoodFit._of(family, data, known, found, peak.value, root, status)
