"""What a column with no role could mean beside the lifetimes of units."""

import re

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files.advice import Reading, choose
from bayesrel_jax.files.ages import sampled_ages
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.hints import Hint
from bayesrel_jax.files.patterns import finite
from bayesrel_jax.files.roles import interval_readings
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.unread import Doubt, Suspect, may_be_count, may_be_entry, refuse, suspects

_ONCE = "each unit was inspected only once"
_BELOW_COUNT = "is never above the count"


def judge(table: Table) -> None:
    """Stop at the first free column that could be a bound on the time, or a count."""
    roles = table.roles
    ends = [roles[role] for role in ("lower", "time", "period", "upper") if role in roles]
    if _status_holds_counts(table):
        return  # which is refused first, as all else turns on it
    found = suspects(table, ends[0] if ends else None)
    spans = [sampled_ages(table, at, ends[0]) for at in ends] if found else []
    if len(ends) == 1 and {"lower", "upper"} & roles.keys():
        _refuse_other_end(table, found, ends[0])
    known = [span for span in spans if span is not None]
    tallied = _is_tallied(table, known)
    for suspect in found:
        bounds = _bounds(table, suspect, found, known[0], known[-1]) if known else []
        counts = _counts(table, suspect, found, tallied=tallied)
        if bounds and counts:
            doubts = _likeliest_first(suspect, known[0], bounds, counts, tallied=tallied)
        else:
            doubts = bounds + counts
        refuse(table, suspect, _suspensions(table, suspect, known) + doubts)
    _refuse_lost_suspensions(table)
    if not {"status", "found_failed", "suspended", "at_risk"} & roles.keys():
        for at in table.spare():
            if hints.says_share_failed(table.name(at)) and table.glance.numbers(at) is not None:
                raise ValueError(
                    f"{table.label(at)} says that not every unit failed: put the number that did "
                    f"in a column named 'failed', or give {table.ignoring(at)}"
                )


def _refuse_lost_suspensions(table: Table) -> None:
    """Numbers under a name such as "suspensions" are neither left out nor taken for failures."""
    guessed = _is_lone(table) and table.options.time_column is None and "status" not in table.roles
    for at in table.spare() + ([table.roles["time"]] if guessed else []):
        values = table.glance.numbers(at) if hints.says_only_suspensions(table.name(at)) else None
        if values is not None and not np.isin(finite(values), (0, 1)).all():
            raise ValueError(
                f"{table.label(at)} seems to hold suspensions: give them rows of their own, with a "
                f"status column, or give {table.ignoring(at)}"
            )


def _refuse_other_end(table: Table, found: list[Suspect], named: int) -> None:
    """Where only one end has a usual name, offer the nearest column as the other."""
    ends, missing = (
        sampled_ages(table, named, named),
        "upper" if "lower" in table.roles else "lower",
    )
    gaps = {}
    for suspect in found:
        if ends is not None and suspect.ages is not None and suspect.hint != Hint.ATTRIBUTE:
            low, high = (ends, suspect.ages) if missing == "upper" else (suspect.ages, ends)
            # Beside a count, others may be counts too. The starts of periods repeat their ends.
            chained = "count" not in table.roles or np.isin(low, high).mean() >= 0.5
            if chained and patterns.never_above(low, high):
                gaps[suspect.at] = finite(high - low).sum()
    if gaps:
        readings = [Reading({missing: min(gaps, key=lambda at: gaps[at])}, "that is the other")]
        raise choose(table, f"{table.label(named)} is one end of an interval", readings, None)


def _status_holds_counts(table: Table) -> bool:
    explained = (
        table.options.failure_value is not None or table.options.suspension_value is not None
    )
    counts = table.glance.counts(table.roles["status"]) if "status" in table.roles else None
    return counts is not None and not explained and finite(counts).max() > 3


def _is_tallied(table: Table, spans: list[Vector]) -> bool:
    """Whether the rows are of even steps in time, or of intervals that do not overlap."""
    if len(spans) == 2:
        return len(spans[0]) > 2 and patterns.tiles(np.nan_to_num(spans[0]), spans[1])
    return bool(spans) and patterns.is_grid(spans[0], table.sampled_owners())


def _likeliest_first(
    suspect: Suspect, times: Vector, bounds: list[Doubt], counts: list[Doubt], *, tallied: bool
) -> list[Doubt]:
    """The doubts about numbers that could be times or counts, less any that is far-fetched."""
    assert suspect.ages is not None
    values = suspect.ages
    tied = patterns.ordered_by_design(values, times) or patterns.ordered_by_design(times, values)
    if suspect.hint == Hint.TIME:
        return bounds + counts * (not tied)
    if suspect.hint == Hint.COUNT or counts[0].trouble == _BELOW_COUNT:
        return counts + bounds * (tied and suspect.hint != Hint.COUNT)
    if not np.isfinite(values).all() or not (tallied or values.all()):
        return bounds  # a count is seldom blank, or 0
    paired = (
        {"found_failed", "at_risk"} & counts[0].readings[0].roles.keys()
        if counts[0].readings
        else ()
    )
    if tallied or paired or not _on_one_scale(suspect, times):
        return counts + bounds
    return bounds + counts * (not tied)


