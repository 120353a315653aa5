"""Berger and Sun's recursion: from a mixture of gammas and more lifetimes, the next mixture."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.models.competing_risks import (
    CompetingRisksModel,
    check_causes,
    exact_times,
    log_sum,
)
from bayesrel_jax.numerics.checks import enforce, is_traced
from bayesrel_jax.numerics.gamma_mixture import GammaMixture
from bayesrel_jax.numerics.programs import program
from bayesrel_jax.numerics.recursion import LOG_ZERO, count_terms
from bayesrel_jax.numerics.status import Status, first_failure, unless

# Memory grows with the terms times the causes, and time with that times the failures.
MAX_TERMS = 1_000_000
MAX_TERMS_TIMES_CAUSES = 10_000_000
MAX_FAILURES = 100_000
# Up to this many terms, spare room costs less than compiling for each number of failures.
_CHEAP_TERMS = 4096


class Room(NamedTuple):
    """Static sizes: the steps of the recursion, and the failures that its result can hold.

    `by_row` says that the rows can serve as the steps, as none holds more than one failure.
    """

    steps: int
    capacity: int
    by_row: bool = False


def _fits(causes: int, failures: int) -> bool:
    limit = min(MAX_TERMS, MAX_TERMS_TIMES_CAUSES // causes)
    return failures <= MAX_FAILURES and count_terms(causes, failures) <= limit


def plan(
    model: CompetingRisksModel,
    data: Lifetimes,
    max_failures: int | None = None,
    earlier: GammaMixture | None = None,
) -> Room:
    """Check `data` on the host, and size the recursion. Allocates nothing of that size.

    Only a failure with several possible causes takes a step. Where the counts are traced their sum
    is unknown, and there is room for `max_failures`, or else for one failure a row.
    """
    owner, causes, rows = model.family.__name__, model.causes, data.times.shape[-1]
    check_causes(owner, data.causes, causes)
    if data.upper is not None:
        present = data.failed & (data.counts > 0)
        enforce([exact_times(data, present, "the exact posterior needs")], owner)
    if max_failures is not None and not (
        isinstance(max_failures, int | np.integer) and max_failures >= 0
    ):
        raise ValueError(f"max_failures is {max_failures!r}, but it must be a whole number")

    if causes == 1:
        needed = 0
    elif is_traced((data.failed, data.counts)):
        needed = rows if max_failures is None else int(max_failures)
    else:
        unsettled = np.asarray(data.failed)
        if data.causes is not None and not is_traced(data.causes):
            unsettled = unsettled & (np.sum(data.causes, axis=-1) > 1)
        needed = int(np.sum(data.counts, where=unsettled))
    held = 0
    if earlier is not None:
        held = earlier.capacity if is_traced(earlier.degree) else int(earlier.degree)
    total = held + needed
    if not _fits(causes, total):
        raise ValueError(
            f"{owner}: {total:,} failures of unknown cause among {causes} causes need "
            f"{count_terms(causes, total):,} terms. The limits are {MAX_TERMS:,} terms "
            f"({MAX_TERMS_TIMES_CAUSES:,} over the number of causes, if less) and "
            f"{MAX_FAILURES:,} such failures. Use fewer causes, or state the known ones. Under jit "
            "or vmap each row counts as a failure, unless max_failures is given."
        )

    if earlier is not None:
        capacity = total if is_traced(earlier.degree) else _rounded(causes, total, 1)
        return Room(needed, max(earlier.capacity, capacity))
    if not is_traced((model, data)):
        roomy = needed <= rows and causes > 1 and count_terms(causes, rows) <= _CHEAP_TERMS
        needed = rows if roomy else _rounded(causes, needed, 4)
    single = not is_traced(data.counts) and bool(np.all(np.asarray(data.counts) <= 1))
    return Room(needed, needed, single and needed == rows)


def _rounded(causes: int, failures: int, bits: int) -> int:
    """`failures`, raised to a size that many data sets share, where that is affordable."""
    for kept in (bits, 4):
        unit = 1 << max(0, failures.bit_length() - kept)
        size = -(-failures // unit) * unit
        if _fits(causes, size) and (kept == 4 or count_terms(causes, size) <= _CHEAP_TERMS):
            return size
    return failures


class Observed(NamedTuple):
    """What the likelihood needs of lifetimes.

    Attributes:
        log_hazards: ln h_j at each row's time, and LOG_ZERO where j cannot be its cause.
        failures: The number of failures in each row.
        log_exposure: ln of h_j integrated over the observed life of all units.
        possible: Where j can be the cause. None if that is everywhere, whatever the data.
    """

    log_hazards: Float[Array, "rows causes"]
    failures: Float[Array, " rows"]
    log_exposure: Float[Array, " causes"]
    possible: Bool[Array, "rows causes"] | None


def observe(model: CompetingRisksModel, data: Lifetimes) -> Observed:
    """Evaluate the known part of each cause's hazard on `data`."""
    unit, times, counts = model._unit(), jnp.asarray(data.times), jnp.asarray(data.counts)
    failures = jnp.where(data.failed, counts, 0.0)
    log_hazards = unit._log_failure_hazards(times)
    if not model._positive_hazards:  # a suspension may lie where a shape is infinite
        log_hazards = jnp.where(failures[:, None] > 0, log_hazards, 0.0)
    possible = None
    if data.causes is not None:
        log_hazards = jnp.where(data.causes, log_hazards, LOG_ZERO)
    if data.causes is not None or not model._positive_hazards or model.causes == 1:
        possible = log_hazards > LOG_ZERO / 2
    entry = None if data.entry is None else jnp.asarray(data.entry)
    log_counts = jnp.log(jnp.where(counts > 0, counts, 1.0))[:, None]
    exposures = jnp.where(counts[:, None] > 0, unit._log_exposures(times, entry), LOG_ZERO)
    log_exposure = jnp.maximum(log_sum((exposures + log_counts).T), LOG_ZERO)
    return Observed(log_hazards, failures, log_exposure, possible)


