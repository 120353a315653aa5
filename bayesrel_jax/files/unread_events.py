"""What a column with no role could mean beside the failures of repairable systems."""

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.advice import Reading
from bayesrel_jax.files.ages import sampled_ages
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.hints import Hint
from bayesrel_jax.files.patterns import finite
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.unread import Doubt, Suspect, may_be_count, may_be_entry, refuse, suspects


def judge(table: Table) -> None:
    """Stop at the first free column that could be a system's start or end, or a count."""
    clock = table.roles.get("time")
    found = suspects(table, clock)
    times = sampled_ages(table, clock, clock) if found and clock is not None else None
    for suspect in found:
        if clock is None or times is None:  # counts by interval, which take no further column
            further = suspect.hint == Hint.COUNT and suspect.counts is not None
            further = further and not words.is_cumulative(table.name(suspect.at))
            trouble = "looks like a further count (each system needs rows of its own)"
            refuse(table, suspect, [Doubt(trouble, [])] * further)
        else:
            spans = _spans(table, suspect, clock, times)
            refuse(table, suspect, spans + _counts(table, suspect, clock, times))


def last_ages(table: Table, clock: int, times: Vector) -> Vector:
    """The age of each sampled system at its last row."""
    owner = table.sampled_owners()
    if table.options.gaps or (words.role_of(table.name(clock)) == "gap" and not table.options.sort):
        return np.bincount(owner, np.nan_to_num(times)) * (1 - 1e-12)  # less the sum's rounding
    return patterns.largest_of_each(times, owner)


def possible_ends(table: Table, suspect: Suspect, last: Vector) -> Vector | None:
    """Each system's value, if the column is constant within it and beyond its last failure."""
    if suspect.ages is None or suspect.hint == Hint.ATTRIBUTE or _all_have_ended(table):
        return None
    ends = patterns.of_each(suspect.ages, table.sampled_owners())
    return ends if ends is not None and patterns.never_above(last, ends) else None


def _all_have_ended(table: Table) -> bool:
    """Whether the statuses already give every system its end."""
    status = table.find("status")
    if status is None:
        return False
    codes, labels = table.glance.cells(status).distinct()
    failing = {words.fold(str(value)) for value in [table.options.failure_value]}
    failing |= {word for word, code in words.STATUSES.items() if code == words.FAILURE}
    if table.options.failure_value is None:
        failing |= words.NO if words.role_of(table.name(status)) == "censored" else words.YES
    ending = np.array([words.fold(label) not in failing | {"start"} for label in labels])[codes]
    owner = table.sampled_owners()
    ended = np.bincount(owner, ending) > 0
    return bool(ended.all() if table.glance.size == table.size else ending.any())


def _spans(table: Table, suspect: Suspect, clock: int, times: Vector) -> list[Doubt]:
    if suspect.ages is None:
        return []
    at, values, owner = suspect.at, suspect.ages, table.sampled_owners()
    last = last_ages(table, clock, times)
    end = Reading({"upper": at}, "it is the age at which the system's observation ended")
    if "upper" not in table.roles and (ends := possible_ends(table, suspect, last)) is not None:
        far = finite(ends).min() > 20 * finite(last).max() and suspect.hint != Hint.TIME
        if not far and not (np.ptp(finite(ends)) == 0 and str(table.options.end) == f"{ends[0]:g}"):
            return [Doubt("is constant within a system, and beyond its last failure", [end])]
    starts = patterns.of_each(values, owner)
    if starts is None:
        return _ends_of_unnamed_systems(table, suspect, times)
    if {"lower", "entry"} & table.roles.keys():
        return []
    gaps = table.options.gaps or table.named_as("time") == "gap"
    first = last if gaps else -patterns.largest_of_each(-times, owner)
    if len(starts) == 1:  # one value is a level, as a temperature's would be
        starts, first = values, times
    if may_be_entry(suspect.hint, starts, first):
        start = Reading({"entry": at}, "it is the age at which the system's observation began")
        return [Doubt("is constant within a system, and before its first failure", [start])]
    return []


def _ends_of_unnamed_systems(table: Table, suspect: Suspect, times: Vector) -> list[Doubt]:
    """Ends that are constant under each label of another column, which then names the systems."""
    values = suspect.ages
    if values is None or suspect.hint == Hint.ATTRIBUTE or {"system", "upper"} & table.roles.keys():
        return []
    near = finite(values).min() <= 3 * finite(times).max() or hints.says_end(table.name(suspect.at))
    if not (near and patterns.never_above(times, values)):
        return []
    readings = []
    for at in table.spare():
        labels = table.glance.codes(table.roles.get("by"), at)
        repeats = at != suspect.at and labels.max() + 2 < len(labels)
        if repeats and patterns.of_each(values, labels) is not None:
            readings.append(
                Reading({"system": at, "upper": suspect.at}, "they are systems and ends")
            )
    return [Doubt("looks like the ends of several systems", readings[:3])] if readings else []


def _counts(table: Table, suspect: Suspect, clock: int, times: Vector) -> list[Doubt]:
    owner = table.sampled_owners()
    tallied = patterns.is_grid(times, owner)
    if "count" in table.roles or not may_be_count(suspect, tallied=tallied):
        return []
    assert suspect.counts is not None
    at, values = suspect.at, suspect.counts
    if not tallied and patterns.is_numbering(values, owner):
        return []  # the failures so far
    repeated = 1 < owner.max() + 1 <= len(owner) / 2
    if suspect.hint != Hint.COUNT and repeated and patterns.of_each(values, owner) is not None:
        return []  # something about the system
    readings = count_readings(clock, at)
    if not tallied and values.all():
        readings.reverse()
    if "system" not in table.roles and _ascend_within(times, values):
        return [Doubt("looks like the system", [Reading({"system": at}, "it is"), *readings])]
    return [Doubt("looks like a count", readings)]


def count_readings(clock: int, count: int) -> list[Reading]:
    """The two meanings of a count beside a time."""
    return [
        Reading({"upper": clock, "count": count}, "it counts the failures since the row before"),
        Reading({"time": clock, "count": count}, "they came at the row's very time"),
    ]


def _ascend_within(times: Vector, labels: Vector) -> bool:
    """Whether times that do not ascend overall do so under each label."""
    order = np.argsort(labels, kind="stable")
    falls = (np.diff(times[order]) < 0) & (np.diff(labels[order]) == 0)
    return bool((np.diff(times) < 0).any() and not falls.any() and patterns.is_levels(labels))