def _is_lone(table: Table) -> bool:
    """Whether each row has just one time."""
    return "time" in table.roles and not {"lower", "upper"} & table.roles.keys()


def _on_one_scale(suspect: Suspect, times: Vector) -> bool:
    assert suspect.ages is not None
    given = finite(suspect.ages)
    return bool(given.size and given.mean() > 0.1 * finite(times).mean())


def _suspensions(table: Table, suspect: Suspect, spans: list[Vector]) -> list[Doubt]:
    """Times of suspensions, in a column of their own beside the failures'."""
    if suspect.ages is None or len(spans) != 1 or "time" not in table.roles:
        return []
    if {"status", "count", "suspension_time"} & table.roles.keys() or hints.is_aside(
        table.name(suspect.at)
    ):
        return []
    if not (patterns.are_uneven(spans[0], suspect.ages) and _on_one_scale(suspect, spans[0])):
        return []
    if patterns.surely_ends(spans[0], suspect.ages):
        return []
    when = "it holds the times of the units that did not fail"
    trouble = "is not filled in the same rows as the time"
    return [Doubt(trouble, [Reading({"suspension_time": suspect.at}, when)])]


def _bounds(
    table: Table, suspect: Suspect, found: list[Suspect], lower: Vector, upper: Vector
) -> list[Doubt]:
    if suspect.ages is None:
        return []
    values, at, roles = suspect.ages, suspect.at, table.roles
    lone = roles["time"] if _is_lone(table) else None
    # A unit that failed before its first inspection can only have entered before that inspection.
    earliest = np.where(lower > 0, lower, upper)
    if may_be_entry(suspect.hint, values, earliest) and not (
        "entry" in roles and lone is None and suspect.hint != Hint.TIME
    ):
        return [Doubt(_below(table, at), _readings_below(table, at, values, earliest, lone))]
    if not _may_be_upper(suspect.hint, values, np.where(np.isfinite(upper), upper, lower)):
        return []
    if lone is None:
        return [Doubt("is never below the time, as the end of observation would be", [])]
    readings = [Reading({"upper": at}, "it ends the interval that holds the failure")]
    if np.isfinite(values + lower).all() and "entry" not in roles:
        late = Reading({"entry": lone, "time": at}, "the first of the two is the age at entry")
        readings.insert(0 if "status" in roles and (values > lower).all() else 1, late)
    others = [other.at for other in found if other.ages is not None]
    if len(others) > 1:  # the column taken for the time may be the least of three
        triple = interval_readings(table, [lone, *others[:10]])
        readings = [one for one in triple if one.roles.get("entry") == lone] or readings
    trouble = "is never below the time"
    if "status" not in roles and (values == lower).any():
        trouble += " (if it is the end of observation, add a status column of F and S)"
    return [Doubt(trouble, readings)]


def _below(table: Table, at: int) -> str:
    fitted = re.search(r"install|fitted|initial|start", table.name(at), re.I)
    return "is never above the time" + " (if ages count from it, subtract it first)" * bool(fitted)


def _readings_below(
    table: Table, at: int, values: Vector, times: Vector, lone: int | None
) -> list[Reading]:
    entry = Reading({"entry": at}, "it is the age at which the unit came under observation")
    lower = Reading({"lower": at}, "it starts the interval that holds the failure")
    readings = [entry] * ("entry" not in table.roles)
    if lone is not None and not {"found_failed", "suspended", "at_risk"} & table.roles.keys():
        inspected = (values == times).any() or patterns.is_levels(times - values)
        readings.insert(0 if inspected else 1, lower)
    return readings


def _may_be_upper(hint: Hint, values: Vector, times: Vector) -> bool:
    """Whether `values` could end the intervals that start at `times`, or the observation."""
    if patterns.ordered_by_design(times, np.where(values > 0, values, np.nan)):
        return bool((values > times).any())  # whatever stands for an open end, even 0 or -1
    if not patterns.never_above(times, values):
        return False
    if hint == Hint.ATTRIBUTE:
        return bool(np.isinf(values).any())
    if not (values > times).any():  # a copy of the time, unless it leaves some ends open
        return bool((np.isnan(values) & ~np.isnan(times)).any())
    if hint == Hint.TIME or np.isinf(values).any() or patterns.overlap(times, values):
        return True
    if (times == 0).any():  # no time for a failure, so the start of something
        return True
    # Wholly above the times, as a price or a serial number often is. An end would be close.
    given = finite(values)
    near = given.max() <= 3 * finite(times).max()
    return bool(near and (np.ptp(given) == 0 or not patterns.is_levels(given)))