def absorb(
    mixture: GammaMixture, observed: Observed, room: Room
) -> tuple[GammaMixture, Float[Array, ""], Int[Array, ""]]:
    """The posterior, the log evidence and a status, when `mixture` is the prior of the λ_j."""
    log_hazards, repeats, log_exposure, possible = observed
    settled, log_settled, explained = None, jnp.zeros(()), jnp.asarray(True)
    if possible is not None:
        # A failure with one possible cause just raises that cause's shape.
        candidates = jnp.sum(possible, axis=1)
        sole = jnp.where(possible & (candidates == 1)[:, None], repeats[:, None], 0.0)
        settled, log_settled = jnp.sum(sole, axis=0), jnp.sum(sole * log_hazards)
        explained = jnp.all((candidates > 0) | (repeats == 0))
        repeats = jnp.where(candidates > 1, repeats, 0.0)
    repeats = repeats.astype(jnp.int32)
    total = jnp.sum(repeats, dtype=jnp.int32)
    active = repeats > 0
    if not room.by_row:
        rows = jnp.repeat(jnp.arange(len(repeats)), repeats, total_repeat_length=room.steps)
        log_hazards, active = log_hazards[rows], jnp.arange(room.steps, dtype=jnp.int32) < total
    mixture, log_evidence = mixture.tilt(log_hazards, active, settled, log_exposure, room.capacity)
    status = first_failure(
        unless(total <= room.steps, Status.INVALID_PARAMETER),
        unless(explained, Status.IMPOSSIBLE_DATA),
        unless(jnp.isfinite(log_evidence + log_settled), Status.NOT_FINITE),
    )
    return mixture, log_evidence + log_settled, status


@program
def log_evidence(model: CompetingRisksModel, data: Lifetimes, room: Room) -> Float[Array, ""]:
    """The log evidence at known shapes, equal ones included, or NaN. Checks no input."""
    _, value, status = absorb(GammaMixture.independent(*model._gamma()), observe(model, data), room)
    return jnp.where(status == 0, value, jnp.nan)


def input_status(model: Any, data: Lifetimes) -> Int[Array, ""]:
    """The form under a trace of the checks on `model` and `data`."""
    usable = data.valid
    if data.upper is not None:
        usable &= jnp.all(exact_times(data, data.failed & (data.counts > 0), "").holds)
    return first_failure(
        unless(usable, Status.INVALID_DATA), unless(model.valid, Status.INVALID_PARAMETER)
    )