def _counts(table: Table, suspect: Suspect, found: list[Suspect], *, tallied: bool) -> list[Doubt]:
    if suspect.counts is None or suspect.hint == Hint.ATTRIBUTE:
        return []
    owner = table.sampled_owners()
    # Withdrawals beside times in even steps make a life table, whose times end its periods.
    periods = {"upper": table.roles["time"]} if tallied and _is_lone(table) else {}
    counts = table.glance.counts(table.roles["count"]) if "count" in table.roles else None
    if counts is not None:
        return _second_count(table, suspect, counts, periods, tallied=tallied)
    if "count" in table.roles or not may_be_count(suspect, tallied=tallied):
        return []
    at = suspect.at
    readings = [Reading({"count": at}, "it is how many units the row stands for")]
    if "status" in table.roles:
        return [Doubt("looks like a count", readings)]
    if len(np.unique(suspect.counts)) == 2 and finite(suspect.counts).max() == 2:
        readings.append(Reading({"status": at}, "it is a status"))
    for other in found:
        if other.at > at and other.counts is not None and may_be_count(other, tallied=tallied):
            return [Doubt("looks like a count", _two_counts(suspect, other, owner, periods))]
    return [Doubt("looks like a count", readings)]


def _two_counts(
    first: Suspect, second: Suspect, owner: Vector, periods: dict[str, int]
) -> list[Reading]:
    """The readings of two counts, neither of which has a role."""
    when = "they count the failures and the units taken off test"
    readings = [Reading(periods | {"count": first.at, "suspended": second.at}, when)]
    for whole, part in ((first, second), (second, first)):
        assert whole.counts is not None and part.counts is not None
        if patterns.never_above(part.counts, whole.counts):
            return whole_and_part(whole.at, whole.counts, part.at, part.counts, owner) + readings
    return [*readings, Reading({"count": first.at}, "it alone is a count")]


def whole_and_part(
    whole: int, units: Vector, part: int, failures: Vector, owner: Vector
) -> list[Reading]:
    """The readings of a count of units beside a count of failures that is never above it."""
    readings = [Reading({"count": whole, "found_failed": part}, _ONCE)]
    losses = patterns.unexplained_losses(units, failures, owner)
    if losses.size and (losses >= 0).all():
        when = "the same units run on from row to row"
        readings.insert(0, Reading({"at_risk": whole, "count": part}, when))
    return readings


def _second_count(
    table: Table, suspect: Suspect, counts: Vector, periods: dict[str, int], *, tallied: bool
) -> list[Doubt]:
    """Whole numbers beside a count: those found failed, those tested, or those withdrawn."""
    assert suspect.counts is not None
    at, values, roles = suspect.at, suspect.counts, table.roles
    name, owner = table.name(at), table.sampled_owners()
    settled = bool({"status", "found_failed", "suspended", "at_risk"} & roles.keys())
    below = patterns.never_above(values, counts) and bool((values < counts).any())
    if settled:
        doubtful = below and bool(finite(values).max() > 1) and suspect.hint != Hint.TIME
        if "status" in roles and doubtful:
            return [Doubt("is never above the count, as a number of failures would be", [])]
        return [Doubt("looks like a further count", [])] * (suspect.hint == Hint.COUNT and doubtful)
    withdrawn = Reading(
        periods | {"suspended": at}, "it counts units that were taken off test unfailed"
    )
    if hints.says_suspensions(name) or hints.says_survivors(name):
        once = Reading({"found_failed": roles["count"], "suspended": at}, _ONCE)
        return [Doubt("seems to hold suspensions", [withdrawn, once])]
    if (suspect.hint == Hint.TIME and not below) or not values.any():
        return []
    if below:
        readings = whole_and_part(roles["count"], counts, at, values, owner)
        if hints.says_failures(table.name("count")):
            readings.insert(0, withdrawn)
        elif table.named_as("count") != "count":  # a plain "n" is of units, and not of failures
            readings.append(withdrawn)
        return [Doubt(_BELOW_COUNT, readings)]
    if patterns.never_above(counts, values) and (values > counts).any():
        of_failures = hints.says_failures(table.name("count")) or table.options.count_column
        if of_failures or may_be_count(suspect, tallied=tallied):
            readings = whole_and_part(at, values, roles["count"], counts, owner)
            return [Doubt("is never below the count", [*readings, withdrawn])]
    if may_be_count(suspect, tallied=tallied) and (values != counts).any():
        return [Doubt("looks like a second count", [withdrawn])]
    return []
